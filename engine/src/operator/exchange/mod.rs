//! The operators that are added where a plan is cut into fragments, and the partitioning of rows among tasks.

mod ordered_merge;
mod partition;

use std::sync::Arc;

pub(crate) use ordered_merge::OrderedMergeFactory;
pub(crate) use partition::hash_partition;

use super::{Operator, OperatorFactory, Output, dropped::drop_late_rows};
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    state::StateContext,
};

/// The stateless operators around an exchange. Each is its own factory.
#[derive(Clone, Copy)]
pub(crate) enum ExchangeOperator {
    /// Drops late rows that the operator behind the exchange would drop anyway. Only the task that read a row still
    /// knows its line in the input, which the report of a dropped row should name.
    OnTime,
    /// Sends rows to the exchange with this index.
    Send { exchange: usize, is_keyed: bool },
    /// The root of a fragment. Its watermark is the least of all the fragment's branches.
    Branches,
}

impl OperatorFactory for ExchangeOperator {
    fn name(&self) -> &'static str {
        match self {
            Self::OnTime => "on_time",
            Self::Send { .. } => "send",
            Self::Branches => "branches",
        }
    }

    fn start(self: Arc<Self>, _: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(*self))
    }

    fn explain(&self) -> Vec<String> {
        match *self {
            Self::Send { is_keyed, .. } => vec![if is_keyed { "send by key" } else { "send to one task" }.into()],
            Self::OnTime | Self::Branches => Vec::new(),
        }
    }

    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns {
        input
    }
}

impl Operator for ExchangeOperator {
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        match *self {
            Self::OnTime => {
                let on_time = drop_late_rows(&input, out)?;
                out.rows(on_time)
            }
            Self::Send { exchange, .. } => out.send(exchange, input),
            Self::Branches => out.rows(input),
        }
    }
}
