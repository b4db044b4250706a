//! A planned continuous query, as a server sees it.

use std::sync::Arc;

use arrow::datatypes::{FieldRef, SchemaRef};

use super::QueryOptions;
use crate::{
    Cutover, Deployment, DistributedPlan, History, Pipeline, PipelineState, Preview, Result, StateContext,
    pipeline::Plan,
};

/// A planned continuous query.
#[derive(Clone)]
pub struct Query {
    pub(super) plan: Arc<Plan>,
    pub(super) options: QueryOptions,
}

impl Query {
    /// Returns the streams and the queries that the query reads. A [`Pipeline`] knows them by their index here.
    pub fn sources(&self) -> &[String] {
        &self.plan.sources
    }

    /// Returns the columns that each source had when the query was planned.
    pub fn source_columns(&self) -> impl Iterator<Item = SchemaRef> {
        self.plan.source_columns.iter().map(|source| Arc::clone(&source.columns))
    }

    /// Returns the names of the columns that each source had at first, which are those of its rows without names.
    pub fn first_column_names(&self) -> impl Iterator<Item = Vec<String>> {
        self.plan.source_columns.iter().map(|source| match &source.first_names[..] {
            [] => source.columns.fields().iter().map(|field| field.name().clone()).collect(),
            names => names.to_vec(),
        })
    }

    /// Returns the columns that the query uses of the source with this index.
    pub fn read_columns(&self, source: usize) -> impl Iterator<Item = &FieldRef> {
        self.plan.source_columns[source].read_fields()
    }

    /// Returns whether both queries compute the same, so that the tasks of one can go on as those of the other.
    pub fn has_same_plan(&self, other: &Self) -> bool {
        let essence = |Self { plan, options }: &Self| {
            let origin = plan.signatures.last().map(|root| root.origin);
            let operators = Vec::from_iter(plan.signatures.iter().map(|signature| signature.name));
            (origin, operators, plan.output.clone(), plan.sources.clone(), plan.numbering.clone(), options.settings)
        };
        essence(self) == essence(other)
    }

    /// Works out how the query takes over from `old`. For `keep_state`, see [`Alteration`](super::Alteration).
    pub fn cutover_from(&self, old: &Self, keep_state: bool, deployment: Deployment) -> Result<Cutover> {
        Cutover::new(&old.plan, &self.plan, keep_state, deployment)
    }

    /// Returns whether the query has state that can outlast its windows, such as a running total.
    pub fn has_lasting_state(&self) -> bool {
        self.plan.signatures.iter().any(|signature| signature.history == Some(History::All))
    }

    /// Returns whether the query has an operator with state.
    pub fn has_state(&self) -> bool {
        self.plan.signatures.iter().any(|signature| signature.history.is_some())
    }

    /// Returns the query's options.
    pub fn options(&self) -> &QueryOptions {
        &self.options
    }

    /// Returns whether the query filters rows, itself or in a view that it reads.
    pub fn has_filter(&self) -> bool {
        self.plan.root.has_filter()
    }

    /// Starts a pipeline of the whole plan, without state.
    pub fn start(&self, context: &StateContext) -> Result<Pipeline> {
        Pipeline::new(Arc::clone(&self.plan), context)
    }

    /// Cuts the query into the fragments that `deployment` runs.
    pub fn distributed_plan(&self, deployment: Deployment) -> DistributedPlan {
        DistributedPlan::new(&self.plan, deployment)
    }

    /// Computes up to `max_rows` provisional results from the `state` of the uncut pipeline.
    pub fn preview(&self, context: &StateContext, state: &PipelineState, max_rows: usize) -> Result<Preview> {
        Preview::new(&self.plan, context, state, max_rows)
    }
}
