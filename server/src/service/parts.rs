//! Sending the results of a script in parts.

use weir_formats::ipc;
use weir_proto::v1::{ExecuteResponse, ExecuteStreamingResponse, StatementResult, statement_result::Outcome};

use super::{buffers::LARGE_MESSAGE_BYTES, responses::Responder, wire::Encoding};
use crate::{error::Result, runtime::Workers};

/// The rows in `response` must be in Arrow.
pub(super) async fn send(
    response: ExecuteResponse,
    encoding: Encoding,
    workers: Workers,
    responder: Responder<ExecuteStreamingResponse>,
) -> Result<()> {
    let ExecuteResponse { results, missing_files, warnings } = response;
    responder.send(ExecuteStreamingResponse { missing_files, warnings, ..Default::default() }).await;
    for (statement, result) in (0..).zip(results) {
        let parts = match result.outcome {
            Some(Outcome::Rows(rows)) => {
                let parts =
                    workers.run(move || encoding.encode_in_parts(&ipc::decode(rows)?, LARGE_MESSAGE_BYTES)).await?;
                parts.into_iter().map(|(_, data)| Outcome::Rows(data)).collect()
            }
            other => Vec::from_iter(other),
        };
        for part in parts {
            let result = Some(StatementResult { outcome: Some(part) });
            responder.send(ExecuteStreamingResponse { statement, result, ..Default::default() }).await;
        }
    }
    Ok(())
}
