//! Decodes messages of one row each, as Kafka has them. A bad message never affects its neighbours.

use std::{borrow::Cow, ops::Range, sync::Arc};

use arrow::{
    array::{ArrayRef, Int32Array, Int64Array, TimestampMicrosecondArray},
    datatypes::{Fields, Schema},
};

use super::{
    Decoded, Rejections, Target,
    avro::Avro,
    csv,
    json::{self, Cell},
    missing_fields::Sample,
    objects::ObjectReader,
    rows::{BatchBuilder, TEXT_BYTES},
    separators::Marks,
    without_bom,
};
use crate::Result;

/// How a message's value is written.
pub enum Codec {
    /// One JSON object.
    Json,
    /// One comma-separated record, whose cells are read by position.
    Csv,
    /// A record of a known schema.
    Avro(Box<Avro>),
}

/// What a column is read from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MessagePart {
    /// A field of the value.
    Value,
    /// The key, as text.
    Key,
    /// The partition, as an `Int32`.
    Partition,
    /// The offset, as an `Int64`.
    Offset,
    /// A timestamp in microseconds.
    Timestamp,
}

/// Some messages of one partition, by rising offset. The line number of a message is its offset less the first offset.
#[derive(Default)]
pub struct Messages {
    partition: i32,
    /// The epoch of the partition's leader that wrote the last message, if the source has such epochs.
    pub leader_epoch: Option<i32>,
    entries: Vec<Entry>,
    data: Vec<u8>,
}

struct Entry {
    offset: i64,
    millis: Option<i64>,
    key: Option<Range<usize>>,
    value: Option<Range<usize>>,
}

impl Messages {
    /// Creates an empty list of messages from `partition`.
    pub fn new(partition: i32) -> Self {
        Self { partition, ..Self::default() }
    }

    /// Makes room for this many bytes of keys and values.
    pub fn reserve(&mut self, bytes: usize) {
        self.data.reserve(bytes);
    }

    /// Adds a message, with its timestamp in milliseconds.
    pub fn push(&mut self, offset: i64, millis: Option<i64>, key: Option<&[u8]>, value: Option<&[u8]>) {
        let [key, value] = [key, value].map(|bytes| {
            let start = self.data.len();
            self.data.extend_from_slice(bytes?);
            Some(start..self.data.len())
        });
        self.entries.push(Entry { offset, millis, key, value });
    }

    /// Copies the messages before `offset`, and the others.
    pub fn split_at(&self, offset: i64) -> [Self; 2] {
        let mut parts = [(); 2].map(|()| Self::new(self.partition));
        for entry in &self.entries {
            let part = &mut parts[usize::from(entry.offset >= offset)];
            part.push(entry.offset, entry.millis, self.get(&entry.key), self.get(&entry.value));
        }
        parts
    }

    /// Returns the partition that the messages are from.
    pub fn partition(&self) -> usize {
        self.partition as usize
    }

    /// Returns the range of offsets, from the first message to just after the last.
    pub fn offsets(&self) -> Range<i64> {
        self.entries.first().zip(self.entries.last()).map_or(0..0, |(first, last)| first.offset..last.offset + 1)
    }

    /// Returns what `read` makes of the offset, the timestamp, and the key and the value of the last message.
    pub fn with_last<T>(&self, read: impl FnOnce(i64, Option<i64>, [Option<&[u8]>; 2]) -> T) -> Option<T> {
        let last = self.entries.last()?;
        Some(read(last.offset, last.millis, [self.get(&last.key), self.get(&last.value)]))
    }

    /// Returns the number of messages.
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Returns the total size of the keys and values.
    pub fn bytes(&self) -> usize {
        self.data.len()
    }

    /// Sets the text of each rejected row to the value of its message.
    pub fn quote(&self, decoded: &mut Decoded) {
        for row in decoded.rejected.described_mut() {
            let entry = self.entries.get(self.entries.partition_point(|entry| self.line(entry) < row.line));
            let value = entry.and_then(|entry| self.get(&entry.value)).unwrap_or_default();
            row.text = String::from_utf8_lossy(&value[..value.len().min(TEXT_BYTES)]).into();
        }
    }

    /// Returns the offset and the value of each message. A missing value is empty.
    pub fn values(&self) -> impl Iterator<Item = (i64, &[u8])> {
        self.entries.iter().map(|entry| (entry.offset, self.get(&entry.value).unwrap_or_default()))
    }

    fn line(&self, entry: &Entry) -> u32 {
        u32::try_from(entry.offset - self.entries[0].offset).unwrap_or(u32::MAX)
    }

    fn get(&self, range: &Option<Range<usize>>) -> Option<&[u8]> {
        range.clone().map(|range| &self.data[range])
    }
}

/// Reads messages into the columns of a target.
pub struct MessageDecoder {
    target: Arc<Target>,
    parts: Vec<MessagePart>,
    /// The columns that are in the value.
    values: Target,
    codec: Codec,
}

impl MessageDecoder {
    /// Creates a decoder. `parts` has one entry for each column of `target`.
    pub fn new(target: Arc<Target>, parts: Vec<MessagePart>, codec: Codec) -> Self {
        let fields = target.schema.fields().iter().zip(&parts).filter(|&(_, &part)| part == MessagePart::Value);
        let values = Target::new(Schema::new(fields.map(|(field, _)| Arc::clone(field)).collect::<Fields>()).into());
        Self { target, parts, values, codec }
    }

    /// Returns the schema id of the first of `messages` that fits the schema, as a candidate to pin. Only Avro from a
    /// registry has one, and only if its ids are not listed.
    pub fn find_schema_id(&self, messages: &Messages) -> Option<u32> {
        let Codec::Avro(avro) = &self.codec else { return None };
        let values = messages.entries.iter().filter_map(|entry| messages.get(&entry.value));
        avro.find_id(self.values.schema.fields(), values)
    }

    /// Makes the decoder reject every other schema id. The first pin stays.
    ///
    /// Without this call, the first message that fits pins its own id, and batches that are decoded side by side race.
    pub fn pin_schema_id(&self, id: u32) {
        if let Codec::Avro(avro) = &self.codec {
            avro.pin_id(id);
        }
    }

    /// Decodes `messages` into a batch and a list of the rejected ones.
    pub fn decode(&self, messages: &Messages) -> Result<Decoded> {
        let mut cells = Vec::new();
        let mut good = Vec::new();
        let mut rejected = Rejections::default();
        let mut read = self.reader()?;
        for entry in &messages.entries {
            let Some(value) = messages.get(&entry.value) else {
                let key = messages.get(&entry.key).unwrap_or_default();
                rejected.add(
                    messages.line(entry),
                    "",
                    key,
                    "a tombstone: this key has no value, and a stream only appends",
                );
                continue;
            };
            match read(value, &mut cells) {
                Ok(()) => good.push(entry),
                Err(reason) => rejected.add(messages.line(entry), "", value, reason),
            }
        }

        let mut rows =
            BatchBuilder::new(&self.target, good.iter().map(|entry| messages.line(entry)).collect(), rejected);
        let width = self.values.schema.fields().len();
        let mut values = 0..;
        let marks =
            self.target.decimal_mark.filter(|_| matches!(self.codec, Codec::Csv)).map_or(Marks::Plain, Marks::Declared);
        for part in &self.parts {
            let column: ArrayRef = match part {
                MessagePart::Value => {
                    let column = cells.iter().skip(values.next().unwrap_or(0)).step_by(width);
                    rows.read_column(&column.map(Option::as_deref).collect::<Vec<_>>(), marks)?;
                    continue;
                }
                MessagePart::Key => {
                    rows.read_column(
                        &good.iter().map(|entry| messages.get(&entry.key)).collect::<Vec<_>>(),
                        Marks::Plain,
                    )?;
                    continue;
                }
                MessagePart::Partition => Arc::new(Int32Array::from_value(messages.partition, good.len())),
                MessagePart::Offset => Arc::new(Int64Array::from_iter_values(good.iter().map(|entry| entry.offset))),
                MessagePart::Timestamp => Arc::new(
                    good.iter().map(|entry| entry.millis?.checked_mul(1000)).collect::<TimestampMicrosecondArray>(),
                ),
            };
            rows.add_column(column);
        }
        let sample = match &self.codec {
            Codec::Json => {
                Sample::Json(good.first().and_then(|entry| messages.get(&entry.value)).into_iter().collect())
            }
            Codec::Csv => Sample::Names(Vec::new()),
            Codec::Avro(avro) => Sample::Names(avro.names()),
        };
        Ok(Decoded { warnings: sample.warning(self.values.schema.fields()).into_iter().collect(), ..rows.finish(0)? })
    }

    /// Returns a function that appends the cells of a message's value, or returns the reason to reject it.
    fn reader(&self) -> Result<Box<ReadValue<'_>>> {
        let fields = self.values.schema.fields();
        Ok(match &self.codec {
            Codec::Json => {
                let mut objects = ObjectReader::new(fields);
                Box::new(move |value, cells| objects.read(without_bom(value), cells))
            }
            Codec::Csv => {
                Box::new(|value, cells| csv::one_record(without_bom(value), fields.len()).map(|row| cells.extend(row)))
            }
            Codec::Avro(avro) => {
                let as_json = avro.reader(fields)?;
                let owned = |cell: Cell| cell.map(|cell| Cow::Owned(cell.into_owned()));
                Box::new(move |value, cells| {
                    json::object(as_json(value)?.as_bytes(), fields).map(|row| cells.extend(row.into_iter().map(owned)))
                })
            }
        })
    }
}

type ReadValue<'a> = dyn FnMut(&'a [u8], &mut Vec<Cell<'a>>) -> Result<(), String> + 'a;
