//! The commands of `weir` that are clients of a service.
//!
//! Results go to standard output. Progress, warnings and dropped rows go to standard error.
//!
//! This crate is internal. It is separate from `weir-client` so that users of that library do not compile the
//! dependencies of a command line.

mod apply;
mod baseline;
mod check;
mod connectors;
mod dump;
mod feed;
mod history;
mod infer;
mod ingest;
mod offset_file;
mod output;
mod paused;
mod replay;
mod report;
mod run;
mod savepoint;
mod scripts;
mod server;
mod session;
mod shell;
mod signal;
mod sinks;
mod sql;
mod subscribe;
mod summary;
mod system_table;
mod test;

use std::{fmt::Display, io, path::Path, process::ExitCode, time::Duration};

pub use report::{count, say};
pub use scripts::{Variables, execute, execute_with_warnings, load_scripts};
pub use signal::{reload_signals, stop_signal};

use weir_client::Client;

use self::server::{BRIEF_WAIT, ConnectArgs, LONG_WAIT, Server};

/// The result of a command.
pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// Why a command did not do its job.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The command line is wrong.
    #[error("{0}")]
    Usage(String),
    /// The command failed for any other reason.
    #[error("{0}")]
    Error(String),
    /// A dry run found changes to make.
    #[error("{0}")]
    Changes(String),
    /// A plan was not applied, and loses data.
    #[error("{0}")]
    NeedsForce(String),
    /// The reader of the output closed the pipe, as `head` does. This counts as success.
    #[error("the output was closed")]
    ClosedPipe,
}

impl Failure {
    /// A failure to read or write `path`.
    pub fn file(path: &Path, error: impl Display) -> Self {
        Self::Error(format!("{}: {error}", path.display()))
    }

    /// Writes the failure to standard error, and returns the exit status.
    pub fn report(&self) -> ExitCode {
        let (status, prefix) = match self {
            Self::ClosedPipe => return ExitCode::SUCCESS,
            Self::Error(_) => (1, "error: "),
            Self::Usage(_) => (2, "error: "),
            Self::Changes(_) => (3, ""),
            Self::NeedsForce(_) => (4, ""),
        };
        say(format_args!("{prefix}{self}"));
        ExitCode::from(status)
    }
}

impl From<weir_client::Error> for Failure {
    fn from(error: weir_client::Error) -> Self {
        match error {
            weir_client::Error::Connect { .. } => {
                Self::Error(format!("{error}; start one with `weir serve`, or name it with --server"))
            }
            weir_client::Error::Tls(_) => Self::Error(format!("{error}; check https:// in --server, and --tls-ca")),
            other => Self::Error(other.to_string()),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::ClosedPipe } else { Self::Error(error.to_string()) }
    }
}

impl From<weir_formats::Error> for Failure {
    fn from(error: weir_formats::Error) -> Self {
        match error {
            weir_formats::Error::Io(error) => error.into(),
            other => Self::Error(other.to_string()),
        }
    }
}

/// The commands.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Run queries over files, and exit when the files end
    Run(run::Run),
    /// Run SQL on a server, or open a shell
    Sql(sql::Sql),
    /// Parse and plan SQL, without a server
    Check(check::Check),
    /// Make a server's definitions equal to those in files of SQL
    Apply(apply::Apply),
    /// Print a server's definitions as SQL
    Dump(dump::Dump),
    /// Send files to a stream on a server
    Ingest(ingest::Ingest),
    /// Send files to a Kafka topic, as JSON
    Replay(replay::Replay),
    /// Print the results of a query on a server as they come
    Subscribe(subscribe::Subscribe),
    /// Print a CREATE STREAM to start from, for the rows in a file
    Infer(infer::Infer),
    /// Copy all that a server has into a folder, while it runs
    Savepoint(savepoint::Savepoint),
    /// Test queries with sqllogictest files
    Test(test::Test),
}

/// How a command runs the service in its own process.
#[derive(clap::Args)]
pub struct LocalService {
    /// The number of threads that decode and run queries in this process [default: the number of cores]
    #[arg(long, value_name = "N", env = "WEIR_WORKERS")]
    pub workers: Option<std::num::NonZeroUsize>,
    /// Keep this process within this much memory, such as 4GiB, by spilling state to the temporary folder [default: four
    /// fifths of the machine's or the container's]
    #[arg(long, value_name = "SIZE", env = "WEIR_MEMORY_LIMIT")]
    pub memory_limit: Option<String>,
}

impl Command {
    /// Returns the options for the service in this process, if the command has any.
    pub fn local_service(&self) -> Option<&LocalService> {
        match self {
            Self::Run(run) => Some(&run.service),
            Self::Test(test) => Some(&test.service),
            _ => None,
        }
    }

    /// Runs the command. `local` starts a service in this process, for the commands that need no server.
    pub async fn execute(self, local: impl FnOnce() -> Result<Client>) -> Result {
        match self {
            Self::Run(run) => run.execute(local).await,
            Self::Sql(sql) => sql.execute().await,
            Self::Check(check) => check.execute(local()?).await,
            Self::Apply(apply) => apply.execute().await,
            Self::Dump(dump) => dump.execute().await,
            Self::Ingest(ingest) => ingest.execute().await,
            Self::Replay(replay) => replay.execute(local()?).await,
            Self::Subscribe(subscribe) => subscribe.execute().await,
            Self::Infer(infer) => infer.execute(),
            Self::Savepoint(savepoint) => savepoint.execute().await,
            Self::Test(test) => test.execute(local()?).await,
        }
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("it must be a number of seconds")
}

#[derive(clap::Args)]
struct BatchRows {
    /// Put at most this many rows in a micro-batch; results stay the same
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    batch_rows: Option<u32>,
}

impl BatchRows {
    /// Returns the cap in the API's form, where 0 means no cap.
    fn cap(&self) -> u32 {
        self.batch_rows.unwrap_or(0)
    }
}

/// Parses `NAME=VALUE`.
fn pair(text: &str) -> Result<(String, String), &'static str> {
    let split = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    split.map(|(name, value)| (name.into(), value.into())).ok_or("it needs a name, then =, then a value")
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}
