//! The HTTP routes that have a single response.

use std::io::Read;

use axum::{
    Json,
    body::{Body, Bytes},
    extract::{Path, Query, rejection::QueryRejection},
    http::{
        HeaderMap, StatusCode,
        header::{CONTENT_ENCODING, CONTENT_TYPE},
    },
    response::IntoResponse,
};
use flate2::read::MultiGzDecoder;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tonic::Status;
use weir_formats::{ipc, is_json};
use weir_proto::{
    Api,
    v1::{ingest_request::Message, statement_result::Outcome, *},
};

use super::{Caller, Failure, Result, json};
use crate::{
    error::Error,
    service::{
        Service,
        wire::{self, Encoding},
    },
    transport::MAX_REQUEST_BYTES,
};

pub(super) async fn streams(Caller(service): Caller) -> Result<Json<Value>> {
    let streams = service.list_streams(ListStreamsRequest::default()).await?.streams;
    Ok(Json(json!({"streams": streams.iter().map(json::stream).collect::<Value>()})))
}

pub(super) async fn queries(Caller(service): Caller) -> Result<Json<Value>> {
    let queries = service.list_queries_now().await?;
    Ok(Json(json!({"queries": queries.iter().map(json::query).collect::<Value>()})))
}

pub(super) async fn sql(Caller(service): Caller, headers: HeaderMap, body: Body) -> Result<impl IntoResponse> {
    let sql = String::from_utf8(read_body(&service, &headers, body).await?.into())
        .map_err(|_| Status::invalid_argument("SQL must be UTF-8"))?;
    let scripts = vec![Script { name: String::new(), sql }];
    let response = service.execute(ExecuteRequest { scripts, ..ExecuteRequest::default() }).await?;
    if let Some(path) = response.missing_files.first() {
        let message = format!("HTTP cannot bring the file {path} along; create a static table with `weir sql`");
        return Err(Status::invalid_argument(message).into());
    }
    let describe = |outcome| match outcome {
        Outcome::Message(message) => Ok(json!({"message": message}).to_string()),
        Outcome::Rows(rows) => {
            let rows = ipc::decode(rows)?;
            let columns = json::columns(&wire::columns(rows.schema_ref()));
            let rows = Encoding::Json.encode(&rows)?;
            Ok(format!(r#"{{"columns":{columns},"rows":{}}}"#, json::array(&rows)))
        }
    };
    let outcomes = response.results.into_iter().filter_map(|result| result.outcome);
    let results: Vec<String> = service.compute(move || outcomes.map(describe).collect()).await?;
    let warnings = if response.warnings.is_empty() {
        String::new()
    } else {
        format!(r#","warnings":{}"#, json!(response.warnings))
    };
    Ok(([(CONTENT_TYPE, "application/json")], format!(r#"{{"results":[{}]{warnings}}}"#, results.join(","))))
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Producer {
    partition: u32,
    producer: String,
    sequence: u64,
}

pub(super) async fn ingest(
    Caller(service): Caller,
    Path(stream): Path<String>,
    producer: Result<Query<Producer>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>> {
    service.check_may_ingest()?;
    let Query(Producer { partition, producer, sequence }) = producer?;
    let data = read_body(&service, &headers, body).await?;
    if sequence > 0 && producer.is_empty() {
        return Err(Status::invalid_argument("a sequence number needs a producer").into());
    }
    let start = IngestStart { stream, partition, producer_id: producer, ..IngestStart::default() };
    let batch = IngestBatch { sequence, format: format(&headers, &data).into(), data, ..IngestBatch::default() };
    let requests =
        [Message::Start(start), Message::Batch(batch)].map(|message| IngestRequest { message: Some(message) });
    let acks: Vec<IngestResponse> = service.ingest(stream::iter(requests).map(Ok).boxed()).await?.try_collect().await?;
    Ok(Json(acks.last().map(json::acknowledgement).unwrap_or_default()))
}

/// Detects the format of a body. The content type is not enough, since curl labels everything a form by default.
fn format(headers: &HeaderMap, data: &[u8]) -> Format {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default().to_lowercase();
    // Any bytes before the first visible character can belong to a byte order mark, or to UTF-16.
    let first = data.iter().find(|byte| byte.is_ascii_graphic());
    if kind.contains("json") || (!kind.contains("csv") && (matches!(first, Some(b'{' | b'[')) || is_json(data))) {
        Format::Json
    } else if data.starts_with(&[0xff; 4]) {
        Format::ArrowIpc
    } else {
        Format::Csv
    }
}

async fn read_body(service: &Service, headers: &HeaderMap, body: Body) -> Result<Bytes> {
    let too_large = || {
        let message = format!("cannot read the body, which may have {} MiB", MAX_REQUEST_BYTES >> 20);
        Failure::from(Status::invalid_argument(message)).with_status(StatusCode::PAYLOAD_TOO_LARGE)
    };
    let data = axum::body::to_bytes(body, MAX_REQUEST_BYTES).await.map_err(|error| {
        // All errors but that of the length come from the limit on uploads, and have a status.
        Status::try_from_error(error.into()).map_or_else(|_| too_large(), Failure::from)
    })?;
    if !headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding.as_bytes().eq_ignore_ascii_case(b"gzip")) {
        return Ok(data);
    }
    let decompress = move || {
        let mut plain = Vec::new();
        let read = MultiGzDecoder::new(&data[..]).take(MAX_REQUEST_BYTES as u64 + 1).read_to_end(&mut plain);
        read.map_err(|error| Error::BadRequest(format!("the body is not gzip, as Content-Encoding says: {error}")))?;
        Ok(plain)
    };
    let plain = service.compute(decompress).await?;
    if plain.len() > MAX_REQUEST_BYTES { Err(too_large()) } else { Ok(plain.into()) }
}
