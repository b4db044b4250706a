//! Receiving results.

use std::time::Duration;

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use futures::TryStreamExt;
use weir_formats::ipc;
use weir_proto::{
    Messages,
    v1::{SubscribeRequest, SubscribeResponse, subscribe_request::From, subscribe_response::Message},
};

use crate::{Client, Result, client::present};

/// Where a subscription begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// At the earliest retained result of the query's present definition.
    Earliest,
    /// At the next result.
    Latest,
    /// At this offset, such as the [`Subscription::offset`] of an earlier one.
    Offset(u64),
}

/// One message to a subscriber.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// Final results.
    Rows {
        /// The offset of the first.
        offset: u64,
        /// The rows.
        rows: RecordBatch,
    },
    /// Every window that ends at or before this time, in microseconds since 1970, has been sent.
    Watermark(i64),
    /// What the open windows hold. It replaces the last snapshot.
    Snapshot {
        /// The provisional rows.
        rows: RecordBatch,
        /// Whether there were more.
        truncated: bool,
    },
    /// The query was replaced, and its rows have this schema from here on.
    Replaced(SchemaRef),
}

/// The results of a query, as they come.
pub struct Subscription {
    responses: Messages<SubscribeResponse>,
    schema: SchemaRef,
    offset: u64,
    has_ended: bool,
}

impl Subscription {
    /// The columns of the results.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The offset of the next result.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next event, or `None` once the query's streams are finished and every result has come.
    pub async fn next(&mut self) -> Result<Option<Event>> {
        while !self.has_ended {
            return Ok(Some(match present(self.responses.try_next().await?)?.message {
                Some(Message::Rows(rows)) => {
                    self.offset = rows.offset + rows.count;
                    Event::Rows { offset: rows.offset, rows: ipc::decode(rows.data)? }
                }
                Some(Message::Watermark(watermark)) => Event::Watermark(watermark),
                Some(Message::Snapshot(snapshot)) => {
                    Event::Snapshot { rows: ipc::decode(snapshot.data)?, truncated: snapshot.truncated }
                }
                Some(Message::Replaced(replaced)) => {
                    self.schema = ipc::decode(replaced.arrow_schema)?.schema();
                    Event::Replaced(self.schema.clone())
                }
                // A newer server may have kinds of message that this client does not know.
                other => {
                    self.has_ended = matches!(other, Some(Message::End(_)));
                    continue;
                }
            }));
        }
        Ok(None)
    }
}

impl Client {
    /// Subscribes to the final results of a query.
    pub async fn subscribe(&self, query: &str, start: Start) -> Result<Subscription> {
        self.subscribe_live(query, start, Duration::ZERO).await
    }

    /// Subscribes to snapshots of the query's open windows too, at most one in each `interval`.
    pub async fn subscribe_live(&self, query: &str, start: Start, interval: Duration) -> Result<Subscription> {
        let from = match start {
            Start::Earliest => None,
            Start::Latest => Some(From::Latest(true)),
            Start::Offset(offset) => Some(From::Offset(offset)),
        };
        let live_interval_ms = interval.as_micros().div_ceil(1000).try_into().unwrap_or(u32::MAX);
        let request = SubscribeRequest {
            namespace: self.namespace.clone(),
            query: query.into(),
            from,
            format: 0,
            live_interval_ms,
        };
        let mut responses = self.api.subscribe(request).await?;
        let start = responses.try_next().await?.and_then(|first| match first.message {
            Some(Message::Start(start)) => Some(start),
            _ => None,
        });
        let start = present(start)?;
        Ok(Subscription {
            responses,
            schema: ipc::decode(start.arrow_schema)?.schema(),
            offset: start.offset,
            has_ended: false,
        })
    }
}
