//! librdkafka's clients. All of this blocks.

mod reader;
mod scout;
mod transactions;
mod writer;

use std::{collections::BTreeMap, path::Path, time::Duration};

use rdkafka::{ClientConfig, error::KafkaError};
use weir_engine::{KafkaSource, Topic};

pub(crate) use self::{
    reader::Resumption,
    scout::{Reasons, Scout, through_election},
    transactions::Transactions,
};
pub(super) use self::{
    reader::{Event, Reader},
    writer::Writer,
};
use super::paths;
use crate::error::{Error, Result};

/// A broker that takes longer over a question counts as away.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// The advice for a transaction that is still open after its producer was fenced.
pub(crate) const HANGING_TRANSACTION: &str =
    "if this lasts, a broker has lost the end of a transaction; see \"Broker versions\" in docs/kafka.md";

/// What users may set. Others could run a command, load a library or undo a guarantee.
const PROPERTIES: [&str; 15] = [
    "security.protocol",
    "sasl.mechanism",
    "sasl.mechanisms",
    "sasl.username",
    "sasl.password",
    "ssl.ca.pem",
    "ssl.certificate.pem",
    "ssl.key.pem",
    "ssl.key.password",
    "ssl.keystore.password",
    "ssl.endpoint.identification.algorithm",
    "enable.ssl.certificate.verification",
    "client.id",
    "client.rack",
    "compression.type",
];
const FILE_PROPERTIES: [&str; 5] =
    ["ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.keystore.location", "ssl.crl.location"];

/// What all clients of `topic` share.
pub(crate) fn config(topic: &Topic, allowed_folder: Option<&Path>) -> Result<ClientConfig> {
    client_config(&topic.brokers, &topic.properties, allowed_folder)
}

pub(crate) fn client_config(
    brokers: &str,
    properties: &BTreeMap<String, String>,
    allowed_folder: Option<&Path>,
) -> Result<ClientConfig> {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers).set("client.id", "weir").set("socket.nagle.disable", "true");
    // No broker has a say in what is collected here.
    config.set("enable.metrics.push", "false").set("reconnect.backoff.max.ms", "1000");
    // A new session begins at the given brokers anyway, and starting over within a client loses its open requests.
    config.set("metadata.recovery.strategy", "none");
    if !properties.keys().any(|name| name.starts_with("ssl.ca.")) {
        // The OpenSSL in the binary does not know where this system keeps its certificates.
        config.set("ssl.ca.location", "probe");
    }
    for (name, value) in properties {
        if FILE_PROPERTIES.contains(&name.as_str()) {
            config.set(name, paths::inside(allowed_folder, value)?.to_string_lossy());
        } else if PROPERTIES.contains(&name.as_str()) {
            config.set(name, value);
        } else {
            let known = [&PROPERTIES[..], &FILE_PROPERTIES].concat().join(", ");
            return Err(Error::BadRequest(format!(
                "the Kafka property {name} cannot be set; those that can are {known}"
            )));
        }
    }
    config.create_native_config().map_err(|error| match error {
        // Its own message would repeat the value.
        KafkaError::ClientConfig(_, why, name, _) => {
            Error::BadRequest(format!("the Kafka property {name} is wrong: {why}"))
        }
        _ => Error::BadRequest("a Kafka property has a zero byte in it".into()),
    })?;
    Ok(config)
}

/// The consumer group that is told how far the stream `name` has read.
pub(crate) fn group(source: &KafkaSource, name: &str, is_private: bool) -> String {
    let private = if is_private { "run-" } else { "" };
    source.group_id.clone().unwrap_or_else(|| format!("weir-{private}{}", name.to_lowercase()))
}

pub(crate) fn failed(doing: &str) -> impl Fn(KafkaError) -> Error {
    move |error| Error::Connector(format!("cannot {doing}: {error}"))
}
