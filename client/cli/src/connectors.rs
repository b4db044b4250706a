//! A watchdog for the connectors of a command's own queries. Connectors retry for ever, but a command must end.

use std::time::{Duration, Instant};

use weir_client::{Client, QueryState};

use crate::{Failure, Result, say};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Runs `work`, and waits for the sinks. Warns of connector errors, and fails if they last longer than `timeout`.
pub(crate) async fn watched<T>(
    client: &Client,
    timeout: Option<Duration>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let all = async {
        let outcome = work.await?;
        while client.queries().await?.iter().any(|query| query.state() == QueryState::Running) {
            tokio::time::sleep(POLL_INTERVAL / 20).await;
        }
        Ok(outcome)
    };
    tokio::select! {
        outcome = all => outcome,
        outcome = watch(client, timeout.unwrap_or(DEFAULT_TIMEOUT)) => outcome,
    }
}

async fn watch<T>(client: &Client, timeout: Duration) -> Result<T> {
    let mut last_warning = String::new();
    let mut last_healthy = Instant::now();
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let streams =
            client.streams().await?.into_iter().map(|stream| (stream.connector_fails, stream.name, stream.detail));
        let queries =
            client.queries().await?.into_iter().map(|query| (query.connector_fails, query.name, query.detail));
        match streams.chain(queries).find(|(fails, ..)| *fails).map(|(_, name, detail)| format!("{name} {detail}")) {
            None => last_healthy = Instant::now(),
            Some(error) if last_healthy.elapsed() > timeout => {
                return Err(Failure::Error(format!(
                    "{error}\nIt gave up after {} s; --wait sets that.",
                    timeout.as_secs_f64()
                )));
            }
            Some(error) if error != last_warning => {
                say(format_args!("warning: {error}"));
                last_warning = error;
            }
            Some(_) => {}
        }
    }
}
