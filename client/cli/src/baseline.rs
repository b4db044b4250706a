//! The summary of `weir ingest`. A server only keeps totals, so the summary is their change during the command.

use std::time::{Duration, Instant};

use weir_client::{Client, QueryInfo, StreamInfo};

use crate::{
    Failure, Result, count,
    feed::{Tally, accepted, rejected},
    say,
    summary::{Backfill, Summary},
};

/// A server waits only seconds for its queries before it reports, so one that takes this long will not answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// The server's totals before the first row was sent.
pub(crate) struct Baseline {
    began: Instant,
    totals: Result<Summary>,
}

impl Baseline {
    pub(crate) async fn take(client: &Client) -> Self {
        let began = Instant::now();
        Self { began, totals: totals(client).await }
    }

    /// Says what became of the rows that `tallies` count. The rows are stored by now, so a failure is only a warning.
    pub(crate) async fn report(self, client: &Client, stream: &str, tallies: &[Tally], is_backfill: bool) {
        if let Err(failure) = self.try_report(client, stream, tallies, is_backfill).await {
            say(format_args!("warning: cannot tell whether rows were late or failed: {failure}; see SHOW QUERIES"));
        }
    }

    async fn try_report(self, client: &Client, stream: &str, tallies: &[Tally], is_backfill: bool) -> Result {
        let before = self.totals?;
        let mut after = totals(client).await?;
        let gone = || Failure::Error(format!("the stream {stream} was dropped"));
        let own = after.stream(stream).cloned().ok_or_else(gone)?;
        after.queries.retain(|query| query.streams.contains(&own.name));
        let queries: Vec<QueryInfo> = after.queries.into_iter().map(|query| since(&before, query)).collect();

        let is_read = |stream: &&StreamInfo| queries.iter().any(|query| query.streams.contains(&stream.name));
        let new_rows = |stream: &StreamInfo| {
            stream.accepted.saturating_sub(before.stream(&stream.name).map_or(0, |earlier| earlier.accepted))
        };
        let all_rows: u64 = after.streams.iter().filter(is_read).map(new_rows).sum();
        if all_rows > accepted(tallies) {
            let others = count(all_rows - accepted(tallies), "row");
            say(format_args!("warning: other producers sent {others} meanwhile, which the counts of queries include"));
        }

        let had_begun = before.stream(stream).is_some_and(|stream| stream.accepted > 0 || stream.watermark.is_some());
        let backfill = match (is_backfill, had_begun) {
            (true, _) => Backfill::Used,
            (false, true) => Backfill::KeepsSome,
            (false, false) => Backfill::KeepsAll,
        };
        let streams = vec![StreamInfo { accepted: accepted(tallies), rejected: rejected(tallies), ..own }];
        Summary { streams, queries, sinks: None }.say(backfill, self.began.elapsed());
        Ok(())
    }
}

/// Unlike the rows, the totals are not worth waiting for a server that is unavailable.
async fn totals(client: &Client) -> Result<Summary> {
    let client = client.without_retry();
    let silent = |_| Failure::Error(format!("the server did not answer within {} s", TIMEOUT.as_secs()));
    tokio::time::timeout(TIMEOUT, Summary::fetch(&client)).await.map_err(silent)?
}

/// Returns `query` with only what it has counted since `before`. A query created or replaced since then began at 0.
fn since(before: &Summary, mut query: QueryInfo) -> QueryInfo {
    let is_same = |earlier: &&QueryInfo| {
        let has_grown = earlier.rows <= query.rows && earlier.late <= query.late && earlier.failed <= query.failed;
        earlier.sql == query.sql && has_grown
    };
    if let Some(earlier) = before.queries.iter().find(is_same) {
        query.rows -= earlier.rows;
        query.late -= earlier.late;
        query.failed -= earlier.failed;
        query.first_dropped.retain(|row| !earlier.first_dropped.contains(row));
        query.is_behind |= earlier.is_behind;
    }
    query
}
