//! A column whose values can be overwritten one by one, which Arrow's arrays do not allow.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayData, ArrayRef, AsArray, BinaryArray, BooleanArray, StringArray, make_array, new_null_array},
    buffer::{BooleanBuffer, Buffer, NullBuffer},
    compute::cast,
    datatypes::DataType,
    row::{RowConverter, SortField},
};

use super::{
    cells::Cells,
    hash::{NULL_WORD, mix},
    prefetch,
};
use crate::Result;

/// The values of one column, by slot. Reading a slot past the end gives NULL.
pub(super) struct Column {
    data_type: DataType,
    values: Values,
}

enum Values {
    /// Booleans, and numbers and times of at most 64 bits.
    Words(Words),
    /// The bytes of texts, and Arrow's row format for all other types.
    Cells(Cells),
}

#[derive(Default)]
struct Words {
    /// The word of a NULL is 0, so that equal values have equal words.
    words: Vec<u64>,
    /// The flags end after the last NULL, so a column without NULLs has none.
    nulls: Vec<bool>,
}

impl Words {
    fn is_null(&self, slot: usize) -> bool {
        self.nulls.get(slot) == Some(&true)
    }

    fn assign(&mut self, slots: &[u32], from: &Self, rows: &[u32], len: usize) {
        self.words.resize(len.max(self.words.len()), 0);
        for (&slot, &row) in slots.iter().zip(rows) {
            self.words[slot as usize] = from.words[row as usize];
        }
        if !self.nulls.is_empty() || !from.nulls.is_empty() {
            self.nulls.resize(self.words.len(), false);
            for (&slot, &row) in slots.iter().zip(rows) {
                self.nulls[slot as usize] = from.is_null(row as usize);
            }
        }
    }

    fn gather(&self, slots: &[u32], data_type: &DataType) -> Result<ArrayRef> {
        let is_valid = |&slot: &u32| (slot as usize) < self.words.len() && !self.is_null(slot as usize);
        let may_have_nulls = !self.nulls.is_empty() || slots.iter().max().is_some_and(|slot| !is_valid(slot));
        let nulls = may_have_nulls.then(|| NullBuffer::from_iter(slots.iter().map(is_valid)));
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        let words = slots.iter().map(|&slot| self.words.get(slot as usize).copied().unwrap_or(0));
        let values = match data_type.primitive_width() {
            _ if data_type.is_null() => return Ok(new_null_array(data_type, slots.len())),
            None => return Ok(Arc::new(BooleanArray::new(BooleanBuffer::from_iter(words.map(|it| it != 0)), nulls))),
            Some(1) => Buffer::from_vec(Vec::from_iter(words.map(|word| word as u8))),
            Some(2) => Buffer::from_vec(Vec::from_iter(words.map(|word| word as u16))),
            Some(4) => Buffer::from_vec(Vec::from_iter(words.map(|word| word as u32))),
            Some(_) => Buffer::from_vec(Vec::from_iter(words)),
        };
        Ok(make_array(ArrayData::builder(data_type.clone()).len(slots.len()).nulls(nulls).add_buffer(values).build()?))
    }
}

/// Returns the word of each value, if their type has words.
fn words_of(array: &dyn Array) -> Option<Words> {
    let count = array.len();
    let mut words: Vec<u64> = match (array.data_type(), array.data_type().primitive_width()) {
        (DataType::Null, _) => vec![0; count],
        (DataType::Boolean, _) => array.as_boolean().values().iter().map(u64::from).collect(),
        (_, Some(1)) => array.to_data().buffer::<u8>(0)[..count].iter().map(|&it| it.into()).collect(),
        (_, Some(2)) => array.to_data().buffer::<u16>(0)[..count].iter().map(|&it| it.into()).collect(),
        (_, Some(4)) => array.to_data().buffer::<u32>(0)[..count].iter().map(|&it| it.into()).collect(),
        // This interval is a pair of 32-bit numbers, so its buffer need not be aligned for words.
        (DataType::Interval(_), Some(8)) => return None,
        (_, Some(8)) => array.to_data().buffer::<u64>(0)[..count].to_vec(),
        _ => return None,
    };
    let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    let nulls = Vec::from_iter(nulls.iter().flatten().map(|is_valid| !is_valid));
    for (word, _) in words.iter_mut().zip(&nulls).filter(|(_, is_null)| **is_null) {
        *word = 0;
    }
    Some(Words { words, nulls })
}

fn row_converter(data_type: &DataType) -> Result<RowConverter> {
    Ok(RowConverter::new(vec![SortField::new(data_type.clone())])?)
}

impl Column {
    /// Returns a column that has the values of `array` in its first slots.
    pub(super) fn of(array: &ArrayRef) -> Result<Self> {
        let bytes = |array: &BinaryArray| Cells::of(array.value_offsets(), array.value_data(), array.nulls());
        let values = match array.data_type() {
            _ if let Some(words) = words_of(array) => Values::Words(words),
            DataType::Utf8 => Values::Cells(bytes(&array.as_string::<i32>().clone().into())),
            other => {
                let rows = row_converter(other)?.convert_columns(std::slice::from_ref(array))?;
                Values::Cells(bytes(&rows.try_into_binary()?))
            }
        };
        Ok(Self { data_type: array.data_type().clone(), values })
    }

    pub(super) fn data_type(&self) -> &DataType {
        &self.data_type
    }

    pub(super) fn bytes(&self) -> usize {
        match &self.values {
            Values::Words(Words { words, nulls }) => size_of::<u64>() * words.capacity() + nulls.capacity(),
            Values::Cells(cells) => cells.bytes(),
        }
    }

    /// Copies the `rows` of a column of the same type to `slots`, which are all below `len`.
    pub(super) fn assign(&mut self, slots: &[u32], from: &Self, rows: &[u32], len: usize) {
        self.prefetch(slots);
        match (&mut self.values, &from.values) {
            (Values::Words(own), Values::Words(from)) => own.assign(slots, from, rows, len),
            (Values::Cells(own), Values::Cells(from)) => own.assign(slots, from, rows, len),
            _ => unreachable!("a column of {} was given {}", self.data_type, from.data_type),
        }
    }

    pub(super) fn prefetch(&self, slots: &[u32]) {
        match &self.values {
            Values::Words(own) => prefetch(&own.words, slots.iter().copied()),
            Values::Cells(cells) => cells.prefetch(slots),
        }
    }

    /// Frees what the values in `slots` take beyond the slots themselves.
    pub(super) fn release(&mut self, slots: &[u32]) {
        if let Values::Cells(cells) = &mut self.values
            && cells.has_long_strings()
        {
            slots.iter().for_each(|&slot| cells.release(slot as usize));
        }
    }

    pub(super) fn gather(&self, slots: &[u32]) -> Result<ArrayRef> {
        let bytes = match &self.values {
            Values::Words(words) => return words.gather(slots, &self.data_type),
            Values::Cells(cells) => cells.gather(slots)?,
        };
        if self.data_type == DataType::Utf8 {
            return Ok(Arc::new(StringArray::try_from_binary(bytes)?));
        }
        let converter = row_converter(&self.data_type)?;
        let null = converter.convert_columns(&[new_null_array(&self.data_type, 1)])?;
        let parser = converter.parser();
        let arrays =
            converter.convert_rows(bytes.iter().map(|row| row.map_or(null.row(0), |row| parser.parse(row))))?;
        // The row format gives a dictionary back as its values.
        Ok(cast(&arrays[0], &self.data_type)?)
    }

    /// Mixes the value in each slot, from `first` on, into one of `hashes`.
    pub(super) fn hash(&self, first: usize, hashes: &mut [u64]) {
        match &self.values {
            Values::Words(own) if own.nulls.is_empty() => {
                for (hash, &word) in hashes.iter_mut().zip(&own.words[first..]) {
                    *hash = mix(*hash, word);
                }
            }
            Values::Words(own) => {
                for (hash, slot) in hashes.iter_mut().zip(first..) {
                    *hash = mix(*hash, if own.is_null(slot) { NULL_WORD } else { own.words[slot] });
                }
            }
            Values::Cells(cells) => cells.hash(first, hashes),
        }
    }

    /// Compares the value in each of `slots` with a row of `other`, from `first` on. Sets the flag of each that differs.
    pub(super) fn mark_unequal(&self, slots: &[u32], other: &Self, first: usize, differs: &mut [bool]) {
        match (&self.values, &other.values) {
            (Values::Words(own), Values::Words(other)) => {
                for ((differs, &slot), &word) in differs.iter_mut().zip(slots).zip(&other.words[first..]) {
                    *differs |= own.words[slot as usize] != word;
                }
                if !own.nulls.is_empty() || !other.nulls.is_empty() {
                    for ((differs, &slot), row) in differs.iter_mut().zip(slots).zip(first..) {
                        *differs |= own.is_null(slot as usize) != other.is_null(row);
                    }
                }
            }
            (Values::Cells(own), Values::Cells(other)) => own.mark_unequal(slots, other, first, differs),
            _ => differs.fill(true),
        }
    }
}
