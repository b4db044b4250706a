//! Writing results to a topic, each once.
//!
//! Each transaction also commits the offset of the next result, as that of a consumer group of the sink's own. So
//! however it ends, Kafka has both or neither.

use arrow::array::RecordBatch;
use rdkafka::{
    ClientConfig, Offset,
    consumer::{Consumer, ConsumerGroupMetadata},
    producer::BaseRecord,
};
use weir_formats::{Style, cells, messages};

use super::{HANGING_TRANSACTION, Scout, TIMEOUT, Transactions, scout::serve_events};
use crate::{
    connector::sink::Outlet,
    error::{Error, Result},
    storage::stored::Mark,
};

pub(in crate::connector) struct Writer {
    transactions: Transactions,
    scout: Scout,
    group: ConsumerGroupMetadata,
    style: Style,
    key: Option<usize>,
}

impl Writer {
    /// The writer, and the offset that its last transaction committed.
    pub(in crate::connector) fn open(
        config: ClientConfig,
        topic: String,
        id: &str,
        style: Style,
        key: Option<usize>,
    ) -> Result<(Self, Option<u64>)> {
        // As for any producer, a broker that makes topics on demand makes this one.
        let scout = Scout::new(config.clone().set("group.id", id).set("allow.auto.create.topics", "true"), topic)?;
        scout.partitions()?;
        let transactions = Transactions::open(config, id)?;

        let committed = scout.consumer.committed_offsets(scout.list([Offset::Invalid])?, TIMEOUT);
        // The broker has just answered, but it withholds a group's offsets while a transaction has some pending.
        let committed = committed.map_err(|error| {
            Error::Connector(format!("cannot read the offset of the group {id}: {error}; {HANGING_TRANSACTION}"))
        })?;
        let committed = scout.offsets_in(&committed)?.pop().flatten();
        let group = scout.consumer.group_metadata().ok_or_else(|| Error::Panicked("a sink has no group".into()))?;
        Ok((Self { transactions, scout, group, style, key }, committed.map(|offset| offset as u64)))
    }
}

impl Outlet for Writer {
    fn deliver(&mut self, batches: &[RecordBatch], offset: u64) -> Result<(Mark, usize)> {
        serve_events(&self.scout.consumer);
        let (transaction, mut bytes) = (self.transactions.begin()?, 0);
        for rows in batches {
            let keys = self.key.map(|column| cells(&rows.project(&[column])?)).transpose()?;
            for (row, value) in messages(rows, self.style)?.iter().enumerate() {
                let key = keys.as_ref().and_then(|keys| keys[row][0].as_deref());
                transaction.send(BaseRecord { key, ..BaseRecord::to(&self.scout.topic).payload(&value[..]) })?;
                bytes += value.len();
            }
        }
        transaction.commit(Some((&self.scout.list([Offset::Offset(offset as i64)])?, &self.group)))?;
        Ok((Mark { offset, length: None }, bytes))
    }
}
