//! Reading `TUMBLE(…)`, `HOP(…)`, `CUMULATE(…)` and `SESSION(…)` in FROM.

use std::{collections::BTreeMap, sync::Arc};

use datafusion::{
    common::{DFSchema, ScalarValue},
    logical_expr::{
        Expr, LogicalPlan, cast,
        planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning},
    },
};

use super::{
    pattern,
    window_node::{WindowNode, WindowSpec},
};
use crate::{
    Error, Result, SqlVersion,
    error::suggestion,
    session,
    sql::{
        as_call,
        ast::{self, FunctionArg, FunctionArgExpr, Spanned, TableFactor},
    },
    time::{DAY, EVENT_TIMES, Grid, Span, TIMESTAMP, WindowAssigner, Windows, Zone},
};

/// Each row of a HOP or a CUMULATE can cause this many results.
const MAX_WINDOWS_PER_ROW: i64 = 100_000;
/// The first Monday after the epoch, 1970-01-05.
const FIRST_MONDAY: i64 = 4 * DAY;

#[derive(Debug)]
pub(super) struct WindowPlanner(pub(super) SqlVersion);

impl RelationPlanner for WindowPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> datafusion::error::Result<RelationPlanning> {
        if let TableFactor::MatchRecognize { alias, .. } = &relation {
            let plan = pattern::plan(&relation, context, self.0).map_err(|error| error.at(relation.span().start))?;
            return Ok(RelationPlanning::Planned(PlannedRelation::new(plan, alias.clone()).into()));
        }
        let (call, alias) = match &relation {
            TableFactor::Table { name, args: Some(list), alias, .. } => {
                (Some((name.to_string(), &list.args[..])), alias)
            }
            TableFactor::TableFunction { expr, alias } => (as_call(expr), alias),
            _ => (None, &None),
        };
        let Some((name, arguments)) = call else { return Ok(RelationPlanning::Original(relation.into())) };
        let plan = Call::new(&name, arguments, context, self.0)
            .and_then(Call::plan)
            .map_err(|error| error.at(relation.span().start))?;
        Ok(RelationPlanning::Planned(PlannedRelation::new(plan, alias.clone()).into()))
    }
}

struct Call<'a> {
    /// The name of the function, in upper case.
    name: String,
    arguments: BTreeMap<&'static str, &'a ast::Expr>,
    context: &'a mut dyn RelationPlannerContext,
    sql: String,
    version: SqlVersion,
}

impl<'a> Call<'a> {
    fn new(
        name: &str,
        list: &'a [FunctionArg],
        context: &'a mut dyn RelationPlannerContext,
        version: SqlVersion,
    ) -> Result<Self> {
        let name = name.to_uppercase();
        let (positional, named): (&[&'static str], &[&'static str]) = match name.as_str() {
            "TUMBLE" => (&["data", "timecol", "size", "offset"], &["origin", "time_zone"]),
            "HOP" => (&["data", "timecol", "slide", "size", "offset"], &["origin", "time_zone"]),
            "CUMULATE" => (&["data", "timecol", "step", "size", "offset"], &["origin", "time_zone"]),
            "SESSION" => (&["data", "timecol", "gap"], &["partition_by"]),
            _ => {
                let hint = match name.as_str() {
                    "GENERATE_SERIES" | "RANGE" => "; for a series, write (SELECT unnest(generate_series(…)) AS n)",
                    _ => "",
                };
                return Err(Error::unsupported(format!(
                    "{name} is no window function; those are TUMBLE, HOP, CUMULATE and SESSION{hint}"
                )));
            }
        };
        let parameters = || positional.iter().chain(named).copied();
        let mut arguments = BTreeMap::new();
        let mut next = positional.iter().copied();
        for argument in list {
            let (parameter, value) = match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => (
                    next.next().ok_or_else(|| format!("{name} takes {}, then named arguments", positional.join(", "))),
                    value,
                ),
                FunctionArg::Named { name: given, arg: FunctionArgExpr::Expr(value), .. } => {
                    let unknown =
                        || format!("{name} has no argument {given}{}", suggestion(&given.value, parameters()));
                    (parameters().find(|&parameter| parameter == given.value).ok_or_else(unknown), value)
                }
                _ => return Err(Error::invalid(format!("{name} cannot take {argument}"))),
            };
            let parameter = parameter.map_err(|message| Error::invalid(message).at(value.span().start))?;
            if arguments.insert(parameter, value).is_some() {
                return Err(Error::invalid(format!("{name} is given its {parameter} twice")).at(value.span().start));
            }
        }
        let sql = format!("{name}({})", list.iter().skip(1).map(ToString::to_string).collect::<Vec<_>>().join(", "));
        Ok(Self { name, arguments, context, sql, version })
    }

    fn plan(mut self) -> Result<LogicalPlan> {
        let input = self.input()?;
        let column = self.required("timecol")?;
        let column = match as_call(column) {
            Some((function, [FunctionArg::Unnamed(FunctionArgExpr::Expr(inner))])) if function == "descriptor" => inner,
            _ => column,
        };
        let Expr::Column(time) = self.context.sql_to_expr(column.clone(), input.schema())? else {
            return Err(self.wrong("timecol", "the name of a column"));
        };
        let keys = match self.arguments.get("partition_by") {
            Some(ast::Expr::Tuple(keys)) => keys.clone(),
            Some(&key) => vec![key.clone()],
            None => Vec::new(),
        };
        let keys =
            keys.into_iter().map(|key| self.context.sql_to_expr(key, input.schema())).collect::<Result<_, _>>()?;
        let spec = WindowSpec {
            windows: self.windows()?,
            sql: self.sql,
            table: time.relation.clone(),
            is_bare_session: false,
        };
        Ok(WindowNode::new(Arc::new(spec), input, Expr::Column(time), keys)?.into_plan())
    }

    fn input(&mut self) -> Result<LogicalPlan> {
        let table = match self.required("data")? {
            ast::Expr::Identifier(name) => TableFactor::Table {
                name: vec![name.clone()].into(),
                alias: None,
                args: None,
                with_hints: Vec::new(),
                version: None,
                with_ordinality: false,
                partitions: Vec::new(),
                json_path: None,
                sample: None,
                index_hints: Vec::new(),
            },
            ast::Expr::Subquery(query) => {
                TableFactor::Derived { lateral: false, subquery: query.clone(), alias: None, sample: None }
            }
            _ => return Err(self.wrong("data", "a stream, a view, a query or a subquery")),
        };
        Ok(self.context.plan(table)?)
    }

    fn windows(&mut self) -> Result<Windows> {
        let assigner = match self.name.as_str() {
            "SESSION" => match self.length("gap")? {
                Span { months: 0, micros } => return Ok(Windows::Session { gap: micros }),
                _ => return Err(self.wrong("gap", "of a fixed length, not in months")),
            },
            "CUMULATE" if !self.arguments.contains_key("size") => {
                WindowAssigner::SinceStart { ends: self.grid("step")? }
            }
            "CUMULATE" => {
                let ends = self.grid("step")?;
                let periods = self.grid("size")?;
                let divides = match (ends.step, periods.step) {
                    (Span { months: 0, micros: step }, Span { months: 0, micros: size }) => size % step == 0,
                    (Span { months: 0, micros: step }, _) => DAY % step == 0,
                    (Span { months: step, .. }, Span { months: size, .. }) => size > 0 && size % step == 0,
                };
                if !divides {
                    return Err(self.wrong("size", "a multiple of its step"));
                }
                self.check_overlap(periods.step, ends.step)?;
                WindowAssigner::Growing { periods, ends }
            }
            name => {
                let starts = self.grid(if name == "HOP" { "slide" } else { "size" })?;
                let size = self.length("size")?;
                if size.months != 0 && starts.step.months == 0 {
                    return Err(
                        self.wrong("size", "in days, such as INTERVAL '30' DAY, unless its slide is in months too")
                    );
                }
                self.check_overlap(size, starts.step)?;
                WindowAssigner::Sliding { ends: starts.shifted(size), starts }
            }
        };
        Ok(Windows::Aligned(assigner))
    }

    fn check_overlap(&self, size: Span, step: Span) -> Result<()> {
        match size.roughly() / step.roughly() {
            ..=MAX_WINDOWS_PER_ROW => Ok(()),
            count => Err(Error::invalid(format!(
                "this {} puts each row in {count} windows, and the limit is {MAX_WINDOWS_PER_ROW}; let them end less often",
                self.name
            ))),
        }
    }

    fn grid(&mut self, step: &str) -> Result<Grid> {
        let is_weekly = ["size", "slide", "step"]
            .iter()
            .filter_map(|name| self.arguments.get(name))
            .any(|length| is_in_weeks(length, self.version));
        let origin = match self.constant("origin", |origin| cast(origin, TIMESTAMP))? {
            None => {
                if is_weekly {
                    FIRST_MONDAY
                } else {
                    0
                }
            }
            Some(Some(ScalarValue::TimestampMicrosecond(Some(origin), _))) if EVENT_TIMES.contains(&origin) => origin,
            Some(_) => return Err(self.wrong("origin", "a time, such as TIMESTAMP '2024-01-01'")),
        };
        let zone = match self.constant("time_zone", |zone| zone)? {
            None => None,
            Some(zone) => {
                let zone = zone.as_ref().and_then(|zone| Zone::new(zone.try_as_str()??));
                Some(zone.ok_or_else(|| {
                    self.wrong("time_zone", "a name such as 'Europe/Paris', or an offset such as '+05:30'")
                })?)
            }
        };
        Ok(Grid { origin, shift: self.span("offset")?.unwrap_or_default(), step: self.length(step)?, zone })
    }

    fn length(&mut self, parameter: &str) -> Result<Span> {
        self.required(parameter)?;
        match self.span(parameter)?.unwrap_or_default() {
            span @ (Span { months: 0, micros: 1.. } | Span { months: 1.., micros: 0 }) => Ok(span),
            Span { months: 1.., micros: 1.. } => {
                Err(self.wrong(parameter, "in months and years, or in smaller units, but not both"))
            }
            _ => Err(self.wrong(parameter, "a positive interval")),
        }
    }

    fn span(&mut self, parameter: &str) -> Result<Option<Span>> {
        match self.constant(parameter, |span| span)? {
            None => Ok(None),
            Some(Some(ScalarValue::IntervalMonthDayNano(Some(interval)))) => {
                Span::new(interval).map(Some).ok_or_else(|| {
                    self.wrong(parameter, &format!("in whole microseconds, and {} years at most", Span::MAX_YEARS))
                })
            }
            Some(_) => Err(self.wrong(parameter, "a constant interval, such as INTERVAL '10' SECOND")),
        }
    }

    /// Returns `None` if the argument is not given, and `Some(None)` if it is no constant.
    fn constant(&mut self, parameter: &str, convert: fn(Expr) -> Expr) -> Result<Option<Option<ScalarValue>>> {
        let Some(&argument) = self.arguments.get(parameter) else { return Ok(None) };
        let expr = self.context.sql_expr_to_logical_expr(argument.clone(), &DFSchema::empty());
        let expr = expr.map_err(|error| Error::from(error).at(argument.span().start))?;
        super::refuse_changing_functions(&expr)?;
        Ok(Some(session::constant(convert(expr)).ok().flatten()))
    }

    fn required(&self, parameter: &str) -> Result<&'a ast::Expr> {
        let example = match self.name.as_str() {
            "HOP" => "INTERVAL '1' MINUTE, INTERVAL '5' MINUTE",
            _ => "INTERVAL '5' MINUTE",
        };
        let missing = || {
            Error::invalid(format!("{0} lacks its {parameter}; write {0}(stream, time_column, {example})", self.name))
        };
        self.arguments.get(parameter).copied().ok_or_else(missing)
    }

    fn wrong(&self, parameter: &str, expected: &str) -> Error {
        let error = Error::invalid(format!("the {parameter} of {} must be {expected}", self.name));
        match self.arguments.get(parameter) {
            Some(argument) => error.at(argument.span().start),
            None => error,
        }
    }
}

/// An interval's value does not remember its unit, so this reads how it is written.
fn is_in_weeks(length: &ast::Expr, version: SqlVersion) -> bool {
    let has_word = |expr: &ast::Expr, is_it: fn(&str) -> bool| {
        expr.to_string().to_lowercase().split(|letter: char| !letter.is_alphabetic()).any(is_it)
    };
    if version == SqlVersion::V1 {
        // Its stored windows are numbered from the origin that this test gave.
        return has_word(length, |word| word.starts_with('w'));
    }
    let is_week = |word: &str| matches!(word, "w" | "week" | "weeks");
    match length {
        // Only the branch that is taken counts.
        ast::Expr::Case { operand: None, conditions, else_result, .. } => {
            let holds = |condition: &ast::Expr| {
                matches!(super::constant(condition.clone()), Ok(Some(ScalarValue::Boolean(Some(true)))))
            };
            let taken = conditions.iter().find(|branch| holds(&branch.condition)).map(|branch| &branch.result);
            taken.or(else_result.as_deref()).is_some_and(|taken| is_in_weeks(taken, version))
        }
        ast::Expr::Nested(inner) => is_in_weeks(inner, version),
        ast::Expr::BinaryOp { left, right, .. } => is_in_weeks(left, version) || is_in_weeks(right, version),
        other => has_word(other, is_week),
    }
}
