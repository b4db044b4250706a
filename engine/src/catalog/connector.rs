//! The options that tie a stream or a query to Kafka or to a file.

use std::collections::BTreeMap;

use datafusion::common::ScalarValue;

use super::options::{choice, must_be};
use crate::{Error, Result, Time, sql::PROPERTY_PREFIX, time::TIMESTAMP};

const MAX_TOPIC_CHARS: usize = 249;

/// A topic, and how to reach it.
#[derive(Clone)]
pub struct Topic {
    /// Addresses, with commas between them.
    pub brokers: String,
    /// Its name.
    pub name: String,
    /// For the client, without their prefix. They may be secret.
    pub properties: BTreeMap<String, String>,
}

/// Where a stream's rows come from.
#[derive(Clone)]
pub struct KafkaSource {
    /// The topic.
    pub topic: Topic,
    /// How its messages are written.
    pub format: MessageFormat,
    /// Where to begin in it.
    pub start: KafkaStart,
    /// The consumer group that is told the positions.
    pub group_id: Option<String>,
}

/// How one row is written in a message.
#[derive(Clone, PartialEq, Eq)]
pub enum MessageFormat {
    /// An object.
    Json,
    /// One record, by position.
    Csv,
    /// A datum of this schema.
    Avro(String),
    /// An Avro record after the five bytes of a schema registry, with the ids that the stream lists for its schema.
    ConfluentAvro(String, Vec<u32>),
}

/// Where a new stream begins in each partition.
#[derive(Clone, Copy)]
pub enum KafkaStart {
    /// At the first record that is retained.
    Earliest,
    /// At the next.
    Latest,
    /// At the first whose Kafka timestamp is this or later.
    At(Time),
}

/// What a column takes from a message, other than its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "they are Kafka's")]
pub enum Metadata {
    Key,
    Partition,
    Offset,
    Timestamp,
}

/// Where a query's results go.
#[derive(Clone)]
pub struct SinkOptions {
    /// The topic or the file.
    pub place: SinkPlace,
    /// Otherwise it is JSON.
    pub is_csv: bool,
}

/// The kinds of sink.
#[derive(Clone)]
pub enum SinkPlace {
    /// A message for each row.
    Kafka {
        /// The topic.
        topic: Topic,
        /// The column whose text is the key.
        key: Option<String>,
    },
    /// A line for each row.
    File {
        /// As it was written.
        path: String,
        /// Whether text that a spreadsheet would run stays as it is.
        exact_text: bool,
    },
}

/// What a stream's options make of it.
pub(super) enum Origin {
    Producers,
    Kafka(KafkaSource),
    /// It is a static table, with this path.
    File(String),
}

/// A connector's options. Which of them fit together is known only when all are there.
#[derive(Default)]
pub(super) struct ConnectorOptions(BTreeMap<String, ScalarValue>);

impl ConnectorOptions {
    pub(super) fn insert(&mut self, name: &str, value: &ScalarValue) {
        self.0.insert(name.into(), value.clone());
    }

    pub(super) fn origin(mut self) -> Result<Origin> {
        let origin = match self.connector()? {
            None => Origin::Producers,
            Some(Connector::File) => {
                // Its content tells its format, so this is only checked.
                self.choice("format", &["csv", "json", "parquet", "arrow"].map(|format| (format, ())))?;
                Origin::File(self.required("path")?)
            }
            Some(Connector::Kafka) => Origin::Kafka(KafkaSource {
                topic: self.topic()?,
                format: self.message_format()?,
                start: self.start()?,
                group_id: self.text("group_id")?,
            }),
        };
        self.finish(origin)
    }

    pub(super) fn sink(mut self) -> Result<Option<SinkOptions>> {
        let Some(connector) = self.connector()? else { return self.finish(None) };
        let is_csv = self.choice("format", &[("json", false), ("csv", true)])?;
        let sink = match connector {
            Connector::Kafka => {
                let place = SinkPlace::Kafka { topic: self.topic()?, key: self.text("key")? };
                SinkOptions { place, is_csv: is_csv.unwrap_or(false) }
            }
            Connector::File => {
                let path = self.required("path")?;
                let by_name = choice(path.rsplit('.').next(), &[("csv", true), ("json", false), ("jsonl", false)]);
                let is_csv = is_csv.or(by_name).ok_or_else(|| must_be("format", "'csv' or 'json' for such a path"))?;
                let exact_text = self.choice("exact_text", &[("true", true), ("false", false)])?.unwrap_or(false);
                SinkOptions { place: SinkPlace::File { path, exact_text }, is_csv }
            }
        };
        self.finish(Some(sink))
    }

    /// `connector = NULL` turns the others off too, so that one variable can do it.
    fn connector(&mut self) -> Result<Option<Connector>> {
        if self.0.get("connector").is_some_and(ScalarValue::is_null) {
            self.0.clear();
        }
        self.0.retain(|_, value| !value.is_null());
        self.choice(
            "connector",
            &[("kafka", Connector::Kafka), ("file", Connector::File), ("filesystem", Connector::File)],
        )
    }

    fn topic(&mut self) -> Result<Topic> {
        let flinks = [("properties.bootstrap.servers", "brokers"), ("properties.group.id", "group_id")];
        if let Some((theirs, ours)) = flinks.iter().find(|(name, _)| self.0.contains_key(*name)) {
            return Err(Error::invalid(format!("write '{theirs}' as {ours}")));
        }
        let (brokers, name) = (self.required("brokers")?, self.required("topic")?);
        let is_allowed = |character: char| character.is_ascii_alphanumeric() || "._-".contains(character);
        if name.len() > MAX_TOPIC_CHARS || !name.chars().all(is_allowed) {
            return Err(must_be("topic", "one name, of up to 249 letters, digits, points, underscores and hyphens"));
        }
        let properties = self.0.extract_if(.., |name, _| name.starts_with(PROPERTY_PREFIX));
        let properties =
            properties.map(|(name, value)| (name[PROPERTY_PREFIX.len()..].into(), value.to_string())).collect();
        Ok(Topic { brokers, name, properties })
    }

    fn message_format(&mut self) -> Result<MessageFormat> {
        type Format = fn(&mut ConnectorOptions) -> Result<MessageFormat>;
        let formats: [(&str, Format); 4] = [
            ("json", |_| Ok(MessageFormat::Json)),
            ("csv", |_| Ok(MessageFormat::Csv)),
            ("avro", |options| options.required("avro_schema").map(MessageFormat::Avro)),
            ("avro-confluent", |options| {
                Ok(MessageFormat::ConfluentAvro(options.required("avro_schema")?, options.schema_ids()?))
            }),
        ];
        self.choice("format", &formats)?.map_or(Ok(MessageFormat::Json), |format| format(self))
    }

    fn schema_ids(&mut self) -> Result<Vec<u32>> {
        let Some(ids) = self.0.remove("avro_schema_ids") else { return Ok(Vec::new()) };
        let ids: Option<Vec<u32>> = ids.to_string().split(',').map(|id| id.trim().parse().ok()).collect();
        ids.ok_or_else(|| must_be("avro_schema_ids", "the schema's ids with commas between them, such as '7, 12'"))
    }

    fn start(&mut self) -> Result<KafkaStart> {
        let Some(start) = self.0.remove("start") else { return Ok(KafkaStart::Earliest) };
        let named =
            choice(start.try_as_str().flatten(), &[("earliest", KafkaStart::Earliest), ("latest", KafkaStart::Latest)]);
        let time = || match start.cast_to(&TIMESTAMP) {
            Ok(ScalarValue::TimestampMicrosecond(Some(time), _)) if !start.data_type().is_numeric() => {
                Some(KafkaStart::At(time))
            }
            _ => None,
        };
        named.or_else(time).ok_or_else(|| must_be("start", "'earliest', 'latest' or a TIMESTAMP"))
    }

    fn text(&mut self, name: &str) -> Result<Option<String>> {
        let text = |value: ScalarValue| {
            let text = value.try_as_str().flatten().filter(|text| !text.trim().is_empty() && !text.contains('\0'));
            text.map(Into::into).ok_or_else(|| must_be(name, "a text in quotes"))
        };
        self.0.remove(name).map(text).transpose()
    }

    fn required(&mut self, name: &str) -> Result<String> {
        self.text(name)?.ok_or_else(|| Error::invalid(format!("this connector needs the option {name}")))
    }

    fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let all = || choices.iter().map(|(choice, _)| format!("'{choice}'")).collect::<Vec<_>>().join(" or ");
        let chosen =
            |value: ScalarValue| choice(Some(&value.to_string()), choices).ok_or_else(|| must_be(name, &all()));
        self.0.remove(name).map(chosen).transpose()
    }

    fn finish<T>(self, made: T) -> Result<T> {
        match self.0.keys().next() {
            Some(name) => Err(Error::invalid(format!(
                "the option {name} needs another connector or format; name that, or leave it out"
            ))),
            None => Ok(made),
        }
    }
}

#[derive(Clone, Copy)]
enum Connector {
    Kafka,
    File,
}
