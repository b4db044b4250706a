//! From a source's messages to a request that appends them to their stream.

use std::sync::Arc;

use weir_engine::Stream;
use weir_formats::{Codec, MessageDecoder, MessagePart, Messages};

use crate::{
    error::Result,
    runtime::{AppendRequest, admission, dead_letters},
};

pub(crate) struct Decoder {
    stream: Arc<Stream>,
    topic: String,
    messages: MessageDecoder,
}

impl Decoder {
    /// `parts` says where each input column of `stream` is read from.
    pub(super) fn new(stream: &Arc<Stream>, topic: &str, parts: Vec<MessagePart>, codec: Codec) -> Self {
        let messages = MessageDecoder::new(admission::target(stream), parts, codec);
        Self { stream: Arc::clone(stream), topic: topic.into(), messages }
    }

    /// Returns the schema id that `messages` propose for their stream, if its format needs one.
    pub(crate) fn find_schema_id(&self, messages: &Messages) -> Option<u32> {
        self.messages.find_schema_id(messages)
    }

    /// Decodes `messages`, and rejects those with another schema id than the stream's. This is work for a worker.
    pub(crate) fn decode(&self, messages: &Messages, schema_id: Option<u32>) -> Result<AppendRequest> {
        if let Some(id) = schema_id {
            self.messages.pin_schema_id(id);
        }
        let mut decoded = admission::admit(&self.stream, self.messages.decode(messages)?)?;
        messages.quote(&mut decoded);
        let source = format!("{}/{}", self.topic, messages.partition());
        let first_line = messages.offsets().start as u64;
        let dead_letters = dead_letters::rejected(&decoded, &source, first_line)?;
        Ok(AppendRequest { dead_letters, ..AppendRequest::new(messages.partition(), decoded, source, first_line) })
    }
}
