//! The one binary: it joins the server and the client's commands.

mod demo;
mod packs;
mod serve;

use std::{
    env,
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser};
use weir_cli::{Failure, LocalService, Result};
use weir_client::Client;
use weir_server::{Config, Service};

/// Batches are allocated on one thread and freed on another, which is what mimalloc is designed for.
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
    /// Write the example queries into a folder
    Init(packs::Init),
    /// Start a server
    Serve(Box<serve::Serve>),
    #[command(flatten)]
    Client(Box<weir_cli::Command>),
    /// Print the script that completes these commands in a shell
    #[command(after_help = "Example:\n  weir completions bash > ~/.local/share/bash-completion/completions/weir")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let command = Weir::parse();
    // The I/O threads do little computing, and more of them would compete with the workers for cores.
    let io_threads = Config::default().workers.get().div_ceil(4);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(io_threads).enable_all().build();
    let outcome = runtime.map_err(Failure::from).and_then(|runtime| {
        let is_server = matches!(command, Weir::Serve(_));
        let outcome = runtime.block_on(command.execute());
        // A server has stored all that it acknowledged, and must not wait for a disk or a broker that hangs.
        if is_server {
            runtime.shutdown_background();
        }
        outcome
    });
    outcome.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}

impl Weir {
    async fn execute(self) -> Result {
        match self {
            Self::Demo(demo) => demo.execute().await,
            Self::Init(init) => init.execute(),
            Self::Completions { shell } => {
                // The script goes through a buffer, because clap_complete panics if it writes to a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "weir", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
            Self::Serve(serve) => serve.execute().await,
            Self::Client(command) => {
                let config = local_config(command.local_service())?;
                command.execute(|| Ok(Client::in_process(Service::new(config)?))).await
            }
        }
    }
}

/// Returns the settings of a service in this process. Its SQL is the user's own, and so may write below the working folder.
fn local_config(options: Option<&LocalService>) -> Result<Config> {
    let mut config = Config::default();
    if let Some(LocalService { workers, memory_limit }) = options {
        config.workers = workers.unwrap_or(config.workers);
        let invalid = |error| Failure::Usage(format!("invalid value for --memory-limit: {error}"));
        config.memory_limit = memory_limit.as_deref().map(serve::size).transpose().map_err(invalid)?;
    }
    config.allowed_folder = Some(".".into());
    config.secrets_dir = env::var_os("WEIR_SECRETS_DIR").filter(|folder| !folder.is_empty()).map(Into::into);
    Ok(config)
}
