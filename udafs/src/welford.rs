//! `welford_stddev` and `welford_stddev_pop`: three numbers a group, stable when the values are large and close.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, BooleanArray, Float64Array, UInt64Array},
    datatypes::{DataType, FieldRef},
};
use datafusion::{
    common::cast::{as_float64_array, as_uint64_array},
    error::Result,
    logical_expr::{
        Accumulator, AggregateUDFImpl, DistinctHandling, EmitTo, GroupSelection, GroupsAccumulator, Signature,
        Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
        utils::AggregateOrderSensitivity,
    },
};

use crate::{
    arguments::{for_each_value, refuse_distinct, state_field},
    single_group::{SingleGroup, state_per_row},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Estimate {
    Sample,
    Population,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stddev {
    estimate: Estimate,
    signature: Signature,
}

impl Stddev {
    pub(crate) fn new(estimate: Estimate) -> Self {
        Self { estimate, signature: Signature::exact(vec![DataType::Float64], Volatility::Immutable) }
    }

    fn groups(&self, args: &AccumulatorArgs, count: usize) -> Result<Deviations> {
        refuse_distinct(args, self.name())?;
        Ok(Deviations { estimate: self.estimate, groups: vec![Moments::default(); count] })
    }
}

impl AggregateUDFImpl for Stddev {
    fn name(&self) -> &str {
        match self.estimate {
            Estimate::Sample => "welford_stddev",
            Estimate::Population => "welford_stddev_pop",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let fields = [("count", DataType::UInt64), ("mean", DataType::Float64), ("m2", DataType::Float64)];
        Ok(fields.map(|(name, data_type)| state_field(&args, name, data_type)).into())
    }

    fn distinct_handling(&self) -> DistinctHandling {
        DistinctHandling::Unsupported
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(SingleGroup::boxed(self.groups(&args, 1)?))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups(&args, 0)?))
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Moments {
    count: u64,
    mean: f64,
    /// The sum of squared distances from the mean.
    m2: f64,
}

impl Moments {
    /// Adds `value` by Welford's algorithm.
    fn add(&mut self, value: f64) {
        self.count += 1;
        let delta = value - self.mean;
        self.mean += delta / self.count as f64;
        self.m2 += delta * (value - self.mean);
    }

    /// Merges `other` by Chan's parallel algorithm.
    fn merge(&mut self, other: Self) {
        if self.count == 0 {
            *self = other;
        } else if other.count > 0 {
            let share = other.count as f64 / (self.count + other.count) as f64;
            let delta = other.mean - self.mean;
            self.mean += delta * share;
            self.m2 += other.m2 + delta * delta * self.count as f64 * share;
            self.count += other.count;
        }
    }

    fn deviation(self, estimate: Estimate) -> Option<f64> {
        let freedom = self.count.saturating_sub(u64::from(estimate == Estimate::Sample));
        (freedom > 0).then(|| (self.m2 / freedom as f64).sqrt())
    }
}

#[derive(Debug)]
struct Deviations {
    estimate: Estimate,
    groups: Vec<Moments>,
}

impl Deviations {
    fn selected(&self, selection: GroupSelection) -> Vec<Moments> {
        selection.iter().map(|group| self.groups[group]).collect()
    }

    fn values(&self, groups: &[Moments]) -> ArrayRef {
        Arc::new(groups.iter().map(|moments| moments.deviation(self.estimate)).collect::<Float64Array>())
    }
}

fn states(groups: &[Moments]) -> Vec<ArrayRef> {
    vec![
        Arc::new(UInt64Array::from_iter_values(groups.iter().map(|moments| moments.count))),
        Arc::new(Float64Array::from_iter_values(groups.iter().map(|moments| moments.mean))),
        Arc::new(Float64Array::from_iter_values(groups.iter().map(|moments| moments.m2))),
    ]
}

impl GroupsAccumulator for Deviations {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.groups.resize(total, Moments::default());
        for_each_value(&values[0], groups, filter, |group, value| self.groups[group].add(value))
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.groups.resize(total, Moments::default());
        let counts = as_uint64_array(&states[0])?;
        let means = as_float64_array(&states[1])?;
        let m2s = as_float64_array(&states[2])?;
        for (row, &group) in groups.iter().enumerate() {
            self.groups[group].merge(Moments { count: counts.value(row), mean: means.value(row), m2: m2s.value(row) });
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let groups = emit.take_needed(&mut self.groups);
        Ok(self.values(&groups))
    }

    fn evaluate_preserving(&mut self, selection: GroupSelection) -> Result<ArrayRef> {
        Ok(self.values(&self.selected(selection)))
    }

    fn supports_evaluate_preserving(&self) -> bool {
        true
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(states(&emit.take_needed(&mut self.groups)))
    }

    fn state_preserving(&mut self, selection: GroupSelection) -> Result<Vec<ArrayRef>> {
        Ok(states(&self.selected(selection)))
    }

    fn supports_state_preserving(&self) -> bool {
        true
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        state_per_row(Self { estimate: self.estimate, groups: Vec::new() }, values, filter)
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<Moments>()
    }
}
