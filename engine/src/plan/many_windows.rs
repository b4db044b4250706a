//! Turns the batch plan of one closed window into a plan of many, which keeps them apart by a column of their numbers.

use std::{ops::Range, sync::Arc};

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, FetchType, LogicalPlan, LogicalPlanBuilder, SkipType, Window};

use super::{Relation, batch};
use crate::{
    Result,
    operator::{Input, ManyWindows},
};

const NUMBER: &str = "(Window)";
const ALL_ROWS: Range<usize> = 0..usize::MAX;

/// Returns the plan for many windows, unless `plan` has a node that this cannot rewrite. Its root must be a projection.
pub(super) fn plan(plan: &LogicalPlan) -> Option<ManyWindows> {
    let mut rewrite = Rewrite { input: None, kept: ALL_ROWS };
    let (plan, _) = rewrite.numbered(plan, true).ok()??;
    let (input, width) = rewrite.input?;
    Some(ManyWindows { plan: batch::plan(plan, vec![input]).ok()?, width, kept: rewrite.kept })
}

struct Rewrite {
    /// The new input, and the number of columns of the old one.
    input: Option<(Arc<Input>, usize)>,
    kept: Range<usize>,
}

impl Rewrite {
    /// Returns `plan` for many windows, and the index of its column of their numbers. If it `is_last`, all nodes above it
    /// keep its rows and their order.
    fn numbered(&mut self, plan: &LogicalPlan, is_last: bool) -> Result<Option<(LogicalPlan, usize)>> {
        if let LogicalPlan::TableScan(scan) = plan {
            if Relation::of(scan).is_ok() {
                return Ok(None);
            }
            let width = plan.schema().fields().len();
            let types = plan.schema().fields().iter().map(|field| field.data_type().clone());
            let (input, scan) = Input::scan(scan.table_name.table(), types.chain([DataType::Int64]))?;
            self.input = Some((input, width));
            return Ok(Some((scan.build()?, width)));
        }
        let [input] = plan.inputs()[..] else { return Ok(None) };
        let is_input_last = is_last && matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_));
        let Some((input, index)) = self.numbered(input, is_input_last)? else { return Ok(None) };
        let number = Expr::from(input.schema().qualified_field(index));
        let builder = LogicalPlanBuilder::from(input.clone());
        Ok(Some(match plan {
            LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
                (plan.with_new_exprs(plan.expressions(), vec![input])?, index)
            }
            LogicalPlan::Projection(projection) => {
                let exprs = projection.expr.iter().cloned().chain([number.alias(NUMBER)]);
                (builder.project(exprs)?.build()?, projection.expr.len())
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
                (builder.sort([number.sort(true, false)].into_iter().chain(sort.expr.iter().cloned()))?.build()?, index)
            }
            // Without keys, a window whose rows have all been filtered out would still have a result.
            LogicalPlan::Aggregate(aggregate)
                if !matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_), ..]) =>
            {
                let keys = [number].into_iter().chain(aggregate.group_expr.iter().cloned());
                (builder.aggregate(keys, aggregate.aggr_expr.clone())?.build()?, 0)
            }
            LogicalPlan::Window(window) => {
                let fields = &window.schema.fields()[window.input.schema().fields().len()..];
                let mut calls = Vec::new();
                for (call, field) in window.window_expr.iter().zip(fields) {
                    let Expr::WindowFunction(mut call) = call.clone().unalias() else { return Ok(None) };
                    call.params.partition_by.insert(0, number.clone());
                    calls.push(Expr::WindowFunction(call).alias(field.name()));
                }
                (LogicalPlan::Window(Window::try_new(calls, Arc::new(input))?), index)
            }
            LogicalPlan::Limit(limit) if is_last => {
                let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
                    (limit.get_skip_type()?, limit.get_fetch_type()?)
                else {
                    return Ok(None);
                };
                self.kept = skip..skip.saturating_add(fetch.unwrap_or(usize::MAX));
                (input, index)
            }
            _ => return Ok(None),
        }))
    }
}
