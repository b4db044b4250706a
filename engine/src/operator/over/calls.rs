//! How each call of an OVER is computed.

use std::{ops::Range, sync::Arc};

use arrow::datatypes::DataType;

use super::{OverFactory, Unit};
use crate::{
    aggregate::{AccumulatorKind, Call},
    function::constant_percentile,
};

pub(super) struct OverPlan {
    pub(super) factory: Arc<OverFactory>,
    /// The method of each call.
    pub(super) methods: Vec<Method>,
    /// What the accumulators compute. The columns of their input are the arguments, and then a mask for each of
    /// `distinct`.
    pub(super) aggregates: Arc<[Call]>,
    /// The index among those of each aggregate whose results come from a sweep. Its accumulators only keep summaries.
    pub(super) sweeps: Vec<(usize, Sweep)>,
    /// The indices of the other aggregates.
    pub(super) evaluated: Vec<usize>,
    pub(super) distinct: Vec<DistinctCall>,
    /// Whether a long sliding frame keeps states for its rows, rather than reading them all again for each batch.
    pub(super) keeps_suffixes: bool,
    /// Whether any row is needed after its batch.
    pub(super) keeps_rows: bool,
    /// Whether a key's summary is just the state of its last frame, and the states of all frames are cheap to read.
    pub(super) summarizes_frames: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Method {
    /// The result is that of the evaluated aggregate with this index.
    Aggregate(usize),
    /// The result is that of the sweep with this index.
    Sweep(usize),
    /// The frame has at most one row, and the result is its value in this column.
    Pick(usize),
    /// The result is the number of values that the DISTINCT call with this index has in the frame.
    CountDistinct(usize),
}

/// A way to compute all frames of a batch together, for an aggregate whose states are too large to merge for each
/// frame.
pub(super) enum Sweep {
    /// The aggregate is the exact percentile with this fraction.
    Percentile(f64),
    /// The aggregate is this one, of the distinct values in a sliding frame.
    Distinct(Arc<AccumulatorKind>),
}

impl Sweep {
    fn of(call: &Call) -> Option<Self> {
        match &call.kind {
            AccumulatorKind::Native(function) => constant_percentile(function).map(Self::Percentile),
            AccumulatorKind::Distinct { inner, .. } if !inner.has_growing_state() => {
                Some(Self::Distinct(Arc::clone(inner)))
            }
            _ => None,
        }
    }
}

/// A call with DISTINCT whose values are tracked as rows enter and leave the frame.
pub(super) struct DistinctCall {
    /// The index of the call.
    pub(super) index: usize,
    pub(super) inputs: Range<usize>,
    pub(super) types: Vec<DataType>,
    pub(super) filter: Option<usize>,
}

impl OverPlan {
    pub(super) fn new(factory: Arc<OverFactory>) -> Self {
        let frame = factory.frame;
        let mut aggregates = Vec::new();
        let mut sweeps = Vec::new();
        let mut evaluated = Vec::new();
        let mut distinct = Vec::new();
        let mut methods = Vec::new();
        for (index, call) in factory.calls.iter().enumerate() {
            let mut track = |types: &[DataType]| {
                distinct.push(DistinctCall {
                    index,
                    inputs: call.inputs.clone(),
                    types: types.into(),
                    filter: call.filter,
                });
                distinct.len() - 1
            };
            let mut aggregate = |call: Call| {
                let method = if let Some(sweep) = Sweep::of(&call) {
                    sweeps.push((aggregates.len(), sweep));
                    Method::Sweep(sweeps.len() - 1)
                } else {
                    evaluated.push(aggregates.len());
                    Method::Aggregate(evaluated.len() - 1)
                };
                aggregates.push(call);
                method
            };
            methods.push(match &call.kind {
                AccumulatorKind::FirstLast { ignores_nulls: false, .. }
                    if call.filter.is_none() && frame.unit == Unit::Rows && frame.start == Some(frame.end) =>
                {
                    Method::Pick(call.inputs.start)
                }
                // No row leaves the frame, so the plain aggregate only needs the first row of each value.
                AccumulatorKind::Distinct { inputs, inner } if frame.start.is_none() => {
                    let filter = Some(factory.arguments + track(inputs));
                    aggregate(Call { kind: AccumulatorKind::clone(inner), filter, ..call.clone() })
                }
                AccumulatorKind::Distinct { inputs, inner } if inner.is_count() => Method::CountDistinct(track(inputs)),
                _ => aggregate(call.clone()),
            });
        }
        let has_small_states = !aggregates.iter().any(|call| call.kind.has_growing_state());
        let is_running = frame.start.is_none() && frame.end == 0;
        Self {
            factory,
            methods,
            aggregates: aggregates.into(),
            sweeps,
            evaluated,
            distinct,
            keeps_suffixes: frame.start.is_some() && has_small_states,
            keeps_rows: !is_running && (frame.unit, frame.start) != (Unit::Rows, Some(0)),
            summarizes_frames: is_running && has_small_states,
        }
    }

    /// Returns the columns that order the rows for a call which only picks one, with their types. They are never read.
    pub(super) fn unread_columns(&self) -> impl Iterator<Item = (usize, &DataType)> {
        let picks =
            self.methods.iter().zip(&self.factory.calls).filter(|(method, _)| matches!(method, Method::Pick(_)));
        picks.flat_map(|(_, call)| {
            let types = if let AccumulatorKind::FirstLast { inputs, .. } = &call.kind { &inputs[..] } else { &[] };
            call.inputs.clone().zip(types).skip(1)
        })
    }
}
