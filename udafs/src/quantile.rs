//! `tdigest_quantile(x, q [, compression])`: a quantile in memory that does not grow with the rows.

use std::{ops::RangeInclusive, sync::Arc};

use arrow::{
    array::{ArrayRef, BooleanArray, Float64Builder, ListBuilder, StructArray},
    datatypes::{DataType, Field, FieldRef, Fields},
};
use datafusion::{
    common::{
        ScalarValue,
        cast::{as_float64_array, as_list_array},
        plan_err,
    },
    error::Result,
    logical_expr::{
        Accumulator, AggregateUDFImpl, DistinctHandling, EmitTo, GroupSelection, GroupsAccumulator, Signature,
        TypeSignature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
        utils::AggregateOrderSensitivity,
    },
};

use crate::{
    arguments::{constant, for_each_value, refuse_distinct, state_field},
    single_group::{SingleGroup, state_per_row},
    sketch::Sketch,
};

/// At 100, the `tdigest` crate misses 1% of rank on clustered values such as power-on hours.
const DEFAULT_COMPRESSION: usize = 500;
const COMPRESSIONS: RangeInclusive<i64> = 10..=100_000;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Quantile {
    signature: Signature,
    /// The bits of the quantiles that replace the argument, if the result is a struct of several.
    several: Option<Vec<u64>>,
}

impl Quantile {
    pub(crate) fn new() -> Self {
        use DataType::{Float64, Int64};
        let forms = [vec![Float64, Float64], vec![Float64, Float64, Int64]];
        Self {
            signature: Signature::one_of(forms.map(TypeSignature::Exact).into(), Volatility::Immutable),
            several: None,
        }
    }

    pub(crate) fn several(quantiles: Vec<f64>) -> Self {
        Self { several: Some(quantiles.into_iter().map(f64::to_bits).collect()), ..Self::new() }
    }

    fn groups(&self, args: &AccumulatorArgs, count: usize) -> Result<Sketches> {
        refuse_distinct(args, self.name())?;
        let quantile = match constant(args, 1, "the quantile of tdigest_quantile")? {
            Some(ScalarValue::Float64(Some(quantile))) if (0.0..=1.0).contains(&quantile) => quantile,
            _ => return plan_err!("the quantile of tdigest_quantile must be from 0 to 1, such as 0.5 for the median"),
        };
        let compression = match constant(args, 2, "the compression of tdigest_quantile")? {
            None => DEFAULT_COMPRESSION,
            Some(ScalarValue::Int64(Some(compression))) if COMPRESSIONS.contains(&compression) => compression as usize,
            Some(_) => {
                let (least, most) = COMPRESSIONS.into_inner();
                return plan_err!("the compression of tdigest_quantile must be from {least} to {most}");
            }
        };
        let several = self.several.as_ref().map(|bits| bits.iter().copied().map(f64::from_bits).collect());
        Ok(Sketches { quantile, several, compression, groups: vec![Sketch::default(); count] })
    }
}

impl AggregateUDFImpl for Quantile {
    fn name(&self) -> &str {
        "tdigest_quantile"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.several.as_ref().map_or(DataType::Float64, |several| DataType::Struct(fields(several.len()))))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let list = |name| state_field(&args, name, DataType::new_list(DataType::Float64, true));
        let number = |name| state_field(&args, name, DataType::Float64);
        Ok(vec![list("means"), list("weights"), number("min"), number("max")])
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

#[derive(Debug)]
struct Sketches {
    quantile: f64,
    several: Option<Vec<f64>>,
    compression: usize,
    groups: Vec<Sketch>,
}

impl Sketches {
    fn values<'a>(&self, sketches: impl Iterator<Item = &'a Sketch>) -> ArrayRef {
        let quantiles = self.several.as_deref().unwrap_or(std::slice::from_ref(&self.quantile));
        let mut columns = Vec::from_iter(quantiles.iter().map(|_| Float64Builder::new()));
        for sketch in sketches {
            let ranked = sketch.ranked(self.compression);
            for (column, &quantile) in columns.iter_mut().zip(quantiles) {
                column.append_option(ranked.quantile(quantile));
            }
        }
        let mut columns = Vec::from_iter(columns.iter_mut().map(|column| Arc::new(column.finish()) as ArrayRef));
        match self.several {
            Some(_) => Arc::new(StructArray::new(fields(columns.len()), columns, None)),
            None => columns.remove(0),
        }
    }
}

fn fields(count: usize) -> Fields {
    (0..count).map(|index| Field::new(index.to_string(), DataType::Float64, true)).collect()
}

fn states<'a>(sketches: impl Iterator<Item = &'a Sketch>) -> Vec<ArrayRef> {
    let mut means = ListBuilder::new(Float64Builder::new());
    let mut weights = ListBuilder::new(Float64Builder::new());
    let mut mins = Float64Builder::new();
    let mut maxes = Float64Builder::new();
    for sketch in sketches {
        means.append_value(sketch.parts().map(|(mean, _)| Some(mean)));
        weights.append_value(sketch.parts().map(|(_, weight)| Some(weight)));
        mins.append_value(sketch.extremes().0);
        maxes.append_value(sketch.extremes().1);
    }
    vec![Arc::new(means.finish()), Arc::new(weights.finish()), Arc::new(mins.finish()), Arc::new(maxes.finish())]
}

impl GroupsAccumulator for Sketches {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.groups.resize_with(total, Sketch::default);
        for_each_value(&values[0], groups, filter, |group, value| self.groups[group].add(value, 1.0, self.compression))
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.groups.resize_with(total, Sketch::default);
        let means = as_list_array(&states[0])?;
        let weights = as_list_array(&states[1])?;
        let mins = as_float64_array(&states[2])?;
        let maxes = as_float64_array(&states[3])?;
        for (row, &group) in groups.iter().enumerate() {
            let sketch = &mut self.groups[group];
            sketch.widen((mins.value(row), maxes.value(row)));
            let means = means.value(row);
            let weights = weights.value(row);
            for (&mean, &weight) in as_float64_array(&means)?.values().iter().zip(as_float64_array(&weights)?.values())
            {
                sketch.add(mean, weight, self.compression);
            }
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let sketches = emit.take_needed(&mut self.groups);
        Ok(self.values(sketches.iter()))
    }

    fn evaluate_preserving(&mut self, selection: GroupSelection) -> Result<ArrayRef> {
        Ok(self.values(selection.iter().map(|group| &self.groups[group])))
    }

    fn supports_evaluate_preserving(&self) -> bool {
        true
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(states(emit.take_needed(&mut self.groups).iter()))
    }

    fn state_preserving(&mut self, selection: GroupSelection) -> Result<Vec<ArrayRef>> {
        Ok(states(selection.iter().map(|group| &self.groups[group])))
    }

    fn supports_state_preserving(&self) -> bool {
        true
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        state_per_row(Self { groups: Vec::new(), several: None, ..*self }, values, filter)
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<Sketch>() + self.groups.iter().map(Sketch::heap_bytes).sum::<usize>()
    }
}
