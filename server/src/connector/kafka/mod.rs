//! Kafka as a source and a sink, and the clients of librdkafka that a cluster uses too. All of this blocks.

mod consumer;
mod fetch_meter;
mod leader_epoch;
mod metadata;
mod sink;
mod source;
mod source_client;
mod transactions;

use std::{collections::BTreeMap, path::Path, time::Duration};

use rdkafka::{ClientConfig, error::KafkaError};
use weir_engine::{ConnectorOptions, Setting, must_be};

pub(crate) use self::{
    consumer::{PartitionConsumer, list_of},
    metadata::{LastError, MetadataClient},
    source::TopicConnection,
    transactions::Transactions,
};
use super::{paths, registry::Connector, secrets};
use crate::{
    error::{Error, Result},
    runtime::Environment,
};

pub(super) const CONNECTOR: Connector = Connector {
    names: &["kafka"],
    source_options: &["brokers", "topic", "format", "avro_schema", "avro_schema_ids", "start", "group_id"],
    source: Some(source::parse),
    sink_options: &["brokers", "topic", "format", "key", "on_error"],
    sink: Some(sink::parse),
};

const MAX_TOPIC_CHARS: usize = 249;

/// A broker that takes longer to answer counts as unavailable.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// The advice for a transaction that is still open after its producer was fenced.
pub(crate) const HANGING_TRANSACTION: &str =
    "if this lasts, a broker has lost the end of a transaction; see \"Broker versions\" in docs/kafka.md";

/// The properties that users may set. Others could run a command, load a library or undo a guarantee.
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

/// The name of a topic, and the number of one of its partitions.
pub(crate) type TopicPartition = (String, i32);

/// A topic, and how to reach it.
#[derive(Clone)]
struct Topic {
    /// The addresses of the brokers, with commas between them.
    brokers: Setting,
    name: String,
    /// Settings for the client. They may be secret.
    properties: BTreeMap<String, Setting>,
}

impl Topic {
    fn parse(options: &mut ConnectorOptions) -> weir_engine::Result<Self> {
        for (flink_name, our_name) in [("properties.bootstrap.servers", "brokers"), ("properties.group.id", "group_id")]
        {
            if options.contains(flink_name) {
                return Err(weir_engine::Error::invalid(format!("write '{flink_name}' as {our_name}")));
            }
        }
        let brokers = options.required_setting("brokers")?;
        let name = options.required("topic")?;
        let is_allowed = |character: char| character.is_ascii_alphanumeric() || "._-".contains(character);
        if name.len() > MAX_TOPIC_CHARS || !name.chars().all(is_allowed) {
            return Err(must_be("topic", "one name, of up to 249 letters, digits, points, underscores and hyphens"));
        }
        Ok(Self { brokers, name, properties: options.properties() })
    }

    fn has_secret(&self) -> bool {
        self.properties.values().chain([&self.brokers]).any(|setting| matches!(setting, Setting::Secret(_)))
    }

    /// Returns the settings for a client, with the values that the secrets have now.
    fn config(&self, environment: &Environment) -> Result<ClientConfig> {
        let resolve = |setting| secrets::resolve(setting, environment);
        let properties = self.properties.iter().map(|(name, setting)| Ok((name.clone(), resolve(setting)?)));
        client_config(
            &resolve(&self.brokers)?,
            &properties.collect::<Result<_>>()?,
            environment.allowed_folder.as_deref(),
        )
    }

    /// Without an `environment`, only the names of the properties can be checked.
    fn check(&self, environment: Option<&Environment>) -> Result<()> {
        match environment {
            Some(environment) => self.config(environment).map(drop),
            None if self.has_secret()
                || self.properties.keys().any(|name| FILE_PROPERTIES.contains(&name.as_str())) =>
            {
                self.properties.keys().try_for_each(|name| check_property(name))
            }
            None => self.config(&Environment::default()).map(drop),
        }
    }
}

/// Returns the settings that all clients of these `brokers` share.
pub(crate) fn client_config(
    brokers: &str,
    properties: &BTreeMap<String, String>,
    allowed_folder: Option<&Path>,
) -> Result<ClientConfig> {
    // librdkafka would take such a port modulo 65536, and connect to one that nobody has named.
    let is_too_large = |port: &str| port.parse::<u128>().is_ok_and(|port| port > u16::MAX.into());
    if let Some(broker) =
        brokers.split(',').find(|broker| broker.trim().rsplit_once(':').is_some_and(|(_, port)| is_too_large(port)))
    {
        return Err(Error::BadRequest(format!("the port of the broker {} must be at most 65535", broker.trim())));
    }
    // The default mechanism is Kerberos, which the binary lacks.
    let uses_sasl =
        properties.get("security.protocol").is_some_and(|protocol| protocol.to_lowercase().starts_with("sasl"));
    if uses_sasl && !properties.keys().any(|name| name.starts_with("sasl.mechanism")) {
        let way_out = "set it to PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512";
        return Err(Error::BadRequest(format!("SASL needs the Kafka property sasl.mechanism; {way_out}")));
    }
    // Each of librdkafka's threads uses OpenSSL, even without TLS, and some still run when the process exits. Left to
    // initialize itself, OpenSSL would free their data at that moment, and the process could abort.
    openssl_sys::init();
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers).set("client.id", "weir").set("socket.nagle.disable", "true");
    // Brokers may not ask this client for metrics.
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
        } else {
            check_property(name)?;
            config.set(name, value);
        }
    }
    config.create_native_config().map_err(|error| match error {
        // Its own message would repeat the value.
        KafkaError::ClientConfig(_, why, name, value) => {
            let why = why.replace(&format!("\"{value}\""), "\"***\"");
            Error::BadRequest(format!("the Kafka property {name} is wrong: {why}"))
        }
        _ => Error::BadRequest("a Kafka property has a zero byte in it".into()),
    })?;
    Ok(config)
}

fn check_property(name: &str) -> Result<()> {
    let known = [&PROPERTIES[..], &FILE_PROPERTIES].concat();
    let refusal = || format!("the Kafka property {name} cannot be set; those that can are {}", known.join(", "));
    if known.contains(&name) { Ok(()) } else { Err(Error::BadRequest(refusal())) }
}

pub(crate) fn failed(doing: &str) -> impl Fn(KafkaError) -> Error {
    move |error| Error::Connector(format!("cannot {doing}: {error}"))
}
