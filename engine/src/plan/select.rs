//! A plain SELECT, over constants and the retained results of queries.

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    datatypes::{Schema, SchemaRef},
};
use datafusion::{common::tree_node::Transformed, logical_expr::LogicalPlan};

use super::{Bound, Relation, RelationKind, batch, exact, per_window::scan_like};
use crate::{Error, Result, operator::BatchPlan, rows};

/// A SELECT that runs once.
pub struct Select {
    plan: BatchPlan,
    reads: Vec<String>,
    columns: SchemaRef,
    warnings: Vec<String>,
}

impl Select {
    pub(crate) fn new(bound: &Bound) -> Result<Self> {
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
            let Ok(Relation { name, kind, .. }) = Relation::of(scan) else { return Ok(Transformed::no(node)) };
            if !matches!(kind, RelationKind::Query) {
                let way_out = "write CREATE QUERY name AS SELECT …, and then SELECT from that name or subscribe to it";
                return Err(Error::unsupported(format!("the stream {name} keeps no rows to select; {way_out}")));
            }
            let (input, scan) = scan_like(node.schema(), inputs.len(), None)?;
            inputs.push(input);
            reads.push(name.clone());
            Ok(Transformed::yes(scan))
        };
        let plan = exact::plan(bound.analyzed()?)?.transform_up_with_subqueries(|node| Ok(with_input(node)?))?.data;
        Ok(Self { columns: bound.columns(&plan), plan: batch::plan(plan, inputs)?, reads, warnings: bound.warnings()? })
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

    /// The queries whose results it needs. One may be named more than once.
    pub fn reads(&self) -> &[String] {
        &self.reads
    }

    /// What is valid in it, but is unlikely to be meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Runs it on the results of each of [`Self::reads`].
    pub fn run(&self, results: &[Vec<RecordBatch>]) -> Result<RecordBatch> {
        let outcome = self.plan.run(results)?;
        match outcome.failures.into_iter().next() {
            Some(failure) => Err(Error::invalid(failure)),
            None => rows::named(&outcome.rows, &self.columns),
        }
    }
}
