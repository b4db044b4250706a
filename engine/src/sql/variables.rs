//! `$name`. A variable holds the tokens of one literal, so it can stand wherever a literal can, and never become SQL.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::sql::sqlparser::{
    ast::{Expr, UnaryOperator, Value},
    tokenizer::{Token, TokenWithSpan, Whitespace},
};

use super::{
    parser_of,
    secrets::is_secret,
    tokens::{Lexeme, is_word, lex, significant},
};
use crate::{Error, ErrorKind, Result, error::suggestion};

const MAX_SUBSTITUTED_MIB: usize = 1;

pub(crate) struct Variables {
    /// The tokens of each variable, by its name in lower case.
    values: BTreeMap<String, Vec<Lexeme>>,
    overridden: BTreeSet<String>,
    /// The names that the script has set or used.
    mentioned: BTreeSet<String>,
    substituted_bytes: usize,
    /// Whether definitions get their sinks, which `SET sinks = 'off'` prevents.
    pub(super) has_sinks: bool,
}

impl Variables {
    /// Creates the variables of a script. `overrides` are names and literals that take precedence over `SET VARIABLE`.
    pub(crate) fn new(overrides: &[(&str, &str)]) -> Result<Self> {
        let value = |&(name, text): &(&str, &str)| match lex(text.trim()) {
            Ok(lexemes) if is_literal(&lexemes) => Ok((name.to_lowercase(), lexemes)),
            _ => Err(not_a_literal(name, text)),
        };
        let values: BTreeMap<_, _> = overrides.iter().map(value).collect::<Result<_>>()?;
        Ok(Self {
            overridden: values.keys().cloned().collect(),
            values,
            mentioned: BTreeSet::new(),
            substituted_bytes: 0,
            has_sinks: true,
        })
    }

    /// Refuses an override of a variable that the script never mentions. Its name is most likely mistyped, and the
    /// default would stay active unnoticed.
    pub(crate) fn check_overrides(&self) -> Result<()> {
        let Some(name) = self.overridden.difference(&self.mentioned).next() else { return Ok(()) };
        let hint = suggestion(name, self.mentioned.iter().map(String::as_str));
        Err(Error::invalid(format!("the script has no variable {name}{hint}")))
    }

    pub(super) fn substitute(&mut self, statement: &[Lexeme]) -> Result<Vec<Lexeme>> {
        let mut result: Vec<Lexeme> = Vec::new();
        for lexeme in statement {
            let (placeholder, span) = match &lexeme.token {
                // A question mark is a quantifier in a PATTERN.
                TokenWithSpan { token: Token::Placeholder(placeholder), span } if placeholder != "?" => {
                    (placeholder, span)
                }
                _ => {
                    result.push(lexeme.clone());
                    continue;
                }
            };
            let name = placeholder.trim_start_matches('$').to_lowercase();
            let Some(value) = self.values.get(&name) else {
                let hint = suggestion(&name, self.values.keys().map(String::as_str));
                let message = format!("{placeholder} has no value; give it one with SET VARIABLE or --var{hint}");
                return Err(Error::invalid(message).at(span.start));
            };
            // In the text, two minus signs would begin a comment.
            if result.last().is_some_and(|last| last.text == "-") {
                result.push(Lexeme {
                    token: TokenWithSpan::new(Token::Whitespace(Whitespace::Space), *span),
                    text: " ".into(),
                });
            }
            let placed = |part: &Lexeme| Lexeme {
                token: TokenWithSpan::new(part.token.token.clone(), *span),
                text: part.text.clone(),
            };
            result.extend(value.iter().map(placed));
            self.substituted_bytes += value.iter().map(|part| part.text.len()).sum::<usize>();
            if self.substituted_bytes > MAX_SUBSTITUTED_MIB << 20 {
                let message =
                    format!("the uses of variables come to more than {MAX_SUBSTITUTED_MIB} MiB; split the script");
                return Err(Error::new(ErrorKind::Limit, message));
            }
            self.mentioned.insert(name);
        }
        Ok(result)
    }

    /// Executes `statement` if it is a `SET`, and returns whether it was.
    pub(super) fn try_set(&mut self, statement: &[Lexeme]) -> Result<bool> {
        let tokens: Vec<Token> = significant(statement).into_iter().take(5).map(|token| token.token).collect();
        let name = match tokens.as_slice() {
            [set, ..] if !is_word(set, &["set"]) => return Ok(false),
            [_, sinks, Token::Eq, Token::SingleQuotedString(value)] if is_word(sinks, &["sinks"]) && value == "off" => {
                self.has_sinks = false;
                return Ok(true);
            }
            [_, variable, Token::Word(name), Token::Eq, ..] if is_word(variable, &["variable"]) => {
                name.value.to_lowercase()
            }
            _ => return Err(Error::invalid("syntax error: expected SET VARIABLE name = literal")),
        };
        let after_equals = statement.iter().skip_while(|lexeme| lexeme.token != Token::Eq).skip(1);
        let value: Vec<Lexeme> = after_equals.skip_while(|lexeme| lexeme.is_space()).cloned().collect();
        if !is_literal(&value) {
            return Err(not_a_literal(&name, &value.iter().map(|lexeme| lexeme.text.as_str()).collect::<String>()));
        }
        if !self.overridden.contains(&name) {
            self.values.insert(name.clone(), value);
        }
        self.mentioned.insert(name);
        Ok(true)
    }
}

fn not_a_literal(name: &str, text: &str) -> Error {
    let text = if is_secret(name) { "what was given" } else { text };
    Error::invalid(format!(
        "the variable {name} must be one literal, such as 5, 'text' or INTERVAL '1' DAY, not: {text}"
    ))
}

fn is_literal(lexemes: &[Lexeme]) -> bool {
    /// No literal has more tokens.
    const MAX_TOKENS: usize = 16;
    fn is_value(expr: &Expr) -> bool {
        match expr {
            Expr::Value(value) => !matches!(value.value, Value::Placeholder(_)),
            Expr::TypedString(_) => true,
            Expr::Interval(interval) => is_value(&interval.value),
            Expr::UnaryOp { op: UnaryOperator::Minus | UnaryOperator::Plus, expr } => is_value(expr),
            _ => false,
        }
    }
    let tokens = significant(lexemes);
    let ends_in_comment = lexemes.last().is_some_and(Lexeme::is_space);
    if tokens.len() > MAX_TOKENS || ends_in_comment {
        return false;
    }
    let mut parser = parser_of(tokens);
    parser.parse_expr().is_ok_and(|expr| is_value(&expr)) && parser.peek_token_ref().token == Token::EOF
}
