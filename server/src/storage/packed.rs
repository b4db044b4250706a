//! Packs columns of 64-bit integers into fewer bytes, since the disk bounds durable ingest.
//!
//! Times, ids and counts mostly lie near their neighbours. So a block has its first value and its first step, and then
//! only by how much each step differs from that one, in as many bytes as the largest difference needs.
//!
//! ```text
//! block: first value (8) | first step (8) | width (1) | a zigzag number of 0, 1, 2, 4 or 8 bytes for each step
//! ```

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayData, ArrayRef, FixedSizeListArray, RecordBatch, make_array, new_empty_array},
    buffer::Buffer,
    datatypes::{DataType, Field, FieldRef, Schema},
    error::ArrowError,
};
use bytes::{Buf, BufMut, Bytes};

const BLOCK: usize = 512;
/// With fewer rows, the longer schema would eat up the gain.
const MIN_ROWS: usize = 32;

/// Returns `rows` without the values of its integer columns, and each column's packed values, empty for other types.
///
/// A packed column becomes a list of no items, which keeps its field and its NULLs.
pub(super) fn pack_columns(rows: RecordBatch) -> Result<(RecordBatch, Vec<Bytes>), ArrowError> {
    let is_packed = |field: &FieldRef| {
        matches!(
            field.data_type(),
            DataType::Int64 | DataType::UInt64 | DataType::Timestamp(..) | DataType::Duration(_)
        )
    };
    if rows.num_rows() < MIN_ROWS || !rows.schema_ref().fields().iter().any(is_packed) {
        return Ok((rows, Vec::new()));
    }
    let mut packed = vec![Bytes::new(); rows.num_columns()];
    let stripped = map_columns(&rows, |index, field, column| {
        if !is_packed(field) {
            return Ok(None);
        }
        packed[index] = pack(&column.to_data().buffer::<i64>(0)[..column.len()], |value| value);
        let items = new_empty_array(field.data_type());
        let nulls = column.nulls().cloned();
        let lists = FixedSizeListArray::try_new_with_length(Arc::clone(field), 0, items, nulls, column.len())?;
        Ok(Some((Field::new("", lists.data_type().clone(), true).into(), Arc::new(lists))))
    })?;
    Ok((stripped, packed))
}

/// Reverses [`pack_columns`].
pub(super) fn unpack_columns(stripped: RecordBatch, packed: &[Bytes]) -> Result<RecordBatch, ArrowError> {
    if packed.is_empty() {
        return Ok(stripped);
    }
    map_columns(&stripped, |index, field, lists| match (field.data_type(), packed.get(index)) {
        (DataType::FixedSizeList(field, 0), Some(bytes)) if !bytes.is_empty() => {
            let values = Buffer::from_vec(unpack(bytes, lists.len())?);
            let column = ArrayData::builder(field.data_type().clone()).len(lists.len()).nulls(lists.nulls().cloned());
            Ok(Some((Arc::clone(field), make_array(column.add_buffer(values).build()?))))
        }
        _ => Ok(None),
    })
}

/// Replaces the columns for which `replace` returns a new one.
fn map_columns(
    rows: &RecordBatch,
    mut replace: impl FnMut(usize, &FieldRef, &ArrayRef) -> Result<Option<(FieldRef, ArrayRef)>, ArrowError>,
) -> Result<RecordBatch, ArrowError> {
    let mut fields = rows.schema_ref().fields().to_vec();
    let mut columns = rows.columns().to_vec();
    for (index, (field, column)) in fields.iter_mut().zip(&mut columns).enumerate() {
        if let Some(replacement) = replace(index, field, column)? {
            (*field, *column) = replacement;
        }
    }
    RecordBatch::try_new(Schema::new_with_metadata(fields, rows.schema_ref().metadata().clone()).into(), columns)
}

pub(super) fn pack<T: Copy>(values: &[T], bits: impl Fn(T) -> i64) -> Bytes {
    let mut out = Vec::with_capacity(3 * values.len());
    let mut differences = Vec::with_capacity(BLOCK.min(values.len()));
    for block in values.chunks(BLOCK) {
        let steps = block.iter().zip(&block[1..]).map(|(&last, &next)| bits(next).wrapping_sub(bits(last)));
        let first_step = steps.clone().next().unwrap_or(0);
        differences.clear();
        differences.extend(steps.map(|step| step.wrapping_sub(first_step)).map(|by| (by << 1 ^ by >> 63) as u64));
        out.put_i64_le(bits(block[0]));
        out.put_i64_le(first_step);
        match differences.iter().fold(0, |all, difference| all | difference) {
            0 => out.push(0),
            1..=0xff => put_narrowed::<1>(&differences, &mut out),
            0x100..=0xffff => put_narrowed::<2>(&differences, &mut out),
            0x1_0000..=0xffff_ffff => put_narrowed::<4>(&differences, &mut out),
            _ => put_narrowed::<8>(&differences, &mut out),
        }
    }
    out.into()
}

fn put_narrowed<const WIDTH: usize>(numbers: &[u64], out: &mut Vec<u8>) {
    out.push(WIDTH as u8);
    let start = out.len();
    out.resize(start + WIDTH * numbers.len(), 0);
    for (room, number) in out[start..].as_chunks_mut::<WIDTH>().0.iter_mut().zip(numbers) {
        room.copy_from_slice(&number.to_le_bytes()[..WIDTH]);
    }
}

/// Reverses [`pack`].
pub(super) fn unpack(mut bytes: &[u8], count: usize) -> Result<Vec<i64>, ArrowError> {
    let mut values = Vec::with_capacity(count);
    while values.len() < count {
        unpack_block(&mut bytes, BLOCK.min(count - values.len()), &mut values)
            .ok_or_else(|| ArrowError::ParseError("packed integers are cut short".into()))?;
    }
    Ok(values)
}

fn unpack_block(bytes: &mut &[u8], count: usize, values: &mut Vec<i64>) -> Option<()> {
    let mut value = bytes.try_get_i64_le().ok()?;
    let first_step = bytes.try_get_i64_le().ok()?;
    let width = usize::from(bytes.try_get_u8().ok().filter(|&width| width <= 8)?);
    values.push(value);
    for _ in 1..count {
        let zigzag = bytes.try_get_uint_le(width).ok()?;
        value = value.wrapping_add(first_step).wrapping_add((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        values.push(value);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, Int64Array, TimestampMicrosecondArray, UInt64Array};
    use weir_formats::ipc;

    use super::*;

    #[test]
    fn any_integers_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut value = rng.i64(..);
            let step = rng.i64(..) >> rng.u32(..64);
            let spread = rng.u32(..=64);
            let next = |_| {
                value = value.wrapping_add(step).wrapping_add(rng.i64(..).checked_shr(spread).unwrap_or(0));
                value
            };
            let values: Vec<i64> = (0..[0, 1, 2, BLOCK, BLOCK + 1, 1300][spread as usize % 6]).map(next).collect();
            let packed = pack(&values, |value| value);
            assert_eq!(unpack(&packed, values.len()).unwrap(), values);
            assert!(values.is_empty() || unpack(&packed[..packed.len() - 1], values.len()).is_err());
        }
    }

    #[test]
    fn a_block_has_the_stored_layout() {
        let expected = [&100_i64.to_le_bytes()[..], &10_i64.to_le_bytes(), &[1, 0, 2, 1]].concat();
        assert_eq!(pack(&[100, 110, 121, 130], |value| value), expected);
        assert_eq!(pack(&Vec::from_iter(0..BLOCK as i64), |value| value).len(), 17);
    }

    #[test]
    fn columns_come_back_with_their_types_and_nulls() {
        let columns: [(_, ArrayRef); 4] = [
            ("ts", Arc::new(TimestampMicrosecondArray::from_iter_values(0..999).with_timezone("UTC"))),
            ("v", Arc::new(Float64Array::from_value(0.5, 999))),
            ("gaps", Arc::new(Int64Array::from_iter((0..999).map(|n| (n % 7 > 0).then_some(-n))))),
            ("large", Arc::new(UInt64Array::from_iter_values((0..999).map(|n| u64::MAX - n)))),
        ];
        let all = RecordBatch::try_from_iter(columns).unwrap();
        for (rows, packed_columns) in [(all.slice(3, 900), 3), (all.slice(5, MIN_ROWS - 1), 0), (all, 3)] {
            let (stripped, packed) = pack_columns(rows.clone()).unwrap();
            assert_eq!(packed.iter().filter(|bytes| !bytes.is_empty()).count(), packed_columns);
            assert_eq!(unpack_columns(ipc::decode(ipc::encode(&stripped).unwrap()).unwrap(), &packed).unwrap(), rows);
        }
    }
}
