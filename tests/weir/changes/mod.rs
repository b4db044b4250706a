//! Changing a running system: ALTER, sinks, pauses and what they report.

mod cutovers;
pub(crate) mod equivalence;
mod sinks;

use weir_client::Client;

use crate::{site::until, support::select};

/// Has a single server index its logs by time, which it does each second and at each change of a definition.
async fn index_logs(client: &Client) {
    client.execute("CREATE VIEW tick AS SELECT 1; DROP VIEW tick").await.unwrap();
}

pub(crate) async fn until_delivered(client: &Client) {
    let waiting = "SELECT name FROM system.sinks WHERE undelivered > 0 AND state <> 'paused'";
    until(async || select(client, waiting).await.is_empty()).await;
}
