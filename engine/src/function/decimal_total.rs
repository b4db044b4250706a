//! `sum` and `avg` of decimals, from a total that cannot wrap round. The average is rounded.
//!
//! An aggregate that fails makes its whole window fail. So a result that does not fit is emitted as a value with more
//! digits than its type has, on which [`narrowed`](super::narrowed) then fails for that group alone.

use std::{collections::BTreeSet, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, Decimal256Array, Int64Array, UInt64Array},
    datatypes::{DataType, Decimal256Type, Field, FieldRef, Int64Type, UInt64Type, i256},
};
use datafusion::{
    common::{ScalarValue, utils::SingleRowListArrayBuilder},
    error::Result,
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
        utils::AggregateOrderSensitivity,
    },
};

use super::decimal::{Digits, divide_rounding, power_of_ten, unscaled};

/// The type in which a state holds unscaled values.
const UNSCALED: DataType = DataType::Decimal256(76, 0);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct DecimalTotal {
    /// How many more places an average has than its input values. `None` for a sum.
    average_places: Option<i16>,
    result: DataType,
    signature: Signature,
}

impl DecimalTotal {
    pub(crate) fn sum(result: DataType) -> AggregateUDF {
        Self { average_places: None, result, signature: Signature::any(1, Volatility::Immutable) }.into()
    }

    pub(crate) fn average(values: Digits, result: DataType) -> AggregateUDF {
        let average_places = Digits::of(&result).map(|digits| digits.places - values.places);
        Self { average_places, result, signature: Signature::any(1, Volatility::Immutable) }.into()
    }

    fn value(&self, Total { low, carry, count }: Total) -> Option<i256> {
        match self.average_places {
            _ if carry != 0 => None,
            None => Some(low),
            Some(places) => {
                // Dividing first keeps a large total from overflowing when it is scaled.
                let count = i256::from_i128(count.into());
                let shift = power_of_ten(places)?;
                let fraction = divide_rounding((low % count).checked_mul(shift)?, count)?;
                (low / count).checked_mul(shift)?.checked_add(fraction)
            }
        }
    }

    fn results(&self, totals: &[Total]) -> ArrayRef {
        let values = totals.iter().map(|&total| (total.count > 0).then(|| self.value(total).unwrap_or(i256::MAX)));
        if let DataType::Decimal256(..) = self.result {
            return Arc::new(Decimal256Array::from_iter(values).with_data_type(self.result.clone()));
        }
        let values = values.map(|value| Some(value?.to_i128().unwrap_or(i128::MAX)));
        Arc::new(Decimal128Array::from_iter(values).with_data_type(self.result.clone()))
    }
}

impl AggregateUDFImpl for DecimalTotal {
    fn name(&self) -> &str {
        if self.average_places.is_some() { "avg" } else { "sum" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |part: &str, data_type| Arc::new(Field::new(format!("{}[{part}]", args.name), data_type, true));
        Ok(if args.is_distinct {
            vec![field("values", DataType::new_list(UNSCALED, true))]
        } else {
            vec![field("low", UNSCALED), field("carry", DataType::Int64), field("count", DataType::UInt64)]
        })
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(if args.is_distinct {
            Box::new(DistinctValues { function: self.clone(), values: BTreeSet::new() })
        } else {
            Box::new(Totals { function: self.clone(), groups: vec![Total::default()] })
        })
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Totals { function: self.clone(), groups: Vec::new() }))
    }
}

/// The sum of `count` values is `low + carry * 2^256`.
#[derive(Debug, Clone, Copy, Default)]
struct Total {
    low: i256,
    carry: i64,
    count: u64,
}

impl Total {
    fn of(value: i256) -> Self {
        Self { low: value, carry: 0, count: 1 }
    }

    fn add(&mut self, other: Self) {
        if self.low.checked_add(other.low).is_none() {
            self.carry += if other.low.is_negative() { -1 } else { 1 };
        }
        self.low = self.low.wrapping_add(other.low);
        self.carry += other.carry;
        self.count += other.count;
    }
}

fn states(totals: &[Total]) -> Vec<ArrayRef> {
    vec![
        Arc::new(Decimal256Array::from_iter_values(totals.iter().map(|total| total.low)).with_data_type(UNSCALED)),
        Arc::new(Int64Array::from_iter_values(totals.iter().map(|total| total.carry))),
        Arc::new(UInt64Array::from_iter_values(totals.iter().map(|total| total.count))),
    ]
}

#[derive(Debug)]
struct Totals {
    function: DecimalTotal,
    groups: Vec<Total>,
}

impl GroupsAccumulator for Totals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.groups.resize(total, Total::default());
        for (row, (value, &group)) in unscaled(&values[0])?.0.iter().zip(groups).enumerate() {
            if let Some(value) = value
                && filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row))
            {
                self.groups[group].add(Total::of(value));
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.groups.resize(total, Total::default());
        let lows = states[0].as_primitive::<Decimal256Type>().values();
        let carries = states[1].as_primitive::<Int64Type>().values();
        let counts = states[2].as_primitive::<UInt64Type>().values();
        for (row, &group) in groups.iter().enumerate() {
            self.groups[group].add(Total { low: lows[row], carry: carries[row], count: counts[row] });
        }
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(self.function.results(&emit.take_needed(&mut self.groups)))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(states(&emit.take_needed(&mut self.groups)))
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let rows: Vec<usize> = (0..values[0].len()).collect();
        let mut totals = Self { function: self.function.clone(), groups: Vec::new() };
        GroupsAccumulator::update_batch(&mut totals, values, &rows, filter, rows.len())?;
        Ok(states(&totals.groups))
    }

    fn size(&self) -> usize {
        self.groups.capacity() * size_of::<Total>()
    }
}

/// Without GROUP BY, there is one group.
impl Accumulator for Totals {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::update_batch(self, values, &vec![0; values[0].len()], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::merge_batch(self, states, &vec![0; states[0].len()], 1)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.function.results(&self.groups), 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        states(&self.groups).iter().map(|column| ScalarValue::try_from_array(column, 0)).collect()
    }

    fn size(&self) -> usize {
        GroupsAccumulator::size(self)
    }
}

#[derive(Debug)]
struct DistinctValues {
    function: DecimalTotal,
    values: BTreeSet<i256>,
}

impl Accumulator for DistinctValues {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.extend(unscaled(&values[0])?.0.iter().flatten());
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let mut total = Total::default();
        for &value in &self.values {
            total.add(Total::of(value));
        }
        ScalarValue::try_from_array(&self.function.results(&[total]), 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let values = Decimal256Array::from_iter_values(self.values.iter().copied()).with_data_type(UNSCALED);
        Ok(vec![SingleRowListArrayBuilder::new(Arc::new(values)).build_list_scalar()])
    }

    fn size(&self) -> usize {
        self.values.len() * size_of::<i256>()
    }
}
