//! The batches that pass between operators.
//!
//! A [`Batch`] has the columns of the SQL plan, and beside them hidden columns that users never see. Every row has two
//! stamps: its order of arrival, and its partition's watermark when it arrived.
//!
//! Outside the operators, a batch is one flat `RecordBatch`, with the columns in this order:
//!
//! ```text
//! data … | keys …, event time (if timed) | window start, window end (if windowed) | arrival, watermark
//! ```
//!
//! Logs, checkpoints and a cluster's topics store the flat form, so its order must never change. The planner also
//! counts in it when it makes an expression or a routing key read a hidden column.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, UInt64Array},
    compute::{FilterBuilder, concat, concat_batches, take},
    datatypes::UInt64Type,
};

use crate::{
    arrival::DERIVED,
    error::{Error, Result},
    rows,
    time::{NO_WATERMARK, Time},
};

/// The number of stamps.
pub(crate) const STAMPS: usize = 2;
/// Added to the end of a window to make it positive, so that it can serve as an arrival.
const END_SHIFT: i64 = 1 << 62;

/// Says which hidden columns a batch has. This is fixed for each edge of a plan, and is not stored with the rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum HiddenColumns {
    /// The batch has only the stamps.
    Stamps,
    /// The batch also has the event time and this many keys, for an operator that works by time.
    Timed { keys: usize },
    /// The batch also has the bounds of each row's window.
    Windowed,
}

impl HiddenColumns {
    pub(crate) fn count(self) -> usize {
        match self {
            Self::Stamps => STAMPS,
            Self::Timed { keys } => keys + 1 + STAMPS,
            Self::Windowed => 2 + STAMPS,
        }
    }
}

/// Rows with their hidden columns. All columns have the same length.
#[derive(Debug, Clone)]
pub(crate) struct Batch {
    /// The visible columns, which are known by position alone.
    pub(crate) data: RecordBatch,
    timing: Option<Timing>,
    bounds: Option<WindowBounds>,
    arrival: ArrayRef,
    watermark: ArrayRef,
}

/// The columns that the planner computes for an operator that works by event time.
#[derive(Debug, Clone)]
struct Timing {
    keys: Vec<ArrayRef>,
    time: ArrayRef,
}

#[derive(Debug, Clone)]
struct WindowBounds {
    start: ArrayRef,
    end: ArrayRef,
}

impl Batch {
    /// Stamps results that stand for no single input row. Such rows are never late.
    pub(crate) fn derived(data: RecordBatch, arrivals: impl Iterator<Item = u64>) -> Self {
        let arrival: ArrayRef = Arc::new(UInt64Array::from_iter_values(arrivals.map(|arrival| DERIVED | arrival)));
        let watermark = rows::integer_column(vec![NO_WATERMARK; data.num_rows()]);
        Self { data, timing: None, bounds: None, arrival, watermark }
    }

    /// Stamps the results of closed windows, so that they arrive in the order of their ends.
    pub(crate) fn closed(data: RecordBatch, starts: Vec<Time>, ends: Vec<Time>) -> Self {
        let stamped = Self::derived(data, ends.iter().map(|&end| (end + END_SHIFT) as u64));
        stamped.with_bounds(rows::integer_column(starts), rows::integer_column(ends))
    }

    /// Stamps the results of one closed window.
    pub(crate) fn closed_window(data: RecordBatch, start: Time, end: Time) -> Self {
        let count = data.num_rows();
        Self::closed(data, vec![start; count], vec![end; count])
    }

    /// Reads the flat form of a batch that has the `hidden` columns.
    pub(crate) fn unflatten(flat: &RecordBatch, hidden: HiddenColumns) -> Result<Self> {
        let width = flat.num_columns().checked_sub(hidden.count());
        let width = width.ok_or_else(|| Error::internal("a batch lacks its hidden columns"))?;
        let data = flat.project(&(0..width).collect::<Vec<_>>())?;
        Ok(Self::assemble(data, hidden, &flat.columns()[width..]))
    }

    /// Returns the flat form, whose columns have no names. No values are copied.
    pub(crate) fn flatten(&self) -> Result<RecordBatch> {
        rows::extended(&self.data, self.hidden_arrays())
    }

    /// Returns the columns of the flat form, except the stamps.
    pub(crate) fn columns_without_stamps(&self) -> Vec<ArrayRef> {
        let mut columns = self.data.columns().to_vec();
        columns.extend(self.hidden_arrays());
        columns.truncate(columns.len() - STAMPS);
        columns
    }

    /// Returns the hidden columns in their flat order.
    fn hidden_arrays(&self) -> Vec<ArrayRef> {
        let mut arrays = Vec::with_capacity(self.hidden_columns().count());
        if let Some(Timing { keys, time }) = &self.timing {
            arrays.extend_from_slice(keys);
            arrays.push(Arc::clone(time));
        }
        if let Some(WindowBounds { start, end }) = &self.bounds {
            arrays.extend([Arc::clone(start), Arc::clone(end)]);
        }
        arrays.extend([Arc::clone(&self.arrival), Arc::clone(&self.watermark)]);
        arrays
    }

    /// Reverses [`Self::hidden_arrays`].
    fn assemble(data: RecordBatch, hidden: HiddenColumns, arrays: &[ArrayRef]) -> Self {
        let (others, stamps) = arrays.split_at(arrays.len() - STAMPS);
        let arrival = Arc::clone(&stamps[0]);
        let watermark = Arc::clone(&stamps[1]);
        let stamped = Self { data, timing: None, bounds: None, arrival, watermark };
        match hidden {
            HiddenColumns::Stamps => stamped,
            HiddenColumns::Timed { keys } => stamped.with_time(others[..keys].to_vec(), Arc::clone(&others[keys])),
            HiddenColumns::Windowed => stamped.with_bounds(Arc::clone(&others[0]), Arc::clone(&others[1])),
        }
    }

    pub(crate) fn hidden_columns(&self) -> HiddenColumns {
        match (&self.timing, &self.bounds) {
            (Some(timing), _) => HiddenColumns::Timed { keys: timing.keys.len() },
            (None, Some(_)) => HiddenColumns::Windowed,
            (None, None) => HiddenColumns::Stamps,
        }
    }

    pub(crate) fn num_rows(&self) -> usize {
        self.data.num_rows()
    }

    /// Estimates the memory that the batch takes.
    pub(crate) fn bytes(&self) -> usize {
        rows::bytes(&self.data) + self.hidden_arrays().iter().map(rows::column_bytes).sum::<usize>()
    }

    pub(crate) fn arrivals(&self) -> &[u64] {
        as_arrivals(&self.arrival)
    }

    pub(crate) fn watermarks(&self) -> &[Time] {
        rows::as_integers(&self.watermark)
    }

    pub(crate) fn arrival_column(&self) -> &ArrayRef {
        &self.arrival
    }

    pub(crate) fn watermark_column(&self) -> &ArrayRef {
        &self.watermark
    }

    /// Returns the arrival of the input row that `row` stands for, if there is one.
    pub(crate) fn origin(&self, row: usize) -> Option<u64> {
        Some(self.arrivals()[row]).filter(|arrival| arrival & DERIVED == 0)
    }

    /// Returns the keys of a timed batch. Any other batch has none.
    pub(crate) fn keys(&self) -> &[ArrayRef] {
        match &self.timing {
            Some(timing) => &timing.keys,
            None => &[],
        }
    }

    /// Returns the column of the event times. It is a bug of the planner if the batch is not timed.
    pub(crate) fn time_column(&self) -> Result<&ArrayRef> {
        let timing = self.timing.as_ref().ok_or_else(|| Error::internal("rows lack their event time"))?;
        Ok(&timing.time)
    }

    pub(crate) fn times(&self) -> Result<&[Time]> {
        Ok(rows::as_integers(self.time_column()?))
    }

    /// Returns the starts and the ends of the rows' windows. It is a bug of the planner if the batch is not windowed.
    pub(crate) fn bounds(&self) -> Result<(&[Time], &[Time])> {
        let bounds = self.bounds.as_ref().ok_or_else(|| Error::internal("rows lack their window"))?;
        Ok((rows::as_integers(&bounds.start), rows::as_integers(&bounds.end)))
    }

    /// Returns the column of the windows' ends. It is a bug of the planner if the batch is not windowed.
    pub(crate) fn end_column(&self) -> Result<&ArrayRef> {
        Ok(&self.bounds.as_ref().ok_or_else(|| Error::internal("rows lack their window"))?.end)
    }

    /// Replaces the visible columns, and keeps the hidden ones.
    pub(crate) fn with_data(self, columns: Vec<ArrayRef>) -> Result<Self> {
        let data = rows::batch(columns, self.num_rows())?;
        Ok(Self { data, ..self })
    }

    pub(crate) fn with_arrivals(self, arrivals: Vec<u64>) -> Self {
        Self { arrival: Arc::new(UInt64Array::from(arrivals)), ..self }
    }

    /// Drops all hidden columns but the stamps.
    pub(crate) fn with_only_stamps(self) -> Self {
        Self { timing: None, bounds: None, ..self }
    }

    /// Makes the batch a timed one, in place of what it was.
    pub(crate) fn with_time(self, keys: Vec<ArrayRef>, time: ArrayRef) -> Self {
        Self { timing: Some(Timing { keys, time }), bounds: None, ..self }
    }

    /// Makes the batch a windowed one, in place of what it was.
    pub(crate) fn with_bounds(self, start: ArrayRef, end: ArrayRef) -> Self {
        Self { timing: None, bounds: Some(WindowBounds { start, end }), ..self }
    }

    pub(crate) fn slice(&self, offset: usize, length: usize) -> Self {
        let hidden: Vec<ArrayRef> = self.hidden_arrays().iter().map(|array| array.slice(offset, length)).collect();
        Self::assemble(self.data.slice(offset, length), self.hidden_columns(), &hidden)
    }

    /// Returns a batch of `count` rows, with what `select` makes of each visible and each hidden column.
    pub(crate) fn map_columns(&self, count: usize, select: impl Fn(&ArrayRef) -> Result<ArrayRef>) -> Result<Self> {
        let data = rows::batch(self.data.columns().iter().map(&select).collect::<Result<_>>()?, count)?;
        let hidden = self.hidden_arrays().iter().map(&select).collect::<Result<Vec<_>>>()?;
        Ok(Self::assemble(data, self.hidden_columns(), &hidden))
    }

    /// Returns the rows with these indices.
    pub(crate) fn take(&self, indices: Vec<u32>) -> Result<Self> {
        let indices = UInt32Array::from(indices);
        self.map_columns(indices.len(), |column| Ok(take(column, &indices, None)?))
    }

    /// Returns the rows for which `mask` is true.
    pub(crate) fn filter(&self, mask: &BooleanArray) -> Result<Self> {
        let predicate = FilterBuilder::new(mask).optimize().build();
        let data = predicate.filter_record_batch(&self.data)?;
        let mut hidden = self.hidden_arrays();
        for array in &mut hidden {
            *array = predicate.filter(&**array)?;
        }
        Ok(Self::assemble(data, self.hidden_columns(), &hidden))
    }

    /// Concatenates `batches`, of which there must be at least one.
    pub(crate) fn concat(batches: &[Self]) -> Result<Self> {
        let first = &batches[0];
        if batches.len() == 1 {
            return Ok(first.clone());
        }
        let data = concat_batches(first.data.schema_ref(), batches.iter().map(|batch| &batch.data))?;
        let parts: Vec<Vec<ArrayRef>> = batches.iter().map(Self::hidden_arrays).collect();
        let mut hidden = Vec::new();
        for column in 0..first.hidden_columns().count() {
            let arrays: Vec<&dyn Array> = parts.iter().map(|part| part[column].as_ref()).collect();
            hidden.push(concat(&arrays)?);
        }
        Ok(Self::assemble(data, first.hidden_columns(), &hidden))
    }
}

/// Returns the end of the window whose results have this arrival.
pub(crate) fn window_end(arrival: u64) -> Time {
    (arrival & !DERIVED) as i64 - END_SHIFT
}

fn as_arrivals(column: &ArrayRef) -> &[u64] {
    column.as_primitive::<UInt64Type>().values()
}

/// Returns the rows of a pipeline's output as users see them.
pub fn without_stamps(rows: &RecordBatch) -> Result<RecordBatch> {
    Ok(rows::split_last::<STAMPS>(rows)?.0)
}

/// Returns the arrivals and the watermarks of stamped rows.
pub fn stamps(rows: &RecordBatch) -> (&[u64], &[Time]) {
    let stamps = &rows.columns()[rows.num_columns() - STAMPS..];
    (as_arrivals(&stamps[0]), rows::as_integers(&stamps[1]))
}

/// Reverses [`without_stamps`] and [`stamps`].
pub fn with_stamps(rows: &RecordBatch, arrivals: Vec<u64>, watermarks: Vec<Time>) -> Result<RecordBatch> {
    let stamps = [Arc::new(UInt64Array::from(arrivals)), rows::integer_column(watermarks)];
    Ok(RecordBatch::try_new(rows::stamped_schema(rows.schema_ref()), [rows.columns(), &stamps].concat())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns one row, in which each column holds its own position.
    fn positions() -> RecordBatch {
        let mut columns: Vec<ArrayRef> = (0..4).map(|position| rows::integer_column(vec![position])).collect();
        columns.push(Arc::new(UInt64Array::from(vec![4_u64])));
        columns.push(rows::integer_column(vec![5]));
        rows::batch(columns, 1).unwrap()
    }

    /// Stored state has this order, so no release may change it.
    #[test]
    fn hidden_columns_keep_their_places_in_the_flat_form() {
        let timed = Batch::unflatten(&positions(), HiddenColumns::Timed { keys: 1 }).unwrap();
        assert_eq!(timed.data.num_columns(), 2);
        assert_eq!(rows::as_integers(&timed.keys()[0])[0], 2);
        assert_eq!(timed.times().unwrap()[0], 3);

        let windowed = Batch::unflatten(&positions(), HiddenColumns::Windowed).unwrap();
        let (starts, ends) = windowed.bounds().unwrap();
        assert_eq!((starts[0], ends[0]), (2, 3));

        for batch in [timed, windowed] {
            assert_eq!((batch.arrivals()[0], batch.watermarks()[0]), (4, 5));
            assert_eq!(batch.flatten().unwrap(), positions());
        }
    }
}
