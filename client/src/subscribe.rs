//! Receiving results.

use std::time::Duration;

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use weir_formats::ipc;
use weir_proto::{
    Messages,
    v1::{ResultSchema, SubscribeRequest, SubscribeResponse, subscribe_request::From, subscribe_response::Message},
};

use crate::{Client, Error, Result, client::present};

/// Where a subscription begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// At the earliest retained result of the query's present definition.
    Earliest,
    /// At the next result.
    Latest,
    /// At this offset, such as the [`Subscription::offset`] of an earlier subscription.
    Offset(u64),
}

/// One message to a subscriber.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// Final results: several windows, or part of one. Only a watermark or the end tells that a window is complete.
    #[non_exhaustive]
    Rows {
        /// The offset of the first row.
        offset: u64,
        /// The rows.
        rows: RecordBatch,
    },
    /// Every window that ends at or before this time, in microseconds since 1970, has been sent.
    Watermark(i64),
    /// The provisional results of the open windows, which replace the previous snapshot.
    #[non_exhaustive]
    Snapshot {
        /// The provisional rows.
        rows: RecordBatch,
        /// Whether rows were left out of the snapshot.
        truncated: bool,
    },
    /// The query was altered or replaced, and its rows have this schema from here on.
    Replaced(SchemaRef),
}

/// A subscriber's offset, with the history and the definition that the offset belongs to.
// For weir-cli only; not stable.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    /// Identifies the server's data folder, or its run in memory.
    pub history: u64,
    /// Rises each time that the query is replaced.
    pub definition: u64,
    /// The offset of the next result.
    pub offset: u64,
}

/// The results of a query, as they come. If the server becomes unavailable, the subscription waits and resumes, with no
/// gap and no repeat.
pub struct Subscription {
    events: BoxStream<'static, Result<(Event, Progress)>>,
    schema: SchemaRef,
    progress: Progress,
    earliest_offset: u64,
    has_failed: bool,
}

/// Where a subscription stands after an event.
#[derive(Clone, Copy)]
struct Progress {
    position: Position,
    /// Whether the last [`Event::Replaced`] came from an ALTER.
    is_altered: bool,
}

impl Subscription {
    /// The columns of the results.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The offset of the next result.
    pub fn offset(&self) -> u64 {
        self.progress.position.offset
    }

    /// Returns the oldest offset that was retained when the subscription began, with those of earlier definitions.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn earliest_offset(&self) -> u64 {
        self.earliest_offset
    }

    /// Returns the position from which [`Client::subscribe_after`] can resume.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn position(&self) -> Position {
        self.progress.position
    }

    /// Returns whether the last [`Event::Replaced`] came from an ALTER.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn is_altered(&self) -> bool {
        self.progress.is_altered
    }

    /// Returns the next event, or `None` once the query's streams are finished and every result has come.
    pub async fn next(&mut self) -> Result<Option<Event>> {
        let next = self.events.try_next().await.inspect_err(|_| self.has_failed = true)?;
        let Some((event, progress)) = next else { return if self.has_failed { present(None) } else { Ok(None) } };
        if let Event::Replaced(schema) = &event {
            self.schema = schema.clone();
        }
        self.progress = progress;
        Ok(Some(event))
    }
}

/// Reads the responses of a subscription, and opens a new call when the connection breaks.
struct EventReader {
    client: Client,
    request: SubscribeRequest,
    responses: Messages<SubscribeResponse>,
    position: Position,
    is_altered: bool,
    watermark: i64,
}

/// Opens a new call, and returns its schema and the responses that follow. At the offset of a replacement, the server
/// begins with the end of the previous definition, which is skipped if `after` is already past it.
async fn call(
    client: &Client,
    request: SubscribeRequest,
    after: Option<Position>,
) -> Result<(ResultSchema, Messages<SubscribeResponse>)> {
    let mut responses = client.api.subscribe(request).await?;
    loop {
        if let Some(Message::Start(start) | Message::Replaced(start)) = present(responses.try_next().await?)?.message
            && after.is_none_or(|position| start.history != position.history || start.definition >= position.definition)
        {
            return Ok((start, responses));
        }
    }
}

impl EventReader {
    async fn next(mut self) -> Result<Option<((Event, Progress), Self)>> {
        loop {
            let message = match self.responses.try_next().await {
                Ok(response) => present(response)?.message,
                Err(status) => {
                    let request =
                        SubscribeRequest { from: Some(From::Offset(self.position.offset)), ..self.request.clone() };
                    let client = &self.client;
                    let (start, responses) = client
                        .retry
                        .recover(status.into(), || call(client, request.clone(), Some(self.position)))
                        .await?;
                    self.responses = responses;
                    Some(Message::Start(start))
                }
            };
            if let Some(Message::End(_)) = message {
                return Ok(None);
            } else if let Some(event) = self.event(message)? {
                let progress = Progress { position: self.position, is_altered: self.is_altered };
                return Ok(Some(((event, progress), self)));
            }
        }
    }

    /// Converts a message to an event. Returns `None` for a watermark or a schema that a new call repeats.
    fn event(&mut self, message: Option<Message>) -> Result<Option<Event>> {
        Ok(Some(match message {
            Some(Message::Rows(rows)) => {
                self.position.offset = rows.offset + rows.count;
                Event::Rows { offset: rows.offset, rows: ipc::decode(rows.data).map_err(Error::encoding)? }
            }
            Some(Message::Watermark(watermark)) if watermark > self.watermark => {
                self.watermark = watermark;
                Event::Watermark(watermark)
            }
            Some(Message::Snapshot(snapshot)) => Event::Snapshot {
                rows: ipc::decode(snapshot.data).map_err(Error::encoding)?,
                truncated: snapshot.truncated,
            },
            Some(Message::Start(start)) if start.history != self.position.history => {
                return Err(Error::Discontinuity("the results that were read".into()));
            }
            Some(Message::Start(next) | Message::Replaced(next)) if next.definition > self.position.definition => {
                self.position.definition = next.definition;
                self.is_altered = next.altered;
                self.watermark = i64::MIN;
                Event::Replaced(ipc::decode(next.arrow_schema).map_err(Error::encoding)?.schema())
            }
            // A newer server may also have kinds of message that this client does not know.
            _ => return Ok(None),
        }))
    }
}

impl Client {
    /// Subscribes to the final results of a query.
    pub async fn subscribe(&self, query: &str, start: Start) -> Result<Subscription> {
        self.subscribe_live(query, start, Duration::ZERO).await
    }

    /// Subscribes to snapshots of the query's open windows too, at most one in each `interval`.
    pub async fn subscribe_live(&self, query: &str, start: Start, interval: Duration) -> Result<Subscription> {
        self.subscribe_after(query, start, interval, None).await
    }

    /// Subscribes as [`subscribe_live`](Self::subscribe_live) does. If `after` is set, the subscription resumes there
    /// instead of at `start`, and reports any replacement of the query since then.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub async fn subscribe_after(
        &self,
        query: &str,
        start: Start,
        interval: Duration,
        after: Option<Position>,
    ) -> Result<Subscription> {
        let from = match after.map_or(start, |position| Start::Offset(position.offset)) {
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
        let (start, responses) = self.retry.call(|| call(self, request.clone(), after)).await?;
        let earliest_offset = start.earliest_offset.unwrap_or(start.offset);
        let schema = ipc::decode(start.arrow_schema.clone()).map_err(Error::encoding)?.schema();
        let position =
            after.unwrap_or(Position { history: start.history, definition: start.definition, offset: start.offset });
        let responses =
            stream::iter([Ok(SubscribeResponse { message: Some(Message::Start(start)) })]).chain(responses).boxed();
        let reader = EventReader {
            client: self.without_lease(),
            request,
            responses,
            position,
            is_altered: false,
            watermark: i64::MIN,
        };
        Ok(Subscription {
            events: stream::try_unfold(reader, EventReader::next).fuse().boxed(),
            schema,
            progress: Progress { position, is_altered: false },
            earliest_offset,
            has_failed: false,
        })
    }
}
