//! Flink's functions that are other spellings of DataFusion's.

use std::ops::ControlFlow;

use super::{
    as_call,
    ast::{
        CeilFloorKind, DateTimeField, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Value,
        visit_expressions_mut,
    },
    flink::{positional, text},
    parser_of,
    tokens::{lex, significant},
};
use crate::{Error, Result, function::java_pattern, session};

/// A name, a number of arguments, and what such a call stands for.
const TEMPLATES: [(&str, usize, &str); 15] = [
    ("year", 1, "date_part('year', $1)"),
    ("quarter", 1, "date_part('quarter', $1)"),
    ("month", 1, "date_part('month', $1)"),
    ("week", 1, "date_part('week', $1)"),
    ("dayofyear", 1, "date_part('doy', $1)"),
    ("dayofmonth", 1, "date_part('day', $1)"),
    ("dayofweek", 1, "date_part('dow', $1) + 1"),
    ("hour", 1, "date_part('hour', $1)"),
    ("minute", 1, "date_part('minute', $1)"),
    ("second", 1, "date_part('second', $1)"),
    ("unix_timestamp", 1, "to_unixtime($1)"),
    ("unix_timestamp", 2, "to_unixtime($1, $2)"),
    ("convert_tz", 3, "date_format(to_local_time((CAST($1 AS TIMESTAMP) AT TIME ZONE $2) AT TIME ZONE $3), '%F %T')"),
    ("if", 3, "CASE WHEN $1 THEN $2 ELSE $3 END"),
    ("mod", 2, "$1 % $2"),
];

/// The functions whose second argument is one of Java's date patterns.
const WITH_PATTERN: [&str; 4] = ["date_format", "to_date", "to_timestamp", "unix_timestamp"];

pub(super) fn translate(expr: &mut Expr) -> Result<()> {
    translate_arguments(expr)?;
    let rounded = |template, time: &Expr, unit: &DateTimeField| (template, vec![time.clone(), text(unit.to_string())]);
    let (template, arguments) = match &*expr {
        Expr::Floor { field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime), .. }
        | Expr::Ceil { field: CeilFloorKind::DateTimeField(DateTimeField::NoDateTime), .. } => return Ok(()),
        Expr::Floor { expr: time, field: CeilFloorKind::DateTimeField(unit) } => {
            rounded("date_trunc($2, $1)", time, unit)
        }
        Expr::Ceil { expr: time, field: CeilFloorKind::DateTimeField(unit) } => {
            rounded("timestampadd($2, 1, date_trunc($2, timestampadd('microsecond', -1, $1)))", time, unit)
        }
        _ => {
            let Some((name, list)) = as_call(expr) else { return Ok(()) };
            let arguments: Vec<Expr> = list.iter().map_while(value_of).cloned().collect();
            let listed = TEMPLATES
                .iter()
                .find(|&&(known, count, _)| known == name && count == list.len() && count == arguments.len());
            match (listed, arguments.as_slice()) {
                (Some(&(.., template)), _) => (template, arguments),
                // DataFusion's `from_unixtime` takes a time zone as its second argument.
                (_, [_, second]) if name == "from_unixtime" && literal(second).is_some_and(is_pattern) => {
                    ("date_format(from_unixtime($1), $2)", arguments)
                }
                _ => return refuse_other_counts(&name),
            }
        }
    };
    *expr = expand_template(template, &arguments)?;
    Ok(())
}

/// Refuses a call of one of the `TEMPLATES` with a wrong number of arguments, unless DataFusion has a function of this
/// name. DataFusion would say that there is no such function.
fn refuse_other_counts(name: &str) -> Result<()> {
    let counts: Vec<String> =
        TEMPLATES.iter().filter(|(known, ..)| *known == name).map(|(_, count, _)| count.to_string()).collect();
    if counts.is_empty() || session::state().scalar_functions().contains_key(name) {
        return Ok(());
    }
    Err(Error::invalid(format!("the number of arguments of {name} must be {}", counts.join(" or "))))
}

/// Applies the translations that change a call in place, and so keep its DISTINCT, FILTER and OVER.
fn translate_arguments(expr: &mut Expr) -> Result<()> {
    let Expr::Function(function) = expr else { return Ok(()) };
    let (name, FunctionArguments::List(list)) = (function.name.to_string(), &mut function.args) else { return Ok(()) };
    if name == "listagg" {
        function.name = vec![Ident::new("string_agg")].into();
        if list.args.len() == 1 {
            list.args.push(positional(text(",".into())));
        }
    } else if WITH_PATTERN.contains(&name.as_str())
        && let [_, argument] = list.args.as_mut_slice()
        && let Some(pattern) = value_of(argument).and_then(literal)
    {
        *argument = positional(text(java_pattern::to_strftime(pattern)?));
    }
    Ok(())
}

fn is_pattern(text: &str) -> bool {
    ["yy", "MM", "dd", "HH", "mm", "%"].iter().any(|part| text.contains(part))
}

fn value_of(argument: &FunctionArg) -> Option<&Expr> {
    match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
        _ => None,
    }
}

fn literal(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(value) if let Value::SingleQuotedString(text) = &value.value => Some(text),
        _ => None,
    }
}

/// Parses `template`, and substitutes `arguments` for `$1` and so on.
fn expand_template(template: &str, arguments: &[Expr]) -> Result<Expr> {
    let mut tree = parser_of(significant(&lex(template)?)).parse_expr()?;
    let _ = visit_expressions_mut(&mut tree, |expr| {
        if let Expr::Value(value) = expr
            && let Value::Placeholder(name) = &value.value
            && let Ok(number) = name[1..].parse::<usize>()
        {
            *expr = arguments[number - 1].clone();
        }
        ControlFlow::<()>::Continue(())
    });
    Ok(Expr::Nested(tree.into()))
}
