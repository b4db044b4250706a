//! Kafka in and out, and files out.
//!
//! A `source` appends to its stream like a producer, and its positions are stored in the same record as its rows.
//! A `sink` reads its query's results like a subscriber. Results never change once stored, so writing each one once only
//! takes knowing how far the outside has come: `kafka` keeps that in the transaction, and a `file` shows it by its length.
//!
//! Each works in sessions. Whatever goes wrong ends the session, is shown by the `link`, and is mended by the next one,
//! which begins just as after a crash.

mod decoder;
mod file;
pub(crate) mod kafka;
mod link;
mod paths;
mod remote;
mod sink;
mod source;

use std::path::Path;

use weir_engine::{Body, Definition, SinkPlace};

use self::link::Link;
pub(crate) use self::{
    decoder::Decoder,
    sink::{Results, Sink},
    source::Source,
};
use crate::error::Result;

/// Refuses a connector that could never work. It reaches out to nothing.
pub(crate) fn check(definition: &Definition, allowed_folder: Option<&Path>) -> Result<()> {
    match &definition.body {
        Body::Stream(rules) if let Some(kafka) = &rules.options().kafka => {
            decoder::codec(&kafka.format)?;
            kafka::config(&kafka.topic, allowed_folder).map(drop)
        }
        Body::Query(query) if let Some(sink) = &query.options().sink => match &sink.place {
            SinkPlace::Kafka { topic, key } => {
                sink::key_column(definition.columns(), key.as_deref())?;
                kafka::config(topic, allowed_folder).map(drop)
            }
            SinkPlace::File { path, .. } => paths::inside(allowed_folder, path).map(drop),
        },
        _ => Ok(()),
    }
}
