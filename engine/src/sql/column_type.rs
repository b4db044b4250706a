//! The types of a stream's columns. Nested ones are parsed here, to take Flink's `ROW` and to keep field names as
//! spelled.

use datafusion::sql::sqlparser::{
    ast::{ArrayElemTypeDef, DataType, Ident, TimezoneInfo},
    parser::Parser,
    tokenizer::Token,
};

use super::tokens::is_word;
use crate::{Error, Result};

const MAX_DEPTH: usize = 32;

#[derive(Clone)]
pub(crate) enum ColumnType {
    Simple(DataType),
    Struct(Vec<(Ident, ColumnType)>),
    List(Box<ColumnType>),
}

/// Whether `sql_type` is one of the spellings of TIMESTAMPTZ.
pub(crate) fn is_instant(sql_type: &DataType) -> bool {
    match sql_type {
        DataType::Timestamp(_, zone) => matches!(zone, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone),
        DataType::Custom(name, _) => name.to_string().eq_ignore_ascii_case("timestamp_ltz"),
        DataType::Array(ArrayElemTypeDef::SquareBracket(item, _)) => is_instant(item),
        _ => false,
    }
}

impl ColumnType {
    /// Whether the type is or contains a TIMESTAMPTZ.
    pub(crate) fn has_instants(&self) -> bool {
        match self {
            Self::Simple(sql_type) => is_instant(sql_type),
            Self::Struct(fields) => fields.iter().any(|(_, field)| field.has_instants()),
            Self::List(item) => item.has_instants(),
        }
    }

    pub(super) fn parse(parser: &mut Parser<'static>) -> Result<Self> {
        TypeParser { parser, is_half_closed: false }.parse(0)
    }
}

struct TypeParser<'a> {
    parser: &'a mut Parser<'static>,
    /// `>>` is one token, and only its first half has been used.
    is_half_closed: bool,
}

impl TypeParser<'_> {
    fn parse(&mut self, depth: usize) -> Result<ColumnType> {
        let [word, open] = self.parser.peek_tokens();
        if depth > MAX_DEPTH {
            return Err(Error::invalid(format!("a type is nested more than {MAX_DEPTH} deep")));
        } else if !is_word(&word, &["array", "row", "struct"]) || !matches!(open, Token::Lt | Token::LParen) {
            return Ok(ColumnType::Simple(self.parser.parse_data_type()?));
        }
        self.parser.advance_token();
        self.parser.advance_token();
        let parsed = if is_word(&word, &["array"]) {
            ColumnType::List(self.parse(depth + 1)?.into())
        } else {
            let mut fields = Vec::new();
            while fields.is_empty() || (!self.is_half_closed && self.parser.consume_token(&Token::Comma)) {
                fields.push((self.parser.parse_identifier()?, self.parse(depth + 1)?));
            }
            ColumnType::Struct(fields)
        };
        if !std::mem::take(&mut self.is_half_closed) {
            self.is_half_closed = open == Token::Lt && depth > 0 && self.parser.consume_token(&Token::ShiftRight);
            if !self.is_half_closed {
                self.parser.expect_token(&if open == Token::Lt { Token::Gt } else { Token::RParen })?;
            }
        }
        Ok(parsed)
    }
}
