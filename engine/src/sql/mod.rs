//! From the text of a script to statements. SQL is never rewritten as text, only as tokens and trees.

mod alter;
mod column_type;
mod corrections;
mod cursor;
mod flink;
mod flink_functions;
mod group_windows;
mod numbers;
mod outline;
mod parser;
mod secrets;
mod statement;
mod syntax_error;
mod tokens;
mod unsupported;
mod variables;
mod version;

pub(crate) use alter::{Alter, or_alter, parse_create};
pub(crate) use column_type::{ColumnType, is_instant};
pub(crate) use corrections::quote_fields;
pub(crate) use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::{
    dialect::GenericDialect,
    parser::Parser,
    tokenizer::{Span, Token, TokenWithSpan},
};
pub(crate) use flink::{WITHIN, as_call, translate};
pub(crate) use group_windows::BOUND_NAMES;
pub(crate) use numbers::{keep_digits, keep_inserted_digits};
pub(crate) use secrets::HIDDEN;
pub(crate) use statement::*;
pub(crate) use unsupported::check_query;
pub(crate) use variables::Variables;
pub use version::SqlVersion;

use self::{cursor::Cursor, tokens::Lexeme};
use crate::{Error, Result, error::hidden};

/// SQL statements, separated by semicolons.
#[derive(Debug, Clone, Copy)]
pub struct Script<'a> {
    /// The name that errors use for the script, such as its file name. It may be empty.
    pub name: &'a str,
    /// The statements.
    pub sql: &'a str,
}

/// The text of a statement, with the values of its variables substituted.
#[derive(Clone)]
pub(crate) struct Text {
    pub(crate) whole: String,
    /// The text with its secrets hidden.
    pub(crate) shown: String,
}

impl Text {
    fn of(statement: &[Lexeme]) -> Self {
        Self { whole: statement.iter().map(|lexeme| lexeme.text.as_str()).collect(), shown: secrets::shown(statement) }
    }
}

/// Parses the statements of `script` one by one, and passes each to `take` with its text.
pub(crate) fn for_each_statement(
    script: Script,
    version: SqlVersion,
    variables: &mut Variables,
    mut take: impl FnMut(Statement, Text) -> Result<()>,
) -> Result<()> {
    let sql = script.sql.trim_start_matches('\u{feff}');
    let mut parse_all = || {
        for lexemes in tokens::statements(sql)? {
            let start = lexemes[0].token.span.start;
            let mut parse_one = || {
                let mut lexemes = variables.substitute(&lexemes)?;
                if variables.try_set(&lexemes)? {
                    return Ok(());
                }
                let mut statement = parse(&lexemes, version)?;
                match &mut statement {
                    Statement::Create(create) if !variables.has_sinks && create.body.kind() == Kind::Query => {
                        lexemes = alter::without_sink(&lexemes)?;
                        statement = parse(&lexemes, version)?;
                    }
                    Statement::Create(Create { name, body: CreateBody::Sink(..), .. })
                    | Statement::Alter(Alter { kind: Kind::Sink, name, .. })
                    | Statement::Pause { kind: Kind::Sink, name, .. }
                    | Statement::Drop { kind: Kind::Sink, name, .. }
                        if !variables.has_sinks =>
                    {
                        statement = Statement::Nothing(format!("sink {name} is left out"));
                    }
                    Statement::Alter(alter) if !variables.has_sinks => alter.leave_out_sink()?,
                    _ => {}
                }
                let missing_operand = || syntax_error::missing_operand(&tokens::significant(&lexemes));
                take(statement, Text::of(&lexemes)).map_err(|error| missing_operand().unwrap_or(error))
            };
            parse_one().map_err(|error| error.at(start))?;
        }
        Ok(())
    };
    parse_all().map_err(|error: Error| {
        let secrets = secrets::find(sql);
        error.without(&secrets).quoting(script.name, &hidden(sql, &secrets))
    })
}

fn parse(statement: &[Lexeme], version: SqlVersion) -> Result<Statement> {
    let tokens = tokens::significant(statement);
    tokens::check_size(&tokens)?;
    let mut cursor = Cursor::new(statement);
    if cursor.eat("alter") {
        return Alter::parse(cursor).map(Statement::Alter);
    }
    unsupported::check_tokens(&tokens)?;
    if version > SqlVersion::V1 {
        unsupported::check_interval_units(&tokens)?;
    }
    let missing_operand = syntax_error::missing_operand(&tokens);
    parser::statement(flink::translate_tokens(tokens)).map_err(|error| missing_operand.unwrap_or(error))
}

fn parser_of(mut tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    // The end of the statement gets a location, so that an error can point at it.
    if let Some(end) = tokens.last().map(|last| last.span.end) {
        tokens.push(TokenWithSpan::new(Token::EOF, Span::new(end, end)));
    }
    Parser::new(&GenericDialect).with_tokens_with_locations(tokens)
}
