//! Refuses SQL that DataFusion would ignore, get wrong, or reject without naming the construct.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::{
    keywords::Keyword,
    tokenizer::{Token, TokenWithSpan},
};

use super::{
    ast::{
        GroupByExpr, JoinConstraint, JoinOperator, Query, Select, SetExpr, SetOperator, SetQuantifier, Spanned,
        TableFactor, TableWithJoins, Visit, Visitor,
    },
    tokens::is_word,
};
use crate::{Error, Result};

const NAVIGATION: &[&str] = &["first", "last", "count", "sum", "avg", "min", "max"];

fn refusal(construct: &str, way_out: &str) -> Error {
    Error::unsupported(format!("{construct} is not supported; {way_out}"))
}

/// Refuses what would otherwise be a syntax error.
pub(super) fn check_tokens(tokens: &[TokenWithSpan]) -> Result<()> {
    let mut has_pattern = false;
    for pair in tokens.windows(2) {
        let (first, second) = (&pair[0].token, &pair[1].token);
        has_pattern |= is_word(first, &["match_recognize"]);
        let error = if is_word(first, &["for"]) && is_word(second, &["system_time"]) {
            refusal("FOR SYSTEM_TIME AS OF", "join on a window, or with time bounds")
        } else if is_word(first, &["map", "multiset"]) && *second == Token::Lt {
            refusal(&format!("the type {first}"), "declare a STRUCT, or read it as TEXT")
        } else if has_pattern && is_word(first, &["final", "running"]) && is_word(second, NAVIGATION) {
            refusal(
                &first.to_string().to_uppercase(),
                "leave it out: DEFINE sees the match so far, and MEASURES all of it",
            )
        } else if has_pattern && is_word(first, &["permute"]) && *second == Token::LParen {
            refusal("PERMUTE", "write out the orders, with | between them")
        } else if has_pattern && *first == Token::LBrace && *second == Token::Minus {
            refusal("{- -}", "leave it out, as a match gives one row")
        } else {
            continue;
        };
        return Err(error.at(pair[0].span.start));
    }
    Ok(())
}

/// Refuses `INTERVAL '5' MIN`, which at the end of a column would parse as five seconds with an alias.
pub(super) fn check_interval_units(tokens: &[TokenWithSpan]) -> Result<()> {
    for (index, [before, interval]) in tokens.array_windows().enumerate() {
        if !is_word(&interval.token, &["interval"]) || before.token == Token::Period {
            continue;
        }
        let mut rest = tokens[index + 2..].iter().skip_while(|sign| matches!(sign.token, Token::Plus | Token::Minus));
        let (Some(amount), Some(unit)) = (rest.next(), rest.next()) else { continue };
        let (Token::SingleQuotedString(amount) | Token::Number(amount, _)) = &amount.token else { continue };
        let Token::Word(word) = &unit.token else { continue };
        // The real units are keywords, like the other words that can follow an expression. MIN is one by chance.
        let is_unknown = word.quote_style.is_none() && matches!(word.keyword, Keyword::NoKeyword | Keyword::MIN);
        if is_unknown && amount.trim().parse::<f64>().is_ok() {
            let message = format!(
                "{word} is no unit of an INTERVAL; \
                 write SECOND, MINUTE, HOUR, DAY, WEEK, MONTH or YEAR, or put AS before a column's name"
            );
            return Err(Error::invalid(message).at(unit.span.start));
        }
    }
    Ok(())
}

pub(crate) fn check_query(query: &Query) -> Result<()> {
    query.visit(&mut Check).break_value().map_or(Ok(()), Err)
}

struct Check;

/// Breaks with an error for the first of `constructs` that is present.
fn refuse(constructs: &[(bool, &str, &str)], place: &impl Spanned) -> ControlFlow<Error> {
    match constructs.iter().find(|(is_there, ..)| *is_there) {
        Some((_, construct, way_out)) => ControlFlow::Break(refusal(construct, way_out).at(place.span().start)),
        None => ControlFlow::Continue(()),
    }
}

fn counts_duplicates(body: &SetExpr) -> bool {
    let SetExpr::SetOperation { left, op, set_quantifier, right } = body else { return false };
    (*op != SetOperator::Union && *set_quantifier == SetQuantifier::All)
        || counts_duplicates(left)
        || counts_duplicates(right)
}

fn check_joins(table: &TableWithJoins) -> ControlFlow<Error> {
    use JoinOperator::*;
    table.joins.iter().try_for_each(|join| {
        let is_merging = matches!(&join.join_operator, Right(on) | RightOuter(on) | FullOuter(on) if matches!(on, JoinConstraint::Using(_) | JoinConstraint::Natural));
        let constructs = [
            (is_merging, "USING or NATURAL in a RIGHT or FULL JOIN", "write ON, and coalesce the two columns"),
            (matches!(join.join_operator, Semi(_) | Anti(_)), "a SEMI or ANTI JOIN without a side", "write LEFT before it"),
        ];
        refuse(&constructs, &join.relation)
    })
}

impl Visitor for Check {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Error> {
        let is_extended = query.settings.is_some()
            || query.format_clause.is_some()
            || query.for_clause.is_some()
            || !query.locks.is_empty();
        let constructs = [
            (counts_duplicates(&query.body), "EXCEPT ALL or INTERSECT ALL", "leave out ALL, or compare counts"),
            (is_extended, "SETTINGS, FORMAT or FOR after a query", "leave it out"),
        ];
        refuse(&constructs, query)
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Error> {
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = &select.group_by;
        let constructs = [
            (!modifiers.is_empty(), "WITH after GROUP BY", "write GROUP BY window_start, ROLLUP (…)"),
            (select.prewhere.is_some(), "PREWHERE", "write WHERE"),
            (!select.connect_by.is_empty(), "CONNECT BY", "write a join"),
            (select.into.is_some(), "SELECT INTO", "write CREATE QUERY"),
        ];
        refuse(&constructs, select)?;
        select.from.iter().try_for_each(check_joins)
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Error> {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => check_joins(table_with_joins),
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } => {
                refuse(&[(true, "TABLESAMPLE", "filter on a column")], table)
            }
            TableFactor::Table { with_ordinality, version, partitions, .. } => refuse(
                &[(
                    *with_ordinality || version.is_some() || !partitions.is_empty(),
                    "this clause after a table",
                    "leave it out",
                )],
                table,
            ),
            _ => ControlFlow::Continue(()),
        }
    }
}
