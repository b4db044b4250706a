//! Walks over lexemes and cuts them into parts, for the statements that are edited rather than parsed.

use datafusion::sql::sqlparser::tokenizer::{Location, Token};

use super::{
    ast::Ident,
    tokens::{Lexeme, is_word},
};
use crate::{Error, Result};

#[derive(Clone)]
pub(super) struct Cursor<'a> {
    lexemes: &'a [Lexeme],
    /// The end of the last part that was taken.
    cut: usize,
    /// The end of the last token that was passed. Whitespace belongs to the token after it.
    passed: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(lexemes: &'a [Lexeme]) -> Self {
        Self { lexemes, cut: 0, passed: 0 }
    }

    fn peek(&self) -> Option<&'a Lexeme> {
        self.clone().advance()
    }

    /// Passes the next token, and returns it.
    pub(super) fn advance(&mut self) -> Option<&'a Lexeme> {
        self.passed += 1 + self.lexemes[self.passed..].iter().position(|lexeme| !lexeme.is_space())?;
        Some(&self.lexemes[self.passed - 1])
    }

    pub(super) fn is_at(&self, token: &Token) -> bool {
        self.peek().is_some_and(|next| next.token == *token)
    }

    /// Passes the next tokens if they are these `words`.
    pub(super) fn eat(&mut self, words: &str) -> bool {
        let mut ahead = self.clone();
        let is_next = words.split(' ').all(|word| ahead.advance().is_some_and(|it| is_word(&it.token.token, &[word])));
        if is_next {
            *self = ahead;
        }
        is_next
    }

    pub(super) fn expect_token(&mut self, token: &Token) -> Result<()> {
        if !self.is_at(token) {
            return Err(self.expected(&token.to_string()));
        }
        self.advance();
        Ok(())
    }

    pub(super) fn expect_end(&self) -> Result<()> {
        self.peek().map_or(Ok(()), |_| Err(self.expected("nothing more")))
    }

    pub(super) fn name(&mut self) -> Result<Ident> {
        let next = self.peek().and_then(|next| Some((next, next.name()?)));
        let (lexeme, value) = next.ok_or_else(|| self.expected("a name"))?;
        self.advance();
        let quote_style = lexeme.text.chars().next().filter(|first| "'\"`".contains(*first));
        Ok(Ident { value: value.into(), quote_style, span: lexeme.token.span })
    }

    pub(super) fn expected(&self, what: &str) -> Error {
        let end = || self.lexemes.last().map_or(Location::empty(), |last| last.token.span.end);
        let (found, at) = self.peek().map_or_else(|| ("the end", end()), |next| (&next.text, next.token.span.start));
        Error::invalid(format!("syntax error: expected {what}, found {found}")).at(at)
    }

    /// Passes one item of a list.
    pub(super) fn skip_item(&mut self) {
        self.skip_until(|token| matches!(token, Token::Comma | Token::RParen));
    }

    /// Passes all before the first token outside brackets that `is_end`. The angle brackets of a type count too.
    pub(super) fn skip_until(&mut self, is_end: impl Fn(&Token) -> bool) {
        let mut brackets = 0_usize;
        let mut angles = 0_usize;
        let mut may_open_type = false;
        while let Some(Lexeme { token, .. }) = self.peek() {
            match &token.token {
                token if brackets + angles == 0 && is_end(token) => return,
                Token::LParen | Token::LBracket | Token::LBrace => brackets += 1,
                Token::RParen | Token::RBracket | Token::RBrace => brackets = brackets.saturating_sub(1),
                Token::Lt if may_open_type => angles += 1,
                Token::Gt => angles = angles.saturating_sub(1),
                Token::ShiftRight => angles = angles.saturating_sub(2),
                _ => {}
            }
            may_open_type = is_word(&token.token, &["array", "struct", "row", "map"]);
            self.advance();
        }
    }

    /// Returns all that was passed since the last call.
    pub(super) fn take(&mut self) -> Vec<Lexeme> {
        self.lexemes[std::mem::replace(&mut self.cut, self.passed)..self.passed].to_vec()
    }

    /// Passes all that is left, and takes it.
    pub(super) fn rest(&mut self) -> Vec<Lexeme> {
        self.passed = self.lexemes.len();
        self.take()
    }
}
