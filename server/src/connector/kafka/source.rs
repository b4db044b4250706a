//! A topic as the source of a stream.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use rdkafka::{ClientConfig, Offset};
use weir_engine::{ConnectorOptions, Stream, StreamOptions, Time, must_be};
use weir_formats::{Avro, Codec, MessagePart};

use super::{MetadataClient, PartitionConsumer, Topic, source_client::SourceClient};
use crate::{
    connector::{Bound, Connection, Decoder, PartitionReader, ReadFrom, Source},
    error::Result,
    runtime::{Environment, Resources},
};

/// What a column can take from a message, with the type that it must have.
const METADATA: [(&str, MessagePart, Option<DataType>); 4] = [
    ("key", MessagePart::Key, None),
    ("partition", MessagePart::Partition, Some(DataType::Int32)),
    ("offset", MessagePart::Offset, Some(DataType::Int64)),
    ("timestamp", MessagePart::Timestamp, Some(DataType::Timestamp(TimeUnit::Microsecond, None))),
];

struct KafkaSource {
    topic: Topic,
    format: Format,
    avro_schema: String,
    /// The ids that a schema registry has for the schema, if the stream lists them.
    avro_schema_ids: Vec<u32>,
    start: Start,
    /// The consumer group that is told the stream's positions.
    group_id: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Json,
    Csv,
    Avro,
    /// An Avro record follows the five bytes of a schema registry.
    ConfluentAvro,
}

/// Where a new stream begins in each partition.
#[derive(Clone, Copy)]
enum Start {
    Earliest,
    Latest,
    /// The stream begins at the first record whose Kafka timestamp is this or later.
    At(Time),
}

pub(super) fn parse(mut options: ConnectorOptions, stream: &StreamOptions) -> weir_engine::Result<Arc<dyn Source>> {
    use Format::*;
    let topic = Topic::parse(&mut options)?;
    let formats = [("json", Json), ("csv", Csv), ("avro", Avro), ("avro-confluent", ConfluentAvro)];
    let format = options.choice("format", &formats)?.unwrap_or(Json);
    let avro_schema = if matches!(format, Avro | ConfluentAvro) { options.required("avro_schema")? } else { "".into() };
    let avro_schema_ids = if format == ConfluentAvro { parse_schema_ids(&mut options)? } else { Vec::new() };
    let start = match options.time("start") {
        Some(time) => Start::At(time),
        None => options
            .choice("start", &[("earliest", Start::Earliest), ("latest", Start::Latest)])
            .map_err(|_| must_be("start", "'earliest', 'latest' or a TIMESTAMP"))?
            .unwrap_or(Start::Earliest),
    };
    let group_id = options.text("group_id")?;
    let source = options.finish(KafkaSource { topic, format, avro_schema, avro_schema_ids, start, group_id })?;
    if stream.partitions > 1 || stream.encoding.is_some() {
        return Err(weir_engine::Error::invalid(
            "a stream from Kafka has its topic's partitions, and text in UTF-8; leave out partitions and encoding",
        ));
    }
    Ok(Arc::new(source))
}

fn parse_schema_ids(options: &mut ConnectorOptions) -> weir_engine::Result<Vec<u32>> {
    let Some(ids) = options.literal("avro_schema_ids") else { return Ok(Vec::new()) };
    let ids: Option<Vec<u32>> = ids.split(',').map(|id| id.trim().parse().ok()).collect();
    ids.ok_or_else(|| must_be("avro_schema_ids", "the schema's ids with commas between them, such as '7, 12'"))
}

fn metadata(key: &str) -> weir_engine::Result<(MessagePart, Option<DataType>)> {
    match METADATA.into_iter().find(|(name, ..)| name.eq_ignore_ascii_case(key)) {
        Some((_, part, data_type)) => Ok((part, data_type)),
        None => Err(weir_engine::Error::invalid("write METADATA FROM 'key', 'partition', 'offset' or 'timestamp'")),
    }
}

impl KafkaSource {
    fn codec(&self) -> Result<Codec> {
        let avro = |has_registry_header| Avro::new(&self.avro_schema, has_registry_header);
        Ok(match self.format {
            Format::Json => Codec::Json,
            Format::Csv => Codec::Csv,
            Format::Avro => Codec::Avro(avro(false)?.into()),
            Format::ConfluentAvro => Codec::Avro(avro(true)?.with_ids(self.avro_schema_ids.clone()).into()),
        })
    }
}

impl Source for KafkaSource {
    fn system(&self) -> &'static str {
        "Kafka"
    }

    fn topic(&self) -> &str {
        &self.topic.name
    }

    fn check(&self, environment: Option<&Environment>) -> Result<()> {
        self.codec()?;
        self.topic.check(environment)
    }

    fn metadata_type(&self, key: &str) -> weir_engine::Result<Option<DataType>> {
        Ok(metadata(key)?.1)
    }

    fn decoder(&self, stream: &Arc<Stream>) -> Result<Decoder> {
        let part = |key: &Option<String>| key.as_deref().map_or(Ok(MessagePart::Value), |key| Ok(metadata(key)?.0));
        let parts = stream.metadata().iter().map(part).collect::<Result<_>>()?;
        Ok(Decoder::new(stream, &self.topic.name, parts, self.codec()?))
    }

    fn connect(&self, stream_name: &str, resources: &Resources) -> Result<Box<dyn Connection>> {
        let prefix = if resources.is_private { "weir-run" } else { "weir" };
        let group = self.group_id.clone().unwrap_or_else(|| format!("{prefix}-{}", stream_name.to_lowercase()));
        let mut config = self.topic.config(&resources.environment)?;
        config.set("group.id", group);
        let made_from = Some((self.topic.clone(), resources.environment.clone()));
        Ok(Box::new(TopicConnection {
            start: self.start,
            made_from,
            ..TopicConnection::new(config, self.topic.name.clone())
        }))
    }
}

/// The clients of one topic. Each has threads of its own, and so is made only when it is first needed.
pub(crate) struct TopicConnection {
    config: ClientConfig,
    /// The options behind the settings of a source, whose secrets can change.
    made_from: Option<(Topic, Environment)>,
    topic: String,
    start: Start,
    committed: Option<MetadataClient>,
    uncommitted: Option<MetadataClient>,
    consumer: Option<Arc<SourceClient>>,
    reported: Vec<(usize, i64)>,
}

impl TopicConnection {
    /// `config` must name a consumer group, though the connection never joins it.
    pub(crate) fn new(config: ClientConfig, topic: String) -> Self {
        Self {
            config,
            made_from: None,
            topic,
            start: Start::Earliest,
            committed: None,
            uncommitted: None,
            consumer: None,
            reported: Vec::new(),
        }
    }

    fn committed(&mut self) -> Result<&MetadataClient> {
        let make = || MetadataClient::new(&self.config, self.topic.clone());
        let client = self.committed.take().map_or_else(make, Ok)?;
        Ok(self.committed.insert(client))
    }

    fn uncommitted(&mut self) -> Result<&MetadataClient> {
        let make = || MetadataClient::of_uncommitted(&self.config, self.topic.clone());
        let client = self.uncommitted.take().map_or_else(make, Ok)?;
        Ok(self.uncommitted.insert(client))
    }
}

impl Connection for TopicConnection {
    fn partition_count(&mut self) -> Result<usize> {
        self.committed()?.partitions()
    }

    fn offsets(&mut self, count: usize, bound: Bound) -> Result<Vec<i64>> {
        match (bound, self.start) {
            (Bound::Written, _) => self.uncommitted()?.bounds(count, Offset::End),
            // All that a topic gets is later than a stream that was created before it.
            (Bound::Committed, _) | (Bound::Start { was_missing: false }, Start::Latest) => {
                self.committed()?.bounds(count, Offset::End)
            }
            (Bound::Start { .. }, Start::At(time)) => {
                let ends = self.committed()?.bounds(count, Offset::End)?;
                let found = self.committed()?.offsets_at(count, Offset::Offset((time / 1000).max(0)))?;
                Ok(found.into_iter().zip(ends).map(|(offset, end)| offset.unwrap_or(end).min(end)).collect())
            }
            (Bound::First | Bound::Start { .. }, _) => self.committed()?.bounds(count, Offset::Beginning),
        }
    }

    fn read(&mut self, starts: &[ReadFrom], sharing: usize) -> Result<Vec<Box<dyn PartitionReader>>> {
        let mut starts = starts.to_vec();
        // A record can be verified only while the partition has its offset.
        if starts.iter().any(|start| start.after.is_some()) {
            let partitions = Vec::from_iter(starts.iter().map(|start| (self.topic.clone(), start.partition as i32)));
            let firsts = self.committed()?.bounds_of(&partitions, Offset::Beginning)?;
            let ends = self.committed()?.bounds_of(&partitions, Offset::End)?;
            for (start, (first, end)) in starts.iter_mut().zip(firsts.into_iter().zip(ends)) {
                start.after.take_if(|record| !(first..end).contains(&record.offset));
            }
        }
        let client = self.consumer.insert(SourceClient::new(self.config.clone(), starts.len(), sharing)?.into());
        starts
            .iter()
            .map(|start| Ok(Box::new(PartitionConsumer::of_source(client, &self.topic, start)?) as _))
            .collect()
    }

    fn is_outdated(&self) -> bool {
        let Some((topic, environment)) = self.made_from.as_ref().filter(|(topic, _)| topic.has_secret()) else {
            return false;
        };
        let differs =
            |now: ClientConfig| now.config_map().iter().any(|(name, value)| self.config.get(name) != Some(value));
        topic.config(environment).is_ok_and(differs)
    }

    fn report_positions(&mut self, positions: &[(usize, i64)]) {
        /// Unchanged positions are repeated now and then, which makes up for a commit that failed.
        const REPEAT_ONE_IN: u32 = 10;
        if let Some(consumer) = &self.consumer
            && (positions != self.reported || fastrand::u32(..REPEAT_ONE_IN) == 0)
        {
            consumer.commit(&self.topic, positions);
            self.reported = positions.into();
        }
    }
}
