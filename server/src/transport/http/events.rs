//! A subscription as server-sent events. Each row is an event, whose id has the row's offset and the server's history.

use std::{convert::Infallible, time::Duration};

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
            Ok(response) => response.message.map(|message| events(message, history)).unwrap_or_default(),
            Err(status) => vec![named("failure", Failure::from(status).json())],
        })
    });
    Ok(Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::new().interval(KEEP_ALIVE)))
}

fn id(offset: u64, history: u64) -> String {
    format!("{offset}-{history:x}")
}

fn offset_after(last: &str, history: u64) -> tonic::Result<u64> {
    match last.split_once('-').and_then(|(offset, _)| offset.parse().ok()) {
        Some(offset) if id(offset, history) == last => Ok(offset.saturating_add(1)),
        Some(_) => Err(Status::failed_precondition(
            "that event is from before a restore, or a restart without a data folder; subscribe without Last-Event-ID",
        )),
        None => Err(Status::invalid_argument("Last-Event-ID must be the id of an event; for an offset, use from")),
    }
}

fn events(message: Message, history: u64) -> Vec<Event> {
    let schema = |schema: ResultSchema| json!({"offset": schema.offset, "columns": json::columns(&schema.columns)});
    vec![match message {
        Message::Rows(rows) => {
            let event = |(offset, row)| Event::default().id(id(offset, history)).data::<&str>(row);
            return (rows.offset..).zip(String::from_utf8_lossy(&rows.data).lines()).map(event).collect();
        }
        // With an id, a subscriber from `latest` misses nothing if it is cut off before its first row.
        Message::Start(start) if start.offset > 0 => {
            let last = id(start.offset - 1, history);
            named("start", schema(start)).id(last)
        }
        Message::Start(start) => named("start", schema(start)),
        Message::Replaced(next) => named("replaced", schema(next)),
        Message::Watermark(watermark) => named("watermark", json!({"watermark": json::time(Some(watermark))})),
        Message::Snapshot(snapshot) => named(
            "snapshot",
            format!(r#"{{"rows":{},"truncated":{}}}"#, json::array(&snapshot.data), snapshot.truncated),
        ),
        Message::End(end) => named("end", json!({"next_offset": end.next_offset})),
    }]
}

fn named(name: &str, data: impl ToString) -> Event {
    Event::default().event(name).data(data.to_string())
}
