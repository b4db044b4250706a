//! `percentile_cont` and `median`, interpolated in full. DataFusion's keep six digits of the weight, and cut decimals
//! off.
//!
//! DataFusion's accumulators still collect the values, so the state is theirs.

use std::{cmp::Ordering, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, Decimal256Array, Float64Array, RecordBatch, new_null_array},
    datatypes::{DataType, FieldRef, Float64Type, Schema, i256},
};
use datafusion::{
    common::ScalarValue,
    error::Result,
    functions_aggregate::{median::median_udaf, percentile_cont::percentile_cont_udaf},
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, EmitTo, GroupsAccumulator, Signature,
        function::{AccumulatorArgs, StateFieldsArgs},
    },
    physical_expr::aggregate::AggregateFunctionExpr,
};

use super::{
    decimal::{scaled, unscaled},
    kernel::strict_cast,
};

pub(super) fn functions() -> [AggregateUDF; 2] {
    [percentile_cont_udaf(), median_udaf()].map(|function| Percentile(function).into())
}

/// Returns the fraction that `call` asks for, if it is an exact percentile of numbers, ascending, and that is a
/// constant.
pub(crate) fn constant_percentile(call: &AggregateFunctionExpr) -> Option<f64> {
    call.fun().inner().downcast_ref::<Percentile>()?;
    if !call.order_bys().is_empty() || !call.field().data_type().is_numeric() {
        return None;
    }
    let Some(fraction) = call.expressions().get(1).cloned() else { return Some(0.5) };
    match fraction.evaluate(&RecordBatch::new_empty(Arc::new(Schema::empty()))).ok()? {
        ColumnarValue::Scalar(ScalarValue::Float64(fraction)) => fraction.filter(|it| (0.0..=1.0).contains(it)),
        _ => None,
    }
}

/// Returns the values between `lows` and `highs`, of which the higher have these `weights`.
pub(crate) fn interpolate(lows: &ArrayRef, highs: &ArrayRef, weights: &[f64]) -> Result<ArrayRef> {
    if lows.data_type().is_decimal() {
        let [(low, _), (high, _)] = [unscaled(lows)?, unscaled(highs)?];
        let between =
            |((low, high), &weight): ((Option<i256>, Option<i256>), _)| Some(between_decimals(low?, high?, weight));
        return scaled(low.iter().zip(&high).zip(weights).map(between).collect(), lows.data_type());
    }
    let [low, high] = [strict_cast(lows, &DataType::Float64)?, strict_cast(highs, &DataType::Float64)?];
    let pairs = low.as_primitive::<Float64Type>().iter().zip(high.as_primitive::<Float64Type>());
    let results = pairs.zip(weights).map(|((low, high), &weight)| Some(between_doubles(low?, high?, weight)));
    strict_cast(&(Arc::new(Float64Array::from_iter(results)) as ArrayRef), lows.data_type())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Percentile(Arc<AggregateUDF>);

impl AggregateUDFImpl for Percentile {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn supports_within_group_clause(&self) -> bool {
        self.0.supports_within_group_clause()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(args)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Interpolating { finalizer: Finalizer::of(&args), values: self.0.accumulator(args)? }))
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        self.0.groups_accumulator_supported(args)
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Interpolating { finalizer: Finalizer::of(&args), values: self.0.create_groups_accumulator(args)? }))
    }
}

#[derive(Debug)]
struct Finalizer {
    result: DataType,
    is_distinct: bool,
    is_descending: bool,
}

impl Finalizer {
    fn of(args: &AccumulatorArgs) -> Self {
        let is_descending = args.order_bys.first().is_some_and(|sort| sort.options.descending);
        Self { result: args.return_type().clone(), is_distinct: args.is_distinct, is_descending }
    }

    /// Computes the result of each group from `state`, which holds a list of the group's values and its percentile.
    fn results(&self, state: &[ArrayRef]) -> Result<ArrayRef> {
        let (Some(lists), Some(percentiles)) = (state[0].as_list_opt::<i32>(), state.get(1)) else {
            return Ok(new_null_array(&self.result, state[0].len()));
        };
        let ranges = lists.offsets().array_windows().map(|&[start, end]| start as usize..end as usize);
        let ascending = |percentile: f64| if self.is_descending { 1.0 - percentile } else { percentile };
        let groups = ranges.zip(percentiles.as_primitive::<Float64Type>().iter().map(|given| given.map(ascending)));
        if self.result.is_decimal() {
            let mut values = unscaled(lists.values())?.0.values().to_vec();
            let results = groups.map(|(rows, percentile)| {
                let (low, high, weight) = neighbours(&mut values[rows], percentile?, i256::cmp)?;
                Some(between_decimals(low, high, weight))
            });
            return scaled(Decimal256Array::from_iter(results.collect::<Vec<_>>()), &self.result);
        }
        let doubles = strict_cast(lists.values(), &DataType::Float64)?;
        let mut values = doubles.as_primitive::<Float64Type>().values().to_vec();
        let results = groups.map(|(rows, percentile)| {
            let (low, high, weight) = neighbours(&mut values[rows], percentile?, f64::total_cmp)?;
            Some(between_doubles(low, high, weight))
        });
        strict_cast(&(Arc::new(Float64Array::from_iter(results)) as ArrayRef), &self.result)
    }
}

/// Returns the two `values` on either side of `percentile`, and the weight of the higher one.
fn neighbours<T: Copy>(values: &mut [T], percentile: f64, order: fn(&T, &T) -> Ordering) -> Option<(T, T, f64)> {
    let position = percentile * values.len().checked_sub(1)? as f64;
    let (_, &mut low, above) = values.select_nth_unstable_by(position as usize, order);
    let high = above.iter().copied().min_by(order).filter(|_| position.fract() > 0.0);
    Some((low, high.unwrap_or(low), position.fract()))
}

fn between_doubles(low: f64, high: f64, weight: f64) -> f64 {
    match high - low {
        _ if low == high => low,
        distance if distance.is_finite() => low + distance * weight,
        _ => low * (1.0 - weight) + high * weight,
    }
}

fn between_decimals(low: i256, high: i256, weight: f64) -> i256 {
    // A DOUBLE has no more digits than this, and the rounding makes a weight such as 0.97 exact again.
    const WHOLE: i128 = 10_i128.pow(15);
    let whole = i256::from_i128(WHOLE);
    let weight = i256::from_i128((weight * WHOLE as f64).round() as i128);
    let distance = high - low;
    let rest = distance % whole * weight;
    let (floor, fraction) = (low + distance / whole * weight + rest / whole, rest % whole);
    let is_half_away_from_zero = fraction + fraction == whole && !floor.is_negative();
    if fraction + fraction > whole || is_half_away_from_zero { floor + i256::ONE } else { floor }
}

#[derive(Debug)]
struct Interpolating<A> {
    values: A,
    finalizer: Finalizer,
}

impl Accumulator for Interpolating<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.values.merge_batch(states)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.retract_batch(values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.values.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let state = self.values.state()?.iter().map(ScalarValue::to_array).collect::<Result<Vec<_>>>()?;
        // Reading the state empties the accumulator, except with DISTINCT. A window frame still needs the values, so
        // they are merged back.
        if !self.finalizer.is_distinct {
            self.values.merge_batch(&state)?;
        }
        ScalarValue::try_from_array(&self.finalizer.results(&state)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.values.state()
    }

    fn size(&self) -> usize {
        self.values.size()
    }
}

impl GroupsAccumulator for Interpolating<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.values.update_batch(values, groups, filter, total)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.values.merge_batch(states, groups, total)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        self.finalizer.results(&self.values.state(emit)?)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        self.values.state(emit)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.values.convert_to_state(values, filter)
    }

    fn size(&self) -> usize {
        self.values.size()
    }
}
