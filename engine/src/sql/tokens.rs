//! Tokens, with the text that they came from.

use datafusion::sql::sqlparser::{
    dialect::GenericDialect,
    parser::ParserError,
    tokenizer::{Location, Token, TokenWithSpan, Tokenizer},
};

use crate::{Error, Result};

/// This limit and the next protect the stack. Chains such as `a + b + …` and `… UNION … UNION …` parse without
/// recursion, but make trees that are walked recursively.
const MAX_EXPRESSION_TOKENS: usize = 4000;
const MAX_RELATIONS: usize = 100;

#[derive(Debug, Clone)]
pub(super) struct Lexeme {
    pub(super) token: TokenWithSpan,
    pub(super) text: String,
}

impl Lexeme {
    pub(super) fn is_space(&self) -> bool {
        matches!(self.token.token, Token::Whitespace(_))
    }

    /// Returns the name that the lexeme is, if it can be one.
    pub(super) fn name(&self) -> Option<&str> {
        match &self.token.token {
            Token::Word(word) => Some(&word.value),
            Token::SingleQuotedString(name) | Token::DoubleQuotedString(name) => Some(name),
            _ => None,
        }
    }
}

pub(super) fn lex(sql: &str) -> Result<Vec<Lexeme>> {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location().map_err(ParserError::from)?;
    let mut chars = sql.chars();
    let mut at = Location::new(1, 1);
    let mut text_until = |end: Location| {
        let mut text = String::new();
        while at < end
            && let Some(next) = chars.next()
        {
            text.push(next);
            at = if next == '\n' { Location::new(at.line + 1, 1) } else { Location::new(at.line, at.column + 1) };
        }
        text
    };
    Ok(tokens.into_iter().map(|token| Lexeme { text: text_until(token.span.end), token }).collect())
}

/// Splits a script into statements, without the whitespace and the comments around them. Empty statements are dropped.
pub(super) fn statements(sql: &str) -> Result<Vec<Vec<Lexeme>>> {
    let trimmed = |statement: &[Lexeme]| {
        let first = statement.iter().position(|lexeme| !lexeme.is_space())?;
        Some(statement[first..=statement.iter().rposition(|lexeme| !lexeme.is_space())?].to_vec())
    };
    Ok(lex(sql)?.split(|lexeme| lexeme.token == Token::SemiColon).filter_map(trimmed).collect())
}

/// Returns the tokens other than whitespace and comments.
pub(super) fn significant(lexemes: &[Lexeme]) -> Vec<TokenWithSpan> {
    lexemes.iter().filter(|lexeme| !lexeme.is_space()).map(|lexeme| lexeme.token.clone()).collect()
}

/// Whether `token` is one of these unquoted words, which are in lower case.
pub(super) fn is_word(token: &Token, words: &[&str]) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && words.contains(&word.value.to_lowercase().as_str()))
}

pub(super) fn check_size(tokens: &[TokenWithSpan]) -> Result<()> {
    // `length` counts the tokens of the current list item, and `outer` holds that count for each enclosing bracket.
    let mut outer = Vec::new();
    let mut length = 0;
    let mut total = 0;
    let mut relations = 0;
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::LParen | Token::LBracket => outer.push(std::mem::take(&mut length)),
            Token::Comma => total -= std::mem::take(&mut length),
            _ if matches!(token, Token::RParen | Token::RBracket) && !outer.is_empty() => {
                total -= length;
                length = outer.pop().unwrap_or(0) + 1;
                total += 1;
            }
            _ => {
                length += 1;
                total += 1;
            }
        }
        relations += usize::from(is_word(token, &["select", "join", "union", "intersect", "except"]));
        let fault = if total + outer.len() > MAX_EXPRESSION_TOKENS {
            format!("an expression is longer than {MAX_EXPRESSION_TOKENS} tokens; use IN, or move a part into a view")
        } else if relations > MAX_RELATIONS {
            format!("a statement has more than {MAX_RELATIONS} SELECTs, JOINs and UNIONs; split it into queries")
        } else {
            continue;
        };
        return Err(Error::invalid(fault).at(span.start));
    }
    Ok(())
}
