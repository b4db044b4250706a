//! The one binary: it joins the server and the client's commands.

mod demo;
mod serve;

use std::process::ExitCode;

use clap::Parser;
use weir_client::{Client, cli};
use weir_server::{Config, Service};

/// Batches are allocated on one thread and freed on another, where the system's allocator keeps returning their pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Streaming SQL in one binary.
#[derive(Parser)]
#[command(
    version,
    after_help = "Examples:
  weir demo
  weir run queries/disks --input disks=disks.csv --out results

  weir serve queries/disks &
  weir ingest disks disks.csv --finish
  weir subscribe temperature_1d"
)]
enum Weir {
    /// Watch Weir work on a made-up fleet of disks
    Demo(demo::Demo),
    /// Start a server
    Serve(serve::Serve),
    #[command(flatten)]
    Client(cli::Command),
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Weir::parse() {
        Weir::Demo(demo) => demo.execute().await,
        Weir::Serve(serve) => serve.execute().await,
        Weir::Client(command) => command.execute(|| Ok(Client::in_process(Service::new(Config::default())?))).await,
    };
    outcome.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}
