//! Reading a MATCH_RECOGNIZE clause.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::{
    common::DFSchema,
    logical_expr::{Extension, LogicalPlan, planner::RelationPlannerContext},
};

use super::{PatternNode, Spec, terms::Terms};
use crate::{
    Error, Result, SqlVersion,
    operator::{Nfa, Regex},
    plan::{self, lateral_unnest, typing},
    sql::{
        WITHIN, as_call,
        ast::{
            AfterMatchSkip, Expr, MatchRecognizePattern, MatchRecognizeSymbol, OrderBySort, RepetitionQuantifier,
            RowsPerMatch, TableFactor,
        },
    },
    time::Span,
};

pub(in crate::plan) fn plan(
    clause: &TableFactor,
    context: &mut dyn RelationPlannerContext,
    version: SqlVersion,
) -> Result<LogicalPlan> {
    let TableFactor::MatchRecognize {
        table,
        partition_by,
        order_by,
        measures,
        rows_per_match,
        after_match_skip,
        pattern,
        symbols,
        ..
    } = clause
    else {
        return Err(Error::internal("not a MATCH_RECOGNIZE"));
    };
    let time = match order_by.as_slice() {
        [only] if matches!(only.options.sort, None | Some(OrderBySort::Asc)) => &only.expr,
        _ => return Err(Error::unsupported("MATCH_RECOGNIZE needs ORDER BY the event time alone, ascending")),
    };
    let skips_past_last_row = match (after_match_skip, rows_per_match) {
        (_, Some(RowsPerMatch::AllRows(_))) => {
            return Err(Error::unsupported("ALL ROWS PER MATCH is not supported; use array_agg in MEASURES"));
        }
        (Some(AfterMatchSkip::PastLastRow), _) => true,
        (Some(AfterMatchSkip::ToNextRow) | None, _) => false,
        (Some(other), _) => {
            return Err(Error::unsupported(format!("{other} is not supported; skip PAST LAST ROW or TO NEXT ROW")));
        }
    };
    let mut variables = Vec::new();
    let nfa = Arc::new(Nfa::new(&regex(pattern, &mut variables)?)?);
    let mut conditions = vec![None; variables.len()];
    let mut within = None;
    for symbol in symbols {
        let name = &symbol.symbol.value;
        let at = symbol.symbol.span.start;
        match variables.iter().position(|variable| variable == name) {
            _ if name == WITHIN => within = Some(length(&symbol.definition).map_err(|error| error.at(at))?),
            Some(variable) if conditions[variable].is_none() => conditions[variable] = Some(&symbol.definition),
            _ => return Err(Error::invalid(format!("{name} is defined twice, or is not in the PATTERN")).at(at)),
        }
    }

    // The formulas are compiled now, so the input must have its final types.
    let input = typing::plan(lateral_unnest::rewrite(context.plan((**table).clone())?)?, version)?;
    let mut terms = Terms::new(context, &input, &variables, time, version);
    let define = |(variable, condition): (usize, Option<&Expr>)| {
        condition.map_or(Ok([None, None]), |condition| terms.condition(condition, variable))
    };
    let definitions = conditions.into_iter().enumerate().map(define).collect::<Result<_>>()?;
    let outputs: Vec<&Expr> = partition_by.iter().chain(measures.iter().map(|measure| &measure.expr)).collect();
    let (planned, types) = terms.measures(&outputs)?;
    let (scopes, term_exprs) = terms.finish();

    let key_name = |key: &Expr| match key {
        Expr::Identifier(name) => Ok(name.value.clone()),
        other => {
            Err(Error::unsupported(format!("MATCH_RECOGNIZE is partitioned by columns; compute {other} in a subquery")))
        }
    };
    let names = partition_by.iter().map(key_name).chain(measures.iter().map(|measure| Ok(measure.alias.value.clone())));
    let fields =
        names.zip(types).map(|(name, data_type)| Ok(Field::new(name?, data_type, true))).collect::<Result<Vec<_>>>()?;
    let schema = DFSchema::try_from(Schema::new(fields))?;
    schema.check_names()?;
    let is_time = |&column: &usize| as_call(outputs[column]).is_some_and(|(name, _)| name == "match_rowtime");
    let times = (0..outputs.len()).filter(is_time).collect();
    let sql = format!("PATTERN ({pattern})");
    let spec = Spec {
        nfa,
        scopes,
        definitions,
        measures: planned,
        times,
        skips_past_last_row,
        within,
        schema: Arc::new(schema),
        sql,
        clause: clause.to_string().trim_start_matches(&table.to_string()).into(),
    };

    let mut plain = |expr: &Expr| context.sql_to_expr(expr.clone(), input.schema());
    let exprs = [vec![plain(time)?], term_exprs, partition_by.iter().map(plain).collect::<Result<_, _>>()?].concat();
    Ok(LogicalPlan::Extension(Extension { node: Arc::new(PatternNode { spec: Arc::new(spec), input, exprs }) }))
}

fn length(expr: &Expr) -> Result<i64> {
    let micros = plan::constant(expr.clone())?.as_ref().and_then(Span::fixed).filter(|&micros| micros > 0);
    micros
        .ok_or_else(|| Error::invalid("WITHIN needs a positive interval without months, such as INTERVAL '30' SECOND"))
}

/// Adds the names that it meets to `variables`.
fn regex(pattern: &MatchRecognizePattern, variables: &mut Vec<String>) -> Result<Regex> {
    use MatchRecognizePattern::*;
    Ok(match pattern {
        Symbol(MatchRecognizeSymbol::Named(name)) => {
            Regex::Variable(variables.iter().position(|known| *known == name.value).unwrap_or_else(|| {
                variables.push(name.value.clone());
                variables.len() - 1
            }))
        }
        Group(inner) => regex(inner, variables)?,
        Concat(parts) => Regex::Sequence(parts.iter().map(|part| regex(part, variables)).collect::<Result<_>>()?),
        Alternation(parts) => {
            Regex::Alternatives(parts.iter().map(|part| regex(part, variables)).collect::<Result<_>>()?)
        }
        // The parser reads the question mark of `B+?` as a second quantifier.
        Repetition(inner, RepetitionQuantifier::AtMostOne) if let Repetition(body, quantifier) = inner.as_ref() => {
            repeat(regex(body, variables)?, quantifier, false)
        }
        Repetition(body, quantifier) => repeat(regex(body, variables)?, quantifier, true),
        Symbol(_) | Exclude(_) | Permute(_) => {
            return Err(Error::unsupported(format!("{pattern} is not supported in a PATTERN")));
        }
    })
}

fn repeat(body: Regex, quantifier: &RepetitionQuantifier, is_greedy: bool) -> Regex {
    use RepetitionQuantifier::*;
    let (least, most) = match *quantifier {
        ZeroOrMore => (0, None),
        OneOrMore => (1, None),
        AtMostOne => (0, Some(1)),
        Exactly(count) => (count, Some(count)),
        AtLeast(least) => (least, None),
        AtMost(most) => (0, Some(most)),
        Range(least, most) => (least, Some(most)),
    };
    Regex::Repeat { body: body.into(), least, most, is_greedy }
}
