//! Writing results to a topic, each once.
//!
//! Each transaction also commits the offset of the next result, as that of a consumer group of the sink's own. So
//! however it ends, Kafka has both or neither.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use arrow::{array::RecordBatch, datatypes::Schema};
use rdkafka::{
    Offset,
    consumer::{Consumer, ConsumerGroupMetadata},
    error::RDKafkaErrorCode,
    producer::BaseRecord,
};
use weir_engine::ConnectorOptions;
use weir_formats::{Style, cells, messages};

use super::{
    HANGING_TRANSACTION, MetadataClient, TIMEOUT, Topic, Transactions,
    metadata::serve_events,
    transactions::{BATCH_BYTES, too_large},
};
use crate::{
    connector::{OnError, Sink, SinkContext, SinkWriter},
    error::{Error, Result},
    runtime::Environment,
    storage::format::SinkOffset,
};

struct KafkaSink {
    topic: Topic,
    style: Style,
    /// The name of the column whose text is the key of each message.
    key: Option<String>,
    on_error: OnError,
    /// The most bytes that the producer sends at once. This shrinks until the topic takes it.
    batch_bytes: Arc<AtomicUsize>,
}

pub(super) fn parse(mut options: ConnectorOptions) -> weir_engine::Result<Arc<dyn Sink>> {
    let style = options.choice("format", &[("json", Style::Json), ("csv", Style::ExactCsv)])?.unwrap_or(Style::Json);
    let sink = KafkaSink {
        topic: Topic::parse(&mut options)?,
        style,
        key: options.text("key")?,
        on_error: OnError::parse(&mut options)?,
        batch_bytes: Arc::new(BATCH_BYTES.into()),
    };
    options.finish(Arc::new(sink) as _)
}

impl KafkaSink {
    fn key_column(&self, columns: &Schema) -> Result<Option<usize>> {
        let Some(key) = &self.key else { return Ok(None) };
        let names: Vec<&str> = columns.fields().iter().map(|field| field.name().as_str()).collect();
        match names.iter().position(|name| name.to_lowercase() == key.to_lowercase()) {
            None => {
                Err(Error::BadRequest(format!("the key {key} is not a column of the result: {}", names.join(", "))))
            }
            column => Ok(column),
        }
    }
}

impl Sink for KafkaSink {
    fn check(&self, columns: &Schema, environment: Option<&Environment>) -> Result<()> {
        self.key_column(columns)?;
        self.topic.check(environment)
    }

    fn destination(&self) -> String {
        format!("the Kafka topic {}", self.topic.name)
    }

    fn on_error(&self) -> OnError {
        self.on_error
    }

    fn open(&self, context: SinkContext) -> Result<(Box<dyn SinkWriter>, SinkOffset)> {
        let SinkContext { id, columns, stored, has_moved, offered, environment } = context;
        let mut config = self.topic.config(&environment)?;
        // As for any producer, a broker that makes topics on demand makes this one.
        let metadata = MetadataClient::new(
            config.clone().set("group.id", &id).set("allow.auto.create.topics", "true"),
            self.topic.name.clone(),
        )?;
        metadata.partitions()?;
        config.set("batch.size", self.batch_bytes.load(Relaxed).to_string());
        let transactions = Transactions::open(config, &id)?;

        let committed = metadata.consumer.committed_offsets(metadata.list([Offset::Invalid])?, TIMEOUT);
        // The broker has just answered, but it withholds a group's offsets while a transaction has some pending.
        let committed = committed.map_err(|error| {
            Error::Connector(format!("cannot read the offset of the group {id}: {error}; {HANGING_TRANSACTION}"))
        })?;
        let mut committed = metadata.offsets_in(&committed)?.pop().flatten().map_or(0, |offset| offset as u64);
        let mut elsewhere = if has_moved { metadata.committed_in_any_topic()? } else { Vec::new() };
        elsewhere.retain(|&offset| offset <= offered);
        let group = metadata.consumer.group_metadata().ok_or_else(|| Error::Panicked("a sink has no group".into()))?;
        let key = self.key_column(&columns)?;
        let mut writer = KafkaWriter {
            transactions,
            metadata,
            group,
            style: self.style,
            key,
            batch_bytes: Arc::clone(&self.batch_bytes),
            objection: None,
        };
        if committed > offered {
            writer.write(&[], stored.offset)?;
            committed = 0;
        }
        // Kafka is ahead after a crash, and forgets the offsets of a group that has been idle for days.
        let offset = elsewhere.into_iter().fold(stored.offset.max(committed), u64::max);
        Ok((Box::new(writer), SinkOffset { offset, ..SinkOffset::default() }))
    }
}

struct KafkaWriter {
    transactions: Transactions,
    metadata: MetadataClient,
    group: ConsumerGroupMetadata,
    style: Style,
    key: Option<usize>,
    batch_bytes: Arc<AtomicUsize>,
    objection: Option<Objection>,
}

/// What the topic had against the last write.
#[derive(Clone, Copy)]
enum Objection {
    /// The topic has refused a message of this size on its own.
    Size(usize),
    /// The topic has called a record invalid, as a compacted one does if the record has no key.
    Invalid,
}

impl SinkWriter for KafkaWriter {
    fn write(&mut self, batches: &[RecordBatch], offset: u64) -> Result<(SinkOffset, usize)> {
        self.send(batches, offset).map_err(|error| {
            let Error::Refused { code, bytes, .. } = error else { return error };
            let batch_bytes = self.batch_bytes.load(Relaxed);
            if code != RDKafkaErrorCode::MessageSizeTooLarge {
                self.objection = Some(Objection::Invalid);
                if self.key.is_none() {
                    return Error::Connector(format!(
                        "{error}; if the topic is compacted, give the sink the option key"
                    ));
                }
            } else if bytes >= batch_bytes {
                self.objection = Some(Objection::Size(bytes));
            } else {
                // The message may have shared its batch, so only a smaller batch can tell whose fault it was.
                self.batch_bytes.store((batch_bytes / 4).max(1), Relaxed);
                let topic = &self.metadata.topic;
                return Error::Connector(format!(
                    "the topic {topic} refuses batches of {batch_bytes} bytes; smaller ones follow"
                ));
            }
            error
        })
    }

    fn blame(&mut self, rows: &RecordBatch) -> Result<()> {
        let topic = &self.metadata.topic;
        let values = messages(rows, self.style)?;
        let keys = self.key.map(|column| cells(&rows.project(&[column])?)).transpose()?;
        match self.objection {
            // Another size may compress better, and gets a try of its own.
            Some(Objection::Size(bytes)) if values.iter().any(|value| value.len() == bytes) => {
                Err(Error::Connector(too_large(topic, bytes)))
            }
            Some(Objection::Invalid) if keys.is_some_and(|keys| keys.iter().any(|key| key[0].is_none())) => {
                Err(Error::Connector(format!("its key is NULL, and the topic {topic} is compacted and needs one")))
            }
            _ => Ok(()),
        }
    }
}

impl KafkaWriter {
    fn send(&self, batches: &[RecordBatch], offset: u64) -> Result<(SinkOffset, usize)> {
        serve_events(&self.metadata.consumer);
        let transaction = self.transactions.begin()?;
        let mut bytes = 0;
        for rows in batches {
            let keys = self.key.map(|column| cells(&rows.project(&[column])?)).transpose()?;
            for (row, value) in messages(rows, self.style)?.iter().enumerate() {
                let key = keys.as_ref().and_then(|keys| keys[row][0].as_deref());
                transaction.send(BaseRecord { key, ..BaseRecord::to(&self.metadata.topic).payload(&value[..]) })?;
                bytes += value.len();
            }
        }
        transaction.commit(Some((&self.metadata.list([Offset::Offset(offset as i64)])?, &self.group)))?;
        Ok((SinkOffset { offset, ..SinkOffset::default() }, bytes))
    }
}
