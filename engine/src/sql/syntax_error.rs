//! Finding where a syntax error really is.
//!
//! When sqlparser fails inside a subquery or a CASE, it goes back and reads the text as something else, such as a table
//! named `select`. That second reading fails early, and its error points at SQL that is right.

use datafusion::sql::sqlparser::{
    parser::{Parser, ParserError},
    tokenizer::{Token, TokenWithSpan},
};

use super::{parser_of, tokens::is_word};
use crate::Error;

/// Returns the error that lies furthest into the statement: either `reported`, or the error from parsing an enclosing
/// subquery, CASE or array on its own.
pub(super) fn furthest(reported: Error, tokens: Vec<TokenWithSpan>) -> Error {
    let mut parser = parser_of(tokens);
    let mut furthest = reported;
    while parser.peek_token_ref().token != Token::EOF && Some(parser.peek_token_ref().span.start) <= furthest.location()
    {
        parser.advance_token();
        if let Err(error) = parser.try_parse(part_that_opens).map_err(Error::from)
            && error.location() > furthest.location()
        {
            furthest = error;
        }
    }
    furthest
}

/// Parses the subquery, the CASE or the array that the token just taken opens, if any.
fn part_that_opens(parser: &mut Parser) -> Result<(), ParserError> {
    let opening = &parser.get_current_token().token.clone();
    if is_word(opening, &["case"]) {
        parser.parse_case_expr()?;
    } else if is_word(opening, &["array"]) && parser.consume_token(&Token::LBracket) {
        parser.parse_array_expr(true)?;
    } else if *opening == Token::LParen && is_word(&parser.peek_token_ref().token, &["select", "with", "values"]) {
        parser.parse_query()?;
        parser.expect_token(&Token::RParen)?;
    }
    Ok(())
}

/// Returns an error for an operator that a keyword follows, as in `a + FROM t`. sqlparser reads such a keyword as a
/// column, which it may be, so this error is only used to explain a statement that has failed.
pub(super) fn missing_operand(tokens: &[TokenWithSpan]) -> Option<Error> {
    use Token::*;
    const CLAUSES: &[&str] =
        &["and", "or", "from", "where", "group", "order", "having", "limit", "union", "when", "then", "else", "end"];
    const AFTER_OPERAND: &[&str] =
        &["as", "is", "in", "not", "like", "ilike", "between", "at", "asc", "desc", "join", "left", "on"];
    let [_, keyword, _] = tokens.array_windows().find(|[before, keyword, after]| {
        let needs_operand =
            matches!(before.token, Plus | Minus | Div | Mod | Eq | Neq | Lt | LtEq | Gt | GtEq | StringConcat)
                || is_word(&before.token, &["and", "or", "where", "having", "when", "then", "else"]);
        let begins_clause = matches!(after.token, Word(_) | Number(..) | SingleQuotedString(_))
            && !is_word(&after.token, CLAUSES)
            && !is_word(&after.token, AFTER_OPERAND);
        needs_operand && is_word(&keyword.token, CLAUSES) && begins_clause
    })?;
    Some(
        Error::invalid(format!("syntax error: expected an expression, found {}", keyword.token)).at(keyword.span.start),
    )
}
