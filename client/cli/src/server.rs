//! The options for connecting to a server.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use weir_client::{Client, ConnectOptions};

use crate::{Failure, Result, say, seconds};

/// The default retry timeout of long-running commands, such as `ingest` and `subscribe`.
pub(crate) const LONG_WAIT: Duration = Duration::from_mins(5);
/// The default retry timeout of the other commands.
pub(crate) const BRIEF_WAIT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Server {
    /// The server's address
    #[arg(long, value_name = "URL", env = "WEIR_SERVER", default_value = "http://127.0.0.1:7878")]
    server: String,
    #[command(flatten)]
    connection: ConnectArgs,
}

#[derive(clap::Args)]
pub(crate) struct ConnectArgs {
    /// How long to wait each time the server is away [default: 300 for ingest and subscribe, and otherwise 2]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub(crate) wait: Option<Duration>,
    /// A file with the token to send [default: the variable WEIR_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust the certificates in this PEM file, instead of the system's
    #[arg(long, value_name = "FILE", env = "WEIR_TLS_CA")]
    tls_ca: Option<PathBuf>,
}

impl Server {
    pub(crate) async fn connect(&self, default_wait: Duration) -> Result<Client> {
        self.connection.connect(&self.server, default_wait).await
    }
}

impl ConnectArgs {
    pub(crate) async fn connect(&self, url: &str, default_wait: Duration) -> Result<Client> {
        let wait = self.wait.unwrap_or(default_wait);
        let mut options = ConnectOptions::default().retry_timeout(wait);
        if wait > BRIEF_WAIT {
            options = options
                .on_disconnect(move |error| say(format_args!("{error}; waiting for up to {} s", wait.as_secs_f64())));
        }
        let read = |path: &Path| fs::read_to_string(path).map_err(|error| Failure::file(path, error));
        if let Some(token) = self.token_file.as_deref().map(read).transpose()?.or_else(|| env::var("WEIR_TOKEN").ok()) {
            options = options.token(token.trim_start_matches('\u{feff}').trim());
        }
        if let Some(path) = &self.tls_ca {
            options = options.certificate_authority(read(path)?);
        }
        Ok(Client::connect_with(url, options).await?)
    }
}
