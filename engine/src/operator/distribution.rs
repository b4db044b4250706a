//! What an operator requires of the way in which its input is distributed among tasks.

use std::sync::Arc;

use arrow::datatypes::DataType;

use super::OperatorFactory;

pub(crate) enum RequiredDistribution {
    /// Any distribution will do, so the operator runs in each task of its only input.
    Any,
    Repartition(Repartition),
}

/// Says which rows must reach the same task. By default, all of them must.
#[derive(Default)]
pub(crate) struct Repartition {
    /// The keys of each input. Rows that differ in any key can go to different tasks.
    pub(crate) keys: Vec<Vec<KeyColumn>>,
    /// An operator that a cluster runs on each input before the exchange.
    pub(crate) before: Option<Arc<dyn OperatorFactory>>,
    /// The operator that takes this one's place when its input has been through `before`.
    pub(crate) instead: Option<Arc<dyn OperatorFactory>>,
    /// Whether the operator emits the results of windows, in the order of their ends.
    pub(crate) emits_windows: bool,
}

impl Repartition {
    /// Returns the columns by which the rows of `input` are routed. Without any, all rows go to one task.
    pub(crate) fn routing_keys(&self, input: usize) -> Vec<usize> {
        let Some(keys) = self.keys.get(input) else { return Vec::new() };
        keys.iter().filter(|key| key.is_routable()).map(|key| key.index).collect()
    }
}

/// A column by which rows may be partitioned.
#[derive(Clone)]
pub(crate) struct KeyColumn {
    /// The position of the column in the flat form of a batch.
    pub(crate) index: usize,
    pub(crate) data_type: DataType,
}

impl KeyColumn {
    /// Returns consecutive columns of these types, from `first` on.
    pub(crate) fn consecutive(first: usize, types: &[DataType]) -> Vec<Self> {
        (first..).zip(types).map(|(index, data_type)| Self { index, data_type: data_type.clone() }).collect()
    }

    /// A cluster's stored state lies where its rows were routed, so this list of types must never change.
    fn is_routable(&self) -> bool {
        use DataType::*;
        matches!(self.data_type, Boolean | Utf8 | LargeUtf8 | Utf8View | Date32 | Timestamp(..) | Decimal128(..))
            || self.data_type.is_integer()
    }
}
