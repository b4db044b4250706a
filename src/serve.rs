//! `weir serve`.

use std::{
    io::{self, IsTerminal},
    num::NonZeroUsize,
    path::PathBuf,
};

use tokio::net::TcpListener;
use weir_client::{
    Client, Outcome,
    cli::{Failure, Result, Variables, execute, load_scripts},
};
use weir_server::{Config, Service};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir serve --in-memory
  weir serve queries/disks --listen 127.0.0.1:9000 --workers 4")]
pub(crate) struct Serve {
    /// Files of SQL to apply at the start, or folders whose .sql files apply in name order
    sql: Vec<PathBuf>,
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7878")]
    listen: String,
    /// Allow an address other than loopback, though anyone who can reach it has full access
    #[arg(long)]
    insecure: bool,
    /// Keep everything in memory, which is the only storage so far
    #[arg(long)]
    in_memory: bool,
    /// The number of threads that decode and run queries [default: the number of cores]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    #[command(flatten)]
    variables: Variables,
}

impl Serve {
    pub(crate) async fn execute(self) -> Result {
        tracing_subscriber::fmt()
            .with_writer(io::stderr)
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            .log_internal_errors(false)
            .init();
        let cannot_listen = |error| {
            Failure::Error(format!("cannot listen on {}: {error}; choose another address with --listen", self.listen))
        };
        let listener = TcpListener::bind(&self.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr()?;
        if !address.ip().is_loopback() && !self.insecure {
            return Err(Failure::Usage(format!(
                "anyone who can reach {address} would have full access; add --insecure if that is meant"
            )));
        }

        let mut config = Config::default();
        config.workers = self.workers.unwrap_or(config.workers);
        let service = Service::new(config)?;
        let script = load_scripts(self.variables.script(), &self.sql)?;
        for outcome in execute(&Client::in_process(service.clone()), script, "".as_ref()).await? {
            if let Outcome::Message(message) = outcome {
                tracing::info!("{message}");
            }
        }
        if !self.in_memory {
            tracing::warn!("streams, queries and results are kept in memory only, and go when the server stops");
        }
        let stop = stop_signal()?;
        tracing::info!("listening on http://{address}");
        tokio::select! {
            outcome = weir_server::serve(service, listener) => Ok(outcome?),
            () = stop => Ok(()),
        }
    }
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
