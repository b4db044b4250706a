//! From a topic's messages to a stream's admitted rows.

use std::sync::Arc;

use weir_engine::{KafkaSource, MessageFormat, Metadata, Stream};
use weir_formats::{Avro, Codec, Decoded, MessageDecoder, MessagePart, Messages};

use crate::{
    error::Result,
    reading::{admit, target},
};

pub(crate) struct Decoder {
    rules: Arc<Stream>,
    messages: MessageDecoder,
}

impl Decoder {
    pub(crate) fn new(rules: &Arc<Stream>, source: &KafkaSource) -> Result<Self> {
        let part = |metadata: &Option<Metadata>| match metadata {
            None => MessagePart::Value,
            Some(Metadata::Key) => MessagePart::Key,
            Some(Metadata::Partition) => MessagePart::Partition,
            Some(Metadata::Offset) => MessagePart::Offset,
            Some(Metadata::Timestamp) => MessagePart::Timestamp,
        };
        let messages =
            MessageDecoder::new(target(rules), rules.metadata().iter().map(part).collect(), codec(&source.format)?);
        Ok(Self { rules: Arc::clone(rules), messages })
    }

    /// See [`MessageDecoder::find_schema_id`].
    pub(crate) fn find_schema_id(&self, messages: &Messages) -> Option<u32> {
        self.messages.find_schema_id(messages)
    }

    /// See [`MessageDecoder::pin_schema_id`].
    pub(crate) fn pin_schema_id(&self, id: u32) {
        self.messages.pin_schema_id(id);
    }

    /// This is work for a worker.
    pub(crate) fn decode(&self, messages: &Messages) -> Result<Decoded> {
        let mut decoded = admit(&self.rules, self.messages.decode(messages)?)?;
        messages.quote(&mut decoded);
        Ok(decoded)
    }
}

pub(super) fn codec(format: &MessageFormat) -> Result<Codec> {
    Ok(match format {
        MessageFormat::Json => Codec::Json,
        MessageFormat::Csv => Codec::Csv,
        MessageFormat::Avro(schema) => Codec::Avro(Avro::new(schema, false)?.into()),
        MessageFormat::ConfluentAvro(schema, ids) => Codec::Avro(Avro::new(schema, true)?.with_ids(ids.clone()).into()),
    })
}
