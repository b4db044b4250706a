//! A subscription as server-sent events. Each row is an event, whose id has the row's offset and the server's history.

use std::{convert::Infallible, iter, time::Duration};

use axum::{
    extract::{Path, Query, rejection::QueryRejection},
    http::HeaderMap,
    response::{
        IntoResponse, Sse,
        sse::{Event, KeepAlive},
    },
};
use futures::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tonic::Status;
use weir_proto::{
    Api,
    v1::{Format, ResultSchema, SubscribeRequest, subscribe_request::From, subscribe_response::Message},
};

use super::{Caller, Failure, Result, json};

/// Proxies cut connections that are idle for a minute.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// Stands in an id for the offset before that of the first row.
const BEFORE_FIRST: &str = "start";

type Events = Box<dyn Iterator<Item = Event> + Send>;

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Parameters {
    from: Option<String>,
    live: u32,
}

pub(super) async fn results(
    Caller(service): Caller,
    Path(query): Path<String>,
    parameters: Result<Query<Parameters>, QueryRejection>,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    let Query(parameters) = parameters?;
    let history = service.history();
    let from = match (headers.get("last-event-id").filter(|id| !id.is_empty()), parameters.from.as_deref()) {
        (Some(id), _) => Some(From::Offset(offset_after(id.to_str().unwrap_or_default(), history)?)),
        (None, None | Some("earliest")) => None,
        (None, Some("latest")) => Some(From::Latest(true)),
        (None, Some(offset)) => {
            let wrong = |_| Status::invalid_argument("from must be earliest, latest or an offset");
            Some(From::Offset(offset.parse().map_err(wrong)?))
        }
    };
    let request = SubscribeRequest {
        query,
        from,
        format: Format::Json.into(),
        live_interval_ms: parameters.live,
        ..Default::default()
    };
    let responses = service.subscribe(request).await?;
    let events = responses.flat_map(move |response| {
        stream::iter(match response {
            Ok(response) => {
                response.message.map_or(Box::new(iter::empty()) as Events, |message| events(message, history))
            }
            Err(status) => Box::new(iter::once(named("failure", Failure::from(status).json()))),
        })
    });
    Ok(Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)))
}

/// Returns the id of the event after which `next` is the offset of the next row.
fn id(next: u64, history: u64) -> String {
    match next.checked_sub(1) {
        Some(offset) => format!("{offset}-{history:x}"),
        None => format!("{BEFORE_FIRST}-{history:x}"),
    }
}

fn offset_after(last: &str, history: u64) -> tonic::Result<u64> {
    let next = |offset: &str| if offset == BEFORE_FIRST { Some(0) } else { offset.parse::<u64>().ok()?.checked_add(1) };
    match last.split_once('-').and_then(|(offset, _)| next(offset)) {
        Some(next) if id(next, history) == last => Ok(next),
        Some(_) => Err(Status::failed_precondition(
            "that event is from before a restore, or a restart without a data folder; subscribe without Last-Event-ID",
        )),
        None => Err(Status::invalid_argument("Last-Event-ID must be the id of an event; for an offset, use from")),
    }
}

fn events(message: Message, history: u64) -> Events {
    let schema = |schema: ResultSchema| json!({"offset": schema.offset, "columns": json::columns(&schema.columns)});
    Box::new(iter::once(match message {
        Message::Rows(rows) => {
            // An event takes several times the memory of its row, so each is made only when it can be sent.
            let mut rest = rows.data;
            return Box::new((rows.offset + 1..).map_while(move |next| {
                let line = rest.split_to(memchr::memchr(b'\n', &rest)? + 1);
                Some(Event::default().id(id(next, history)).data(String::from_utf8_lossy(line.trim_ascii_end())))
            }));
        }
        // With an id, a subscriber from `latest` misses nothing if it is cut off before its first row.
        Message::Start(start) => {
            let last = id(start.offset, history);
            named("start", schema(start)).id(last)
        }
        Message::Replaced(next) => named("replaced", schema(next)),
        Message::Watermark(watermark) => named("watermark", json!({"watermark": json::time(Some(watermark))})),
        Message::Snapshot(snapshot) => named(
            "snapshot",
            format!(r#"{{"rows":{},"truncated":{}}}"#, json::array(&snapshot.data), snapshot.truncated),
        ),
        Message::End(end) => named("end", json!({"next_offset": end.next_offset})),
    }))
}

fn named(name: &str, data: impl ToString) -> Event {
    Event::default().event(name).data(data.to_string())
}
