//! Writing results to a topic, each once.
//!
//! Each transaction also commits the offset of the next result, as that of a consumer group of the sink's own. So
//! however it ends, Kafka has both or neither.

use std::{path::Path, sync::Arc};

use arrow::{array::RecordBatch, datatypes::Schema};
use rdkafka::{
    Offset,
    consumer::{Consumer, ConsumerGroupMetadata},
    producer::BaseRecord,
};
use weir_engine::ConnectorOptions;
use weir_formats::{Style, cells, messages};

use super::{HANGING_TRANSACTION, MetadataClient, TIMEOUT, Topic, Transactions, metadata::serve_events};
use crate::{
    connector::{Sink, SinkContext, SinkWriter},
    error::{Error, Result},
    storage::format::SinkOffset,
};

struct KafkaSink {
    topic: Topic,
    style: Style,
    /// The name of the column whose text is the key of each message.
    key: Option<String>,
}

pub(super) fn parse(mut options: ConnectorOptions) -> weir_engine::Result<Arc<dyn Sink>> {
    let style = options.choice("format", &[("json", Style::Json), ("csv", Style::ExactCsv)])?.unwrap_or(Style::Json);
    let sink = KafkaSink { topic: Topic::parse(&mut options)?, style, key: options.text("key")? };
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
    fn check(&self, columns: &Schema, allowed_folder: Option<&Path>) -> Result<()> {
        self.key_column(columns)?;
        self.topic.config(allowed_folder).map(drop)
    }

    fn open(&self, context: SinkContext) -> Result<(Box<dyn SinkWriter>, SinkOffset)> {
        let SinkContext { id, columns, stored, offered, allowed_folder } = context;
        let config = self.topic.config(allowed_folder.as_deref())?;
        // As for any producer, a broker that makes topics on demand makes this one.
        let metadata = MetadataClient::new(
            config.clone().set("group.id", &id).set("allow.auto.create.topics", "true"),
            self.topic.name.clone(),
        )?;
        metadata.partitions()?;
        let transactions = Transactions::open(config, &id)?;

        let committed = metadata.consumer.committed_offsets(metadata.list([Offset::Invalid])?, TIMEOUT);
        // The broker has just answered, but it withholds a group's offsets while a transaction has some pending.
        let committed = committed.map_err(|error| {
            Error::Connector(format!("cannot read the offset of the group {id}: {error}; {HANGING_TRANSACTION}"))
        })?;
        let mut committed = metadata.offsets_in(&committed)?.pop().flatten().map_or(0, |offset| offset as u64);
        let group = metadata.consumer.group_metadata().ok_or_else(|| Error::Panicked("a sink has no group".into()))?;
        let key = self.key_column(&columns)?;
        let mut writer = KafkaWriter { transactions, metadata, group, style: self.style, key };
        if committed > offered {
            writer.write(&[], stored.offset)?;
            committed = 0;
        }
        // Kafka is ahead after a crash, and forgets the offsets of a group that has been idle for days.
        Ok((Box::new(writer), SinkOffset { offset: stored.offset.max(committed), file_length: None }))
    }
}

struct KafkaWriter {
    transactions: Transactions,
    metadata: MetadataClient,
    group: ConsumerGroupMetadata,
    style: Style,
    key: Option<usize>,
}

impl SinkWriter for KafkaWriter {
    fn write(&mut self, batches: &[RecordBatch], offset: u64) -> Result<(SinkOffset, usize)> {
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
        Ok((SinkOffset { offset, file_length: None }, bytes))
    }
}
