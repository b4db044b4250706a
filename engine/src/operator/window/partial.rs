//! The pre-aggregation of a window in a cluster, which runs before the exchange.
//!
//! It reduces the rows of one partition, and emits each pane's state once no more rows can come for that pane. So an
//! exchange carries a row for each group, rather than every row.

use std::sync::Arc;

use super::{Phase, WindowFactory, WindowOperator};
use crate::{
    batch::HiddenColumns,
    error::Result,
    operator::{Operator, OperatorFactory},
    state::StateContext,
};

/// Plans the pre-aggregation. The visible columns of its output are the reducer's state, followed by the pane.
pub(super) struct PartialWindowFactory(pub(super) Arc<WindowFactory>);

impl OperatorFactory for PartialWindowFactory {
    fn name(&self) -> &'static str {
        "partial_window"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Stamps
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        WindowOperator::start(Arc::clone(&self.0), Phase::Partial, context)
    }

    fn explain(&self) -> Vec<String> {
        vec![
            format!("combine the slices of {}", self.0.sql),
            format!("keeps: {}, until this task's watermark passes the slice", self.0.reducer.keeps()),
        ]
    }
}
