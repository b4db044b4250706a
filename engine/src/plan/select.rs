//! A plain SELECT, over constants and the retained results of queries.

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    datatypes::{Schema, SchemaRef},
};
use datafusion::{common::tree_node::Transformed, logical_expr::LogicalPlan};

use super::{Bound, Relation, RelationKind, SYSTEM_PREFIX, SelectMemory, batch, exact, per_window::scan_like};
use crate::{
    Error, Result, interrupt,
    operator::{BatchPlan, Input},
    rows,
};

/// A SELECT that runs once.
pub struct Select {
    plan: Plan,
    reads: Vec<SelectSource>,
    sql: String,
    columns: SchemaRef,
    warnings: Vec<String>,
}

enum Plan {
    Ready(BatchPlan),
    /// Folding the constants takes long, so it is left for the run, which has a time limit and can be cancelled.
    Deferred(Box<LogicalPlan>, Vec<Arc<Input>>),
}

/// What a plain SELECT can read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SelectSource {
    /// The retained results of the query with this name, or the dead letters that the name stands for. They must
    /// have these columns.
    Log(String, SchemaRef),
    /// The table with this name after `system.`.
    System(String),
}

impl Select {
    /// `sql` is the statement, as `system.selects` shows it.
    pub(crate) fn new(bound: &Bound, sql: String) -> Result<Self> {
        let mut inputs = Vec::new();
        let mut reads = Vec::new();
        let mut with_input = |node: LogicalPlan| -> Result<Transformed<LogicalPlan>> {
            if matches!(node, LogicalPlan::Extension(_)) {
                return Err(Error::unsupported(
                    "a plain SELECT has no windows or patterns; put it in a CREATE QUERY, or group by date_bin()",
                ));
            }
            let LogicalPlan::TableScan(scan) = &node else { return Ok(Transformed::no(node)) };
            // A static table has its rows already.
            let Ok(Relation { name, kind, columns, .. }) = Relation::of(scan) else { return Ok(Transformed::no(node)) };
            reads.push(match kind {
                RelationKind::Query => SelectSource::Log(name.clone(), Arc::clone(columns)),
                RelationKind::System => SelectSource::System(name.trim_start_matches(SYSTEM_PREFIX).into()),
                _ => {
                    let way_out =
                        "write CREATE QUERY name AS SELECT …, and then SELECT from that name or subscribe to it";
                    return Err(Error::unsupported(format!("the stream {name} keeps no rows to select; {way_out}")));
                }
            });
            let (input, scan) = scan_like(node.schema(), inputs.len(), None)?;
            inputs.push(input);
            Ok(Transformed::yes(scan))
        };
        let plan = exact::plan(bound.analyzed()?)?.transform_up_with_subqueries(|node| Ok(with_input(node)?))?.data;
        let columns = bound.columns(&plan);
        let plan = match interrupt::unless_long(|| batch::plan(plan.clone(), inputs.clone())) {
            Some(ready) => Plan::Ready(ready?),
            None => Plan::Deferred(plan.into(), inputs),
        };
        Ok(Self { columns, plan, reads, sql, warnings: bound.warnings()? })
    }

    /// Renames the columns of the result.
    pub(crate) fn renamed(self, names: &[String]) -> Self {
        let fields =
            self.columns.fields().iter().zip(names).map(|(field, name)| field.as_ref().clone().with_name(name));
        Self { columns: Arc::new(Schema::new(fields.collect::<Vec<_>>())), ..self }
    }

    pub(crate) fn width(&self) -> usize {
        self.columns.fields().len()
    }

    /// Returns the statement, without its secrets.
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// Returns what the statement reads. One source may be named more than once.
    pub fn reads(&self) -> &[SelectSource] {
        &self.reads
    }

    /// What is valid in it, but is unlikely to be meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Runs the statement on the rows of each of [`Self::reads`], within `memory`.
    pub fn run(&self, rows: &[Vec<RecordBatch>], memory: &SelectMemory) -> Result<RecordBatch> {
        let plan = match &self.plan {
            Plan::Ready(plan) => plan,
            Plan::Deferred(plan, inputs) => &batch::plan((**plan).clone(), inputs.clone())?,
        };
        let outcome = plan.run_within(rows, &memory.runtime).map_err(|error| memory.explain(error))?;
        match outcome.failures.into_iter().next() {
            Some(failure) => Err(Error::invalid(failure)),
            None => rows::named(&outcome.rows, &self.columns),
        }
    }
}
