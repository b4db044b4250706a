//! Every sqllogictest file, on a service that is restarted before each step, at another worker count. Half of
//! the services spill all their state.

use std::num::NonZeroUsize;

use ::weir_client::Client;
use ::weir_server::{Config, Service, StorageConfig};
use clap::Parser;
use futures::{StreamExt, stream};
use tempfile::TempDir;
use tokio::{runtime::Runtime, sync::Mutex};
use tonic::{Result, Status};
use weir_proto::{Api, Messages, v1::*};

use crate::sql_files::slt_files;

/// Takes a checkpoint before each restart, or leaves all to the replay.
struct Restarting {
    takes_checkpoints: bool,
    state: Mutex<(TempDir, usize)>,
}

impl Restarting {
    /// Runs `request` on a service that lives for it alone. Dropping its runtime is as abrupt as a kill.
    async fn run(&self, request: ExecuteRequest) -> Result<ExecuteResponse> {
        let (folder, starts) = &mut *self.state.lock().await;
        *starts += 1;
        let mut config = Config::default();
        let mut storage = StorageConfig::new(folder.path());
        config.workers = NonZeroUsize::new(1 + *starts % 3).unwrap();
        config.memory_limit = (*starts % 4 < 2).then_some(1);
        storage.checkpoint_interval = std::time::Duration::from_hours(1);
        let takes_checkpoints = self.takes_checkpoints;
        let life = async move {
            let service = Service::open(config, storage).await.unwrap();
            let outcome = service.execute(request).await;
            if takes_checkpoints {
                service.shut_down().await.unwrap();
            }
            outcome
        };
        tokio::task::spawn_blocking(|| Runtime::new().unwrap().block_on(life)).await.unwrap()
    }
}

/// Cuts a script between its INSERT and what closes the windows, where there is most state.
fn cut(request: &ExecuteRequest) -> Option<[ExecuteRequest; 2]> {
    let sql = &request.scripts.last()?.sql;
    let insert = sql.rfind("INSERT INTO")?;
    let end = insert + ["FINISH STREAM", "ADVANCE STREAM"].iter().filter_map(|word| sql[insert..].find(word)).min()?;
    let part = |sql: &str| {
        let mut part = request.clone();
        part.scripts.last_mut().unwrap().sql = sql.into();
        part
    };
    (!sql[end..].contains("CREATE") && !sql[end..].contains("DROP")).then(|| [part(&sql[..end]), part(&sql[end..])])
}

#[tonic::async_trait]
impl Api for Restarting {
    async fn execute(&self, request: ExecuteRequest) -> Result<ExecuteResponse> {
        let Some([first, second]) = cut(&request) else { return self.run(request).await };
        match self.run(first).await? {
            response if response.missing_files.is_empty() => self.run(second).await,
            response => Ok(response),
        }
    }

    /// `weir test` asks for a private namespace for each file, and gets the shared namespace of a new folder.
    async fn open_namespace(&self, _: OpenNamespaceRequest) -> Result<Messages<OpenNamespaceResponse>> {
        self.state.lock().await.0 = TempDir::new().unwrap();
        Ok(stream::iter([Ok(OpenNamespaceResponse::default())]).boxed())
    }

    async fn list_streams(&self, _: ListStreamsRequest) -> Result<ListStreamsResponse> {
        unused()
    }

    async fn describe_stream(&self, _: DescribeStreamRequest) -> Result<DescribeStreamResponse> {
        unused()
    }

    async fn list_queries(&self, _: ListQueriesRequest) -> Result<ListQueriesResponse> {
        unused()
    }

    async fn describe_query(&self, _: DescribeQueryRequest) -> Result<DescribeQueryResponse> {
        unused()
    }

    async fn ingest(&self, _: Messages<IngestRequest>) -> Result<Messages<IngestResponse>> {
        unused()
    }

    async fn subscribe(&self, _: SubscribeRequest) -> Result<Messages<SubscribeResponse>> {
        unused()
    }

    async fn savepoint(&self, _: SavepointRequest) -> Result<Messages<SavepointResponse>> {
        unused()
    }
}

fn unused<T>() -> Result<T> {
    Err(Status::unimplemented("weir test only runs SQL"))
}

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: weir_cli::Command,
}

async fn test_all(takes_checkpoints: bool) {
    let service = Restarting { takes_checkpoints, state: Mutex::new((TempDir::new().unwrap(), 0)) };
    let arguments = Arguments::parse_from(["weir".into(), "test".into()].into_iter().chain(slt_files()));
    arguments.command.execute(|| Ok(Client::in_process(service))).await.unwrap();
}

#[tokio::test]
async fn every_file_passes_through_checkpoints() {
    test_all(true).await;
}

#[tokio::test]
async fn every_file_passes_through_replays() {
    test_all(false).await;
}
