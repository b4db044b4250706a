//! Changing a running system: ALTER, sinks, pauses and what they report.

mod cutovers;
pub(crate) mod equivalence;
mod sinks;

use weir_client::Client;

/// Has a single server index its logs by time, which it does each second and at each change of a definition.
async fn index_logs(client: &Client) {
    client.execute("CREATE VIEW tick AS SELECT 1; DROP VIEW tick").await.unwrap();
}
