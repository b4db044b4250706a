//! A Parquet file as Arrow batches, without what the parquet crate would lose or get wrong by default.

use std::{fmt::Display, slice, sync::Arc};

use arrow::{
    array::RecordBatch,
    datatypes::{DataType, Field, FieldRef, Fields, Schema, TimeUnit},
};
use parquet::{
    arrow::arrow_reader::{
        ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
    },
    basic::{ConvertedType, Encoding, LogicalType, Type},
    file::{
        metadata::{FileMetaData, ParquetMetaData},
        reader::ChunkReader,
    },
    schema::types::{ColumnDescPtr, SchemaDescriptor, Type as Node, TypePtr},
};

use super::ARROW_CHUNK;
use crate::{
    Error, Result,
    guard::without_panic,
    read::{PARQUET_INTERVAL, UUID},
};

const INTERVAL_BYTES: i32 = 12;

pub(super) struct ParquetFile {
    reader: ParquetRecordBatchReader,
    /// The rows that its row groups declare.
    declared_rows: u64,
    read_rows: u64,
}

impl ParquetFile {
    /// Opens `file`. With `has_limit`, a file that declares too many bytes is refused before any page is read.
    pub(super) fn open(file: impl ChunkReader + 'static, has_limit: bool) -> Result<Self> {
        let metadata = guarded("its footer", || {
            corrected(&ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?, has_limit)
        })?;
        let groups = metadata.metadata().row_groups();
        if has_limit {
            Error::check_decompressed(
                groups.iter().map(|group| group.total_byte_size() as u64).fold(0, u64::saturating_add),
            )?;
        }
        let declared_rows = groups.iter().map(|group| group.num_rows().max(0) as u64).fold(0, u64::saturating_add);
        let widest = groups.iter().map(|group| group.total_byte_size() / group.num_rows().max(1)).max().unwrap_or(0);
        let rows = (ARROW_CHUNK.0 / widest.max(1) as usize).clamp(1, ARROW_CHUNK.1);
        let reader = guarded("its columns", || {
            ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata).with_batch_size(rows).build()
        })?;
        Ok(Self { reader, declared_rows, read_rows: 0 })
    }

    pub(super) fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let place = format!("its rows from number {} on", self.read_rows + 1);
        match guarded(&place, || self.reader.next().transpose())? {
            Some(batch) => {
                self.read_rows += batch.num_rows() as u64;
                Ok(Some(batch))
            }
            None if self.read_rows < self.declared_rows => {
                Err(Error::Parquet { place, cause: format!("it declares {} rows", self.declared_rows) })
            }
            None => Ok(None),
        }
    }
}

/// Runs a step of the parquet crate's reader, and reports an error or a panic as damage in this `place` of the file.
fn guarded<T, E: Display>(place: &str, read: impl FnOnce() -> Result<T, E>) -> Result<T> {
    let labels = ["Parquet argument error: ", "Parquet error: ", "External: "];
    let cause = match without_panic(read) {
        Some(Ok(value)) => return Ok(value),
        Some(Err(error)) => labels.into_iter().fold(error.to_string(), |cause, label| cause.replace(label, "")),
        None => "its parts do not fit together".into(),
    };
    Err(Error::Parquet { place: place.into(), cause })
}

/// Returns `found` with the types that Weir reads. With `has_limit`, the encodings that the footer declares are not trusted.
fn corrected(found: &ArrowReaderMetadata, has_limit: bool) -> parquet::errors::Result<ArrowReaderMetadata> {
    let footer = found.metadata().file_metadata();
    let mut leaves = footer.schema_descr().columns().iter();
    let field = |field: &FieldRef| {
        let first_leaf = footer.schema_descr().num_columns() - leaves.len();
        let field = hinted(field, &mut leaves);
        let is_plain = !has_limit && *field.data_type() == DataType::Utf8 && is_plain(found.metadata(), first_leaf);
        if is_plain { field } else { as_view(field) }
    };
    let fields: Fields = found.schema().fields().iter().map(field).collect();
    // The crate makes no batch larger than the footer's count of rows, which some writers leave at 0.
    let footer = FileMetaData::new(
        footer.version(),
        footer.num_rows().max(ARROW_CHUNK.1 as i64),
        footer.created_by().map(String::from),
        None,
        Arc::new(SchemaDescriptor::new(with_raw_intervals(&footer.schema_descr().root_schema_ptr())?)),
        footer.column_orders().cloned(),
    );
    let metadata = ParquetMetaData::new(footer, found.metadata().row_groups().to_vec());
    ArrowReaderMetadata::try_new(
        Arc::new(metadata),
        ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields))),
    )
}

/// Removes the annotation from INTERVAL columns, so that they are read as bytes. The parquet crate would drop their
/// months.
fn with_raw_intervals(node: &TypePtr) -> parquet::errors::Result<TypePtr> {
    Ok(match node.as_ref() {
        Node::GroupType { basic_info, fields } => Arc::new(Node::GroupType {
            basic_info: basic_info.clone(),
            fields: fields.iter().map(with_raw_intervals).collect::<Result<_, _>>()?,
        }),
        Node::PrimitiveType { basic_info, .. } if basic_info.converted_type() == ConvertedType::INTERVAL => {
            let bytes = Node::primitive_type_builder(node.name(), Type::FIXED_LEN_BYTE_ARRAY);
            let id = basic_info.has_id().then(|| basic_info.id());
            Arc::new(bytes.with_length(INTERVAL_BYTES).with_repetition(basic_info.repetition()).with_id(id).build()?)
        }
        Node::PrimitiveType { .. } => Arc::clone(node),
    })
}

/// Returns whether each value of the column with this index is stored in full, so that views would share nothing and
/// only add a conversion.
fn is_plain(metadata: &ParquetMetaData, leaf: usize) -> bool {
    metadata.row_groups().iter().map(|group| group.column(leaf)).all(|chunk| {
        // RLE is the encoding of the NULL flags.
        let of_values = chunk.encodings().filter(|&encoding| encoding != Encoding::RLE);
        chunk.dictionary_page_offset().is_none() && of_values.eq([Encoding::PLAIN])
    })
}

/// Turns a text or binary `field` into a view type. Rows can then share one long value, as they do in the file's
/// dictionary.
fn as_view(field: Field) -> Field {
    match field.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => field.with_data_type(DataType::Utf8View),
        DataType::Binary | DataType::LargeBinary => field.with_data_type(DataType::BinaryView),
        _ => field,
    }
}

/// The file's columns of single values, in the order of a depth-first walk through its schema.
type Leaves<'a> = slice::Iter<'a, ColumnDescPtr>;

/// Marks UUIDs and intervals with an extension type. A list is marked in place of its items, as the parquet crate
/// refuses a mark on the items of older lists.
fn hinted(field: &FieldRef, leaves: &mut Leaves) -> Field {
    let mut extension = None;
    let mut field = field.as_ref().clone().with_data_type(hinted_type(field.data_type(), leaves, &mut extension));
    if let Some(extension) = extension {
        field.metadata_mut().insert("ARROW:extension:name", extension);
    }
    field
}

/// Asks for INT96 in microseconds, since nanoseconds wrap around outside the years 1678 to 2261.
fn hinted_type(data_type: &DataType, leaves: &mut Leaves, extension: &mut Option<&'static str>) -> DataType {
    use DataType::*;
    match data_type {
        List(item) => List(hinted_item(item, leaves, extension)),
        LargeList(item) => LargeList(hinted_item(item, leaves, extension)),
        ListView(item) => ListView(hinted_item(item, leaves, extension)),
        LargeListView(item) => LargeListView(hinted_item(item, leaves, extension)),
        FixedSizeList(item, length) => FixedSizeList(hinted_item(item, leaves, extension), *length),
        Map(entries, is_sorted) => Map(hinted_item(entries, leaves, extension), *is_sorted),
        Struct(fields) => Struct(fields.iter().map(|field| hinted(field, leaves)).collect()),
        _ => {
            let leaf = leaves.next();
            if leaf.is_some_and(|leaf| leaf.converted_type() == ConvertedType::INTERVAL) {
                *extension = Some(PARQUET_INTERVAL);
                return FixedSizeBinary(INTERVAL_BYTES);
            }
            *extension =
                leaf.is_some_and(|leaf| matches!(leaf.logical_type_ref(), Some(LogicalType::Uuid))).then_some(UUID);
            let is_int96 = leaf.is_some_and(|leaf| leaf.physical_type() == Type::INT96);
            match data_type {
                Timestamp(_, zone) if is_int96 => Timestamp(TimeUnit::Microsecond, zone.clone()),
                Dictionary(..) if is_int96 => Timestamp(TimeUnit::Microsecond, None),
                _ => data_type.clone(),
            }
        }
    }
}

fn hinted_item(item: &FieldRef, leaves: &mut Leaves, extension: &mut Option<&'static str>) -> FieldRef {
    Arc::new(item.as_ref().clone().with_data_type(hinted_type(item.data_type(), leaves, extension)))
}
