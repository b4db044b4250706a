//! `top_failures(vault_id, model, serial_number [, k])`: the vaults with most rows, each with its disks.
//!
//! The result lists the disks, and any vault may yet overtake the others, so the state is every failure.

use std::{cmp::Reverse, sync::Arc};

use arrow::{
    array::{ArrayRef, Int64Array, ListArray, StringArray, StructArray},
    buffer::OffsetBuffer,
    datatypes::{DataType, Field, FieldRef, Fields},
};
use datafusion::{
    common::{
        ScalarValue,
        cast::{as_int64_array, as_list_array, as_string_array},
        plan_err,
    },
    error::Result,
    logical_expr::{
        Accumulator, AggregateUDFImpl, DistinctHandling, Signature, TypeSignature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
        utils::AggregateOrderSensitivity,
    },
};

use crate::arguments::{constant, refuse_distinct, state_field};

const DEFAULT_VAULTS: usize = 10;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct TopFailures {
    signature: Signature,
}

impl TopFailures {
    pub(crate) fn new() -> Self {
        use DataType::{Int64, Utf8};
        let forms = [vec![Int64, Utf8, Utf8], vec![Int64, Utf8, Utf8, Int64]];
        Self { signature: Signature::one_of(forms.map(TypeSignature::Exact).into(), Volatility::Immutable) }
    }
}

fn disk_fields() -> Fields {
    ["model", "serial_number"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec().into()
}

fn vault_fields() -> Fields {
    let numbers = ["rank", "vault_id", "failures"].map(|name| Field::new(name, DataType::Int64, true));
    let disks = Field::new("disks", DataType::new_list(DataType::Struct(disk_fields()), true), true);
    numbers.into_iter().chain([disks]).collect()
}

impl AggregateUDFImpl for TopFailures {
    fn name(&self) -> &str {
        "top_failures"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::new_list(DataType::Struct(vault_fields()), true))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let lists = [("vaults", DataType::Int64), ("models", DataType::Utf8), ("serial_numbers", DataType::Utf8)];
        Ok(lists.map(|(name, item)| state_field(&args, name, DataType::new_list(item, true))).into())
    }

    fn distinct_handling(&self) -> DistinctHandling {
        DistinctHandling::Unsupported
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        refuse_distinct(&args, self.name())?;
        let vaults = match constant(&args, 3, "the k of top_failures")? {
            None => DEFAULT_VAULTS,
            Some(ScalarValue::Int64(Some(k))) if k > 0 => usize::try_from(k).unwrap_or(usize::MAX),
            Some(_) => return plan_err!("the k of top_failures must be positive"),
        };
        Ok(Box::new(Ranking { vaults, failures: Vec::new() }))
    }
}

/// The order of the fields is the order of the result.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Failure {
    vault: i64,
    serial_number: Option<String>,
    model: Option<String>,
}

#[derive(Debug)]
struct Ranking {
    vaults: usize,
    failures: Vec<Failure>,
}

impl Accumulator for Ranking {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let models = as_string_array(&values[1])?;
        let serial_numbers = as_string_array(&values[2])?;
        for (vault, (model, serial_number)) in as_int64_array(&values[0])?.iter().zip(models.iter().zip(serial_numbers))
        {
            if let Some(vault) = vault {
                let model = model.map(String::from);
                let serial_number = serial_number.map(String::from);
                self.failures.push(Failure { vault, serial_number, model });
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let lists = states.iter().map(|state| as_list_array(state)).collect::<Result<Vec<_>>>()?;
        for row in 0..states[0].len() {
            self.update_batch(&lists.iter().map(|list| list.value(row)).collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let vaults: ArrayRef =
            Arc::new(Int64Array::from_iter_values(self.failures.iter().map(|failure| failure.vault)));
        Ok([vaults].into_iter().chain(disk_columns(self.failures.iter())).map(one_list).collect())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.failures.sort();
        let mut top: Vec<&[Failure]> = self.failures.chunk_by(|a, b| a.vault == b.vault).collect();
        top.sort_by_key(|failures| (Reverse(failures.len()), failures[0].vault));
        top.truncate(self.vaults);

        let disks = StructArray::try_new(disk_fields(), disk_columns(top.iter().copied().flatten()), None)?;
        let columns: Vec<ArrayRef> = vec![
            Arc::new(Int64Array::from_iter_values(1..=top.len() as i64)),
            Arc::new(Int64Array::from_iter_values(top.iter().map(|failures| failures[0].vault))),
            Arc::new(Int64Array::from_iter_values(top.iter().map(|failures| failures.len() as i64))),
            Arc::new(lists(Arc::new(disks), top.iter().map(|failures| failures.len()))),
        ];
        Ok(one_list(Arc::new(StructArray::try_new(vault_fields(), columns, None)?)))
    }

    fn size(&self) -> usize {
        let texts = self.failures.iter().flat_map(|failure| [&failure.model, &failure.serial_number]).flatten();
        size_of::<Self>() + self.failures.capacity() * size_of::<Failure>() + texts.map(String::len).sum::<usize>()
    }
}

fn disk_columns<'a>(failures: impl Iterator<Item = &'a Failure> + Clone) -> Vec<ArrayRef> {
    let models: Vec<_> = failures.clone().map(|failure| failure.model.as_deref()).collect();
    let serial_numbers: Vec<_> = failures.map(|failure| failure.serial_number.as_deref()).collect();
    vec![Arc::new(StringArray::from(models)), Arc::new(StringArray::from(serial_numbers))]
}

fn lists(items: ArrayRef, lengths: impl IntoIterator<Item = usize>) -> ListArray {
    let item = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    ListArray::new(item, OffsetBuffer::from_lengths(lengths), items, None)
}

fn one_list(items: ArrayRef) -> ScalarValue {
    let length = items.len();
    ScalarValue::List(Arc::new(lists(items, [length])))
}
