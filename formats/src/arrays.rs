//! Arrow's layouts in which rows share values: how to reach a row's value, and how large all are once none is shared.

use std::{collections::BTreeMap, ops::Range};

use arrow::{
    array::{Array, ArrayRef, AsArray, ListLikeArray},
    datatypes::{DataType, Int16Type, Int32Type, Int64Type, RunEndIndexType},
};

/// Returns `array` as a list, whichever of the five layouts it has.
pub(crate) fn as_list(array: &dyn Array) -> Option<&dyn ListLikeArray> {
    let list: &dyn ListLikeArray = match array.data_type() {
        DataType::List(_) => array.as_list::<i32>(),
        DataType::LargeList(_) => array.as_list::<i64>(),
        DataType::ListView(_) => array.as_list_view::<i32>(),
        DataType::LargeListView(_) => array.as_list_view::<i64>(),
        DataType::FixedSizeList(..) => array.as_fixed_size_list(),
        _ => return None,
    };
    Some(list)
}

/// Returns the index of each row's value in a dictionary. The result is empty if the dictionary has no values, and so
/// only NULLs.
pub(crate) fn dictionary_keys(array: &dyn Array) -> Vec<usize> {
    let dictionary = array.as_any_dictionary();
    if dictionary.values().is_empty() { Vec::new() } else { dictionary.normalized_keys() }
}

/// The row after each run of a run-end encoded array. Runs outside a slice are empty.
pub(crate) struct RunEnds(Vec<usize>);

impl RunEnds {
    pub(crate) fn new(array: &dyn Array) -> Self {
        let ends = Self::of::<Int16Type>(array).or_else(|| Self::of::<Int32Type>(array));
        Self(ends.or_else(|| Self::of::<Int64Type>(array)).unwrap_or_default())
    }

    fn of<R: RunEndIndexType>(array: &dyn Array) -> Option<Vec<usize>>
    where
        R::Native: Into<i64>,
    {
        let ends = array.as_run_opt::<R>()?.run_ends();
        let in_slice = |end: i64| (end as usize).saturating_sub(ends.offset()).min(ends.len());
        Some(ends.values().iter().map(|&end| in_slice(end.into())).collect())
    }

    /// Returns the index of the run that contains `row`, which is also the index of the row's value.
    pub(crate) fn run_of(&self, row: usize) -> usize {
        self.0.partition_point(|&end| end <= row)
    }

    fn length(&self, run: usize) -> u64 {
        let start = if run == 0 { 0 } else { self.0[run - 1] };
        self.0[run].saturating_sub(start) as u64
    }
}

/// Estimates the size that `columns` would have if no value were shared between rows.
pub(crate) fn expanded_size(columns: &[ArrayRef]) -> u64 {
    columns.iter().map(|column| measure(column.as_ref())(0..column.len())).fold(0, u64::saturating_add)
}

/// Returns the expanded size of some rows, in a time that does not depend on their number.
type Measure<'a> = Box<dyn Fn(Range<usize>) -> u64 + 'a>;

/// Builds the measure of `array`. Every value counts as at least one byte, so that NULLs and empty texts are not free.
fn measure(array: &dyn Array) -> Measure<'_> {
    let size = measure_layout(array);
    Box::new(move |rows: Range<usize>| match rows.len() as u64 {
        0 => 0,
        count => size(rows).max(count),
    })
}

/// Builds the measure for the layout of `array`. It must not be called with an empty range.
fn measure_layout(array: &dyn Array) -> Measure<'_> {
    if let Some(list) = as_list(array) {
        let items = measure(list.values().as_ref());
        if matches!(array.data_type(), DataType::ListView(_) | DataType::LargeListView(_)) {
            return by_prefix_sums((0..array.len()).map(|row| items(list.element_range(row))));
        }
        return Box::new(move |rows: Range<usize>| {
            let all = list.element_range(rows.start).start..list.element_range(rows.end - 1).end;
            items(all).saturating_add(4 * rows.len() as u64)
        });
    }
    match array.data_type() {
        DataType::Utf8 => by_offsets(array.as_string::<i32>().value_offsets()),
        DataType::LargeUtf8 => by_offsets(array.as_string::<i64>().value_offsets()),
        DataType::Binary => by_offsets(array.as_binary::<i32>().value_offsets()),
        DataType::LargeBinary => by_offsets(array.as_binary::<i64>().value_offsets()),
        DataType::Utf8View => by_prefix_sums(array.as_string_view().lengths().map(u64::from)),
        DataType::BinaryView => by_prefix_sums(array.as_binary_view().lengths().map(u64::from)),
        DataType::FixedSizeBinary(width) => by_width(*width as u64),
        DataType::Struct(_) => {
            let fields: Vec<_> = array.as_struct().columns().iter().map(|field| measure(field.as_ref())).collect();
            Box::new(move |rows: Range<usize>| {
                fields.iter().map(|field| field(rows.clone())).fold(0, u64::saturating_add)
            })
        }
        DataType::Map(..) => {
            let offsets = array.as_map().value_offsets();
            let entries = measure(array.as_map().entries());
            Box::new(move |rows: Range<usize>| entries(offsets[rows.start] as usize..offsets[rows.end] as usize))
        }
        DataType::Dictionary(..) => {
            let keys = dictionary_keys(array);
            let values = measure(array.as_any_dictionary().values().as_ref());
            let size =
                |row: usize| keys.get(row).filter(|_| array.is_valid(row)).map_or(0, |&key| values(key..key + 1));
            by_prefix_sums((0..array.len()).map(size))
        }
        DataType::RunEndEncoded(..) => {
            let ends = RunEnds::new(array);
            let values = measure(array.as_any_ree().values().as_ref());
            let runs =
                by_prefix_sums((0..ends.0.len()).map(|run| values(run..run + 1).saturating_mul(ends.length(run))));
            Box::new(move |rows: Range<usize>| runs(ends.run_of(rows.start)..ends.run_of(rows.end - 1) + 1))
        }
        DataType::Union(fields, _) => {
            let union = array.as_union();
            let variants: BTreeMap<i8, Measure> =
                fields.iter().map(|(id, _)| (id, measure(union.child(id).as_ref()))).collect();
            by_prefix_sums((0..array.len()).map(|row| {
                let at = union.value_offset(row);
                variants.get(&union.type_id(row)).map_or(0, |variant| variant(at..at + 1))
            }))
        }
        other => by_width(other.primitive_width().unwrap_or(0) as u64),
    }
}

fn by_width<'a>(bytes: u64) -> Measure<'a> {
    Box::new(move |rows: Range<usize>| bytes.saturating_mul(rows.len() as u64))
}

fn by_offsets<O: Copy + Into<i64>>(offsets: &[O]) -> Measure<'_> {
    Box::new(move |rows: Range<usize>| {
        let (start, end): (i64, i64) = (offsets[rows.start].into(), offsets[rows.end].into());
        end.abs_diff(start) + 4 * rows.len() as u64
    })
}

fn by_prefix_sums<'a>(sizes: impl Iterator<Item = u64>) -> Measure<'a> {
    let mut before = vec![0_u128];
    let mut total = 0_u128;
    before.extend(sizes.map(|size| {
        total += u128::from(size);
        total
    }));
    Box::new(move |rows: Range<usize>| u64::try_from(before[rows.end] - before[rows.start]).unwrap_or(u64::MAX))
}
