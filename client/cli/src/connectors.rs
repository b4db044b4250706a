//! Watching the connectors of a command's own queries. They would keep trying for ever, and a command must end.

use std::time::{Duration, Instant};

use weir_client::{Client, QueryState};

use crate::{Failure, Result, say};

const PERIOD: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(30);

/// Does `work`, and waits for the sinks. It says what the connectors wait for, and fails if that lasts.
pub(crate) async fn watched<T>(
    client: &Client,
    patience: Option<Duration>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let all = async {
        let outcome = work.await?;
        while client.queries().await?.iter().any(|query| query.state() == QueryState::Running) {
            tokio::time::sleep(PERIOD / 20).await;
        }
        Ok(outcome)
    };
    tokio::select! {
        outcome = all => outcome,
        outcome = watch(client, patience.unwrap_or(PATIENCE)) => outcome,
    }
}

async fn watch<T>(client: &Client, patience: Duration) -> Result<T> {
    let (mut said, mut last_well) = (String::new(), Instant::now());
    loop {
        tokio::time::sleep(PERIOD).await;
        let streams =
            client.streams().await?.into_iter().map(|stream| (stream.connector_fails, stream.name, stream.detail));
        let queries =
            client.queries().await?.into_iter().map(|query| (query.connector_fails, query.name, query.detail));
        match streams.chain(queries).find(|(fails, ..)| *fails).map(|(_, name, detail)| format!("{name} {detail}")) {
            None => last_well = Instant::now(),
            Some(trouble) if last_well.elapsed() > patience => {
                return Err(Failure::Error(format!(
                    "{trouble}\nIt gave up after {} s; --wait sets that.",
                    patience.as_secs_f64()
                )));
            }
            Some(trouble) if trouble != said => {
                say(format_args!("warning: {trouble}"));
                said = trouble;
            }
            Some(_) => {}
        }
    }
}
