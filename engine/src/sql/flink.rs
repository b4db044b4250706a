//! Flink's spellings, translated to those that sqlparser and DataFusion read.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::{
    ast::{
        CeilFloorKind, DateTimeField, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
        FunctionArguments, Ident, ObjectName, Query, Select, Value, VisitMut, VisitorMut,
    },
    tokenizer::{Token, TokenWithSpan},
};

use super::{group_windows, tokens::is_word};

const WINDOWS: &[&str] = &["tumble", "hop", "cumulate", "session"];

/// Translates what does not parse. `tokens` has no spaces.
pub(super) fn translate_tokens(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut result: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    // For each open parenthesis, whether it is that of a window function.
    let mut in_window = Vec::new();
    let mut index = 0;
    while let Some(TokenWithSpan { token, span }) = tokens.get(index) {
        let word_at = |offset: isize, words: &[&str]| {
            index
                .checked_add_signed(offset)
                .and_then(|at| tokens.get(at))
                .is_some_and(|other| is_word(&other.token, words))
        };
        let (is_argument, mut used) = (in_window.last() == Some(&true), 1);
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
            // TIMESTAMP WITH LOCAL TIME ZONE
            _ if word_at(0, &["local"]) && word_at(-1, &["with"]) && word_at(1, &["time"]) => Vec::new(),
            // TIMESTAMPDIFF(HOUR, …)
            Token::Word(unit)
                if word_at(-2, &["timestampadd", "timestampdiff"]) && tokens[index - 1] == Token::LParen =>
            {
                vec![Token::SingleQuotedString(unit.value.clone())]
            }
            other => vec![other.clone()],
        };
        result.extend(replacement.into_iter().map(|token| TokenWithSpan::new(token, *span)));
        index += used;
    }
    result
}

/// Translates what parses, but DataFusion does not plan.
pub(crate) fn translate_query(query: &mut Query) {
    let _ = query.visit(&mut Translator);
}

/// The same for an expression on its own.
pub(crate) fn translate_expr(expr: &mut Expr) {
    let _ = expr.visit(&mut Translator);
}

struct Translator;

impl VisitorMut for Translator {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        group_windows::translate_order_by(query);
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        group_windows::translate(select);
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let text = |text: String| Expr::value(Value::SingleQuotedString(text));
        match expr {
            // INTERVAL '100' DAY(3)
            Expr::Interval(interval) => interval.leading_precision = None,
            // FLOOR(ts TO HOUR)
            Expr::Floor { expr: time, field: CeilFloorKind::DateTimeField(unit) }
                if *unit != DateTimeField::NoDateTime =>
            {
                *expr = call("date_trunc", [text(unit.to_string()), (**time).clone()].map(positional).into());
            }
            // HOUR(ts)
            Expr::Function(_) => {
                if let Some((name, [argument])) = as_call(expr)
                    && let Some(part) = date_part(&name)
                {
                    let value = call("date_part", vec![positional(text(part.into())), argument.clone()]);
                    *expr = if part == "dow" { from_one(value) } else { value };
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

fn date_part(function: &str) -> Option<&'static str> {
    let same = ["year", "quarter", "month", "week", "hour", "minute", "second"].map(|part| (part, part));
    let renamed = [("dayofmonth", "day"), ("dayofyear", "doy"), ("dayofweek", "dow")];
    same.into_iter().chain(renamed).find(|&(name, _)| name == function).map(|(_, part)| part)
}

/// Flink counts the days of the week from Sunday as 1.
fn from_one(day: Expr) -> Expr {
    let one = Expr::value(Value::Number("1".into(), false));
    Expr::Nested(Expr::BinaryOp { left: day.into(), op: super::ast::BinaryOperator::Plus, right: one.into() }.into())
}

/// The name, in lower case, and the arguments of a call.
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
