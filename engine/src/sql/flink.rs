//! Flink's spellings, translated to those that sqlparser and DataFusion read.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::{
    ast::{
        Expr, Fetch, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
        LimitClause, ObjectName, Query, Select, SetExpr, Spanned, TableFactor, Value, VisitMut, VisitorMut,
    },
    keywords::Keyword,
    tokenizer::{Token, TokenWithSpan, Word},
};

use super::{SqlVersion, corrections, flink_functions, group_windows, tokens::is_word};
use crate::{Error, Result};

/// sqlparser has no WITHIN, so it becomes the definition of a pattern variable with this name.
pub(crate) const WITHIN: &str = "(within)";

const SUBQUERY: &str = "(subquery)";
const WINDOWS: &[&str] = &["tumble", "hop", "cumulate", "session"];

/// Translates the Flink syntax that sqlparser cannot parse. `tokens` must have no whitespace.
pub(super) fn translate_tokens(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut result: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    // For each open parenthesis, whether it opens the arguments of a window function.
    let mut in_window = Vec::new();
    let mut index = 0;
    let mut has_within = false;
    while let Some(TokenWithSpan { token, span }) = tokens.get(index) {
        let word_at = |offset: isize, words: &[&str]| {
            index
                .checked_add_signed(offset)
                .and_then(|at| tokens.get(at))
                .is_some_and(|other| is_word(&other.token, words))
        };
        let is_argument = in_window.last() == Some(&true);
        let mut used = 1;
        let replacement = match token {
            Token::LParen => {
                in_window.push(word_at(-1, WINDOWS));
                vec![Token::LParen]
            }
            Token::RParen => {
                in_window.pop();
                vec![Token::RParen]
            }
            // TUMBLE(TABLE t, …)
            _ if is_argument && word_at(0, &["table"]) => Vec::new(),
            // SESSION(TABLE t PARTITION BY k, …)
            _ if is_argument && word_at(0, &["partition"]) && word_at(1, &["by"]) => {
                used = 2;
                vec![Token::Comma, Token::make_word("partition_by", None), Token::RArrow]
            }
            // PATTERN (…) WITHIN length DEFINE …
            _ if word_at(0, &["within"])
                && !word_at(1, &["group"])
                && index > 0
                && tokens[index - 1] == Token::RParen =>
            {
                has_within = true;
                ["DEFINE", WITHIN, "AS"].map(|word| Token::make_word(word, (word == WITHIN).then_some('`'))).into()
            }
            _ if word_at(0, &["define"]) && std::mem::take(&mut has_within) => vec![Token::Comma],
            _ if word_at(0, &["match_recognize"]) => {
                wrap_subquery(&mut result);
                vec![token.clone()]
            }
            // TIMESTAMP WITH LOCAL TIME ZONE
            _ if word_at(0, &["local"]) && word_at(-1, &["with"]) && word_at(1, &["time"]) => Vec::new(),
            // TIMESTAMPDIFF(HOUR, …)
            Token::Word(unit)
                if word_at(-2, &["timestampadd", "timestampdiff"]) && tokens[index - 1] == Token::LParen =>
            {
                vec![Token::SingleQuotedString(unit.value.clone())]
            }
            // sqlparser reads these as calls of functions that Weir does not have.
            Token::Word(word) if word_at(0, &["user", "current_user", "session_user", "current_catalog"]) => {
                vec![Token::Word(Word { keyword: Keyword::NoKeyword, ..word.clone() })]
            }
            other => vec![other.clone()],
        };
        result.extend(replacement.into_iter().map(|token| TokenWithSpan::new(token, *span)));
        index += used;
    }
    result
}

/// Wraps a subquery at the end of `tokens`, with or without an alias, in a placeholder call, since sqlparser takes
/// MATCH_RECOGNIZE only after a name or a call. The call is removed again after parsing.
fn wrap_subquery(tokens: &mut Vec<TokenWithSpan>) -> Option<()> {
    let alias = tokens.iter().rev().take(3).position(|token| *token == Token::RParen)?;
    let close = tokens.len() - 1 - alias;
    let mut depth = 0;
    let open = tokens[..=close].iter().rposition(|token| {
        depth += i32::from(*token == Token::RParen) - i32::from(*token == Token::LParen);
        depth == 0
    })?;
    let is_last_table =
        tokens[close + 1..].iter().all(|token| *token != Token::Comma && !is_word(&token.token, &["from", "join"]));
    if is_last_table && is_word(&tokens[open + 1].token, &["select", "with"]) {
        tokens.insert(close, tokens[close].clone());
        tokens.splice(
            open..open,
            [TokenWithSpan::new(Token::make_word(SUBQUERY, Some('`')), tokens[open].span), tokens[open].clone()],
        );
    }
    Some(())
}

/// Translates the Flink syntax that parses, but that DataFusion cannot plan. The names in `tree` must be in lower case.
pub(crate) fn translate(tree: &mut impl VisitMut, version: SqlVersion) -> Result<()> {
    tree.visit(&mut Translator(version)).break_value().map_or(Ok(()), Err)
}

struct Translator(SqlVersion);

impl VisitorMut for Translator {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        if let SetExpr::Select(select) = query.body.as_mut() {
            group_windows::translate(select, &mut query.order_by, self.0);
        }
        // FETCH FIRST 3 ROWS ONLY
        if let Some(Fetch { with_ties: false, percent: false, quantity: Some(_) }) = &query.fetch
            && let LimitClause::LimitOffset { limit: limit @ None, .. } = query
                .limit_clause
                .get_or_insert(LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() })
        {
            *limit = query.fetch.take().and_then(|fetch| fetch.quantity);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        group_windows::translate(select, &mut None, self.0);
        group_windows::add_bounds(select, self.0);
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::Table { name, alias, args: Some(call), .. } = table
            && name.0[0].as_ident().is_some_and(|name| name.value == SUBQUERY)
            && let [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Subquery(subquery)))] = call.args.as_slice()
        {
            *table =
                TableFactor::Derived { lateral: false, subquery: subquery.clone(), alias: alias.take(), sample: None };
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        // INTERVAL '100' DAY(3)
        if let Expr::Interval(interval) = expr {
            interval.leading_precision = None;
        }
        corrections::apply(expr, self.0)
            .and_then(|()| flink_functions::translate(expr))
            .map_or_else(|error| ControlFlow::Break(error.at(expr.span().start)), ControlFlow::Continue)
    }
}

/// Returns the name, in lower case, and the arguments of `expr`, if it is a call.
pub(crate) fn as_call(expr: &Expr) -> Option<(String, &[FunctionArg])> {
    match expr {
        Expr::Function(Function { name, args: FunctionArguments::List(list), .. }) => {
            Some((name.to_string().to_lowercase(), &list.args))
        }
        _ => None,
    }
}

pub(super) fn positional(expr: Expr) -> FunctionArg {
    FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))
}

pub(super) fn text(text: String) -> Expr {
    Expr::value(Value::SingleQuotedString(text))
}

pub(super) fn call(name: &str, args: Vec<FunctionArg>) -> Expr {
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
