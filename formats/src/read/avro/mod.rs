//! Avro records, which go through JSON, so that a value means the same as in every other format.

mod datum;

use std::sync::OnceLock;

use apache_avro::{Schema, schema::ResolvedSchema};
use arrow::datatypes::{DataType, Fields};

use crate::{Error, Result};

/// The largest length in a message for which the Avro library allocates memory.
const MAX_ALLOCATION_BYTES: usize = 16 << 20;

/// The schema that messages were written with.
pub struct Avro {
    schema: Schema,
    has_registry_header: bool,
    /// The ids that stand for the schema in the registry, if they are known.
    listed_ids: Vec<u32>,
    /// The only id that is accepted if none are listed.
    pinned_id: OnceLock<u32>,
}

impl Avro {
    /// Parses `schema`. With `has_registry_header`, each message begins with a zero and a schema's id. Ids are not
    /// looked up, and another schema may have the same types in another order. So only the id of the first message that
    /// fits is accepted.
    pub fn new(schema: &str, has_registry_header: bool) -> Result<Self> {
        apache_avro::util::max_allocation_bytes(MAX_ALLOCATION_BYTES);
        let schema = Schema::parse_str(schema).map_err(unusable)?;
        if !matches!(schema, Schema::Record(_)) {
            return Err(unusable("it must be a record"));
        }
        ResolvedSchema::new(&schema).map_err(unusable)?;
        Ok(Self { schema, has_registry_header, listed_ids: Vec::new(), pinned_id: OnceLock::new() })
    }

    /// Reads the messages with these ids, and no others. An empty list changes nothing.
    pub fn with_ids(self, listed_ids: Vec<u32>) -> Self {
        Self { listed_ids, ..self }
    }

    pub(super) fn names(&self) -> Vec<String> {
        let Schema::Record(record) = &self.schema else { return Vec::new() };
        record.fields.iter().map(|field| field.name.clone()).collect()
    }

    /// See [`MessageDecoder::find_schema_id`](crate::MessageDecoder::find_schema_id).
    pub(super) fn find_id<'a>(&self, fields: &Fields, messages: impl Iterator<Item = &'a [u8]>) -> Option<u32> {
        if !self.has_registry_header || !self.listed_ids.is_empty() {
            return None;
        }
        let resolved = ResolvedSchema::new(&self.schema).ok()?;
        let declared = DataType::Struct(fields.clone());
        let fits = |record| datum::read(record, &self.schema, resolved.get_names(), &declared).is_ok();
        messages.filter_map(split_header).find(|&(_, record)| fits(record)).map(|(id, _)| id)
    }

    /// See [`MessageDecoder::pin_schema_id`](crate::MessageDecoder::pin_schema_id).
    pub(super) fn pin_id(&self, id: u32) {
        self.pinned_id.get_or_init(|| id);
    }

    /// Returns a function that turns a message into a JSON object with the declared `fields`, or into the reason to
    /// reject it.
    pub(super) fn reader(&self, fields: &Fields) -> Result<impl Fn(&[u8]) -> Result<String, String>> {
        let resolved = ResolvedSchema::new(&self.schema).map_err(unusable)?;
        let declared = DataType::Struct(fields.clone());
        Ok(move |message: &[u8]| {
            let read = |record| datum::read(record, &self.schema, resolved.get_names(), &declared);
            if !self.has_registry_header {
                return read(message).map(|json| json.to_string());
            }
            let (id, record) =
                split_header(message).ok_or("it has no header of a schema registry; try format = 'avro'")?;
            let json = read(record);
            self.check_id(id, json.is_ok())?;
            json.map(|json| json.to_string())
        })
    }

    /// Pins `id` if none is pinned yet and its message `fits` the schema.
    fn check_id(&self, id: u32, fits: bool) -> Result<(), String> {
        if self.listed_ids.contains(&id) {
            return Ok(());
        } else if !self.listed_ids.is_empty() {
            let listed = self.listed_ids.iter().map(u32::to_string).collect::<Vec<_>>().join(", ");
            return Err(format!(
                "its schema id is {id}, and avro_schema_ids has only {listed}; \
                 add {id} there if it also stands for avro_schema"
            ));
        }
        let pinned = if fits { Some(self.pinned_id.get_or_init(|| id)) } else { self.pinned_id.get() };
        match pinned {
            Some(&first) if first != id => Err(format!(
                "its schema id is {id}, and that of earlier messages {first}; if both stand for avro_schema, \
                 give the stream WITH (avro_schema_ids = '{first}, {id}')"
            )),
            _ => Ok(()),
        }
    }
}

/// Returns the schema id and the record of a message in a registry's wire format.
fn split_header(message: &[u8]) -> Option<(u32, &[u8])> {
    let (id, record) = message.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), record))
}

fn unusable(cause: impl ToString) -> Error {
    Error::AvroSchema(cause.to_string())
}
