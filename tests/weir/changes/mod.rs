//! Changing a running system: ALTER, sinks, pauses and what they report.

mod cutovers;
pub(crate) mod equivalence;
mod sinks;

use std::time::Duration;

use weir_client::{Client, Event, Start};

use crate::{
    site::until,
    support::{lines, select},
};

/// Has a single server index its logs by time, which it does each second and at each change of a definition.
async fn index_logs(client: &Client) {
    client.execute("CREATE VIEW tick AS SELECT 1; DROP VIEW tick").await.unwrap();
}

pub(crate) async fn until_delivered(client: &Client) {
    let waiting = "SELECT name FROM system.sinks WHERE undelivered > 0 AND state <> 'paused'";
    until(async || select(client, waiting).await.is_empty()).await;
}

/// A query is altered to other columns, and then replaced.
pub(crate) const ALTERED_AND_REPLACED: &str = "
    CREATE STREAM e (v INT, t TEXT); CREATE QUERY q AS SELECT v FROM e; INSERT INTO e VALUES (1, 'a');
    ALTER QUERY q AS SELECT t FROM e; INSERT INTO e VALUES (2, 'b');
    CREATE OR REPLACE QUERY q AS SELECT v, t FROM e; INSERT INTO e VALUES (3, 'c'); FINISH STREAM e";

/// Checks the results of [`ALTERED_AND_REPLACED`], for a subscriber that resumes after each event.
pub(crate) async fn assert_each_plan_keeps_its_results(client: &Client) {
    let mut seen = Vec::new();
    let mut position = None;
    loop {
        let mut subscription = client.subscribe_after("q", Start::Offset(0), Duration::ZERO, position).await.unwrap();
        match subscription.next().await.unwrap() {
            Some(Event::Rows { rows, .. }) => seen.extend(lines(&rows)),
            Some(Event::Replaced(_)) => {
                seen.push(if subscription.is_altered() { "altered" } else { "replaced" }.into())
            }
            Some(other) => panic!("{other:?}"),
            None => break,
        }
        position = Some(subscription.position());
    }
    assert_eq!(seen, ["1", "altered", "b", "replaced", "3 c"]);
}
