//! `weir serve`.

use std::{
    env, fs,
    io::{self, IsTerminal},
    net::SocketAddr,
    num::{NonZeroU8, NonZeroUsize},
    path::{Path, PathBuf},
    time::Duration,
};

use clap::builder::BoolishValueParser;
use futures::{Stream, StreamExt};
use tokio::net::TcpListener;
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};
use weir_cli::{Failure, Result, Variables, execute_with_warnings, load_scripts, reload_signals, stop_signal};
use weir_client::Client;
use weir_server::{
    Access, ClusterConfig, Config, Reloader, Service, StorageConfig, Tokens, parse_duration, parse_size,
};

/// A small `--memory-limit` does not take the default of `--select-memory` below this.
const MIN_SELECT_MEMORY: u64 = 256 << 20;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir serve --in-memory
  weir serve --data-dir /var/lib/weir --retention 30days --retention-size 20GiB
  weir serve queries/disks --listen 127.0.0.1:9000 --workers 4
  weir serve queries/disks --cluster disks --brokers kafka:9092")]
pub(crate) struct Serve {
    /// Files of SQL to apply at the start, or folders whose .sql files apply in name order
    sql: Vec<PathBuf>,
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7878", env = "WEIR_LISTEN")]
    listen: String,
    /// Store nothing, whatever the other options say: a restart loses all definitions, state and results
    #[arg(long, conflicts_with = "restore", env = "WEIR_IN_MEMORY", value_parser = BoolishValueParser::new())]
    in_memory: bool,
    /// The number of threads that decode and run queries [default: the number of cores]
    #[arg(long, value_name = "N", env = "WEIR_WORKERS")]
    workers: Option<NonZeroUsize>,
    /// Keep the process within this much memory, such as 4GiB, by spilling state to the disk [default: four fifths of the
    /// machine's or the container's]
    #[arg(long, value_name = "SIZE", value_parser = size, env = "WEIR_MEMORY_LIMIT")]
    memory_limit: Option<u64>,
    /// The most memory for all plain SELECTs together [default: 2GiB, or --memory-limit but at least 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size, env = "WEIR_SELECT_MEMORY")]
    select_memory: Option<u64>,
    /// How long a plain SELECT may run [default: 5min]
    #[arg(long, value_name = "DURATION", value_parser = duration, env = "WEIR_SELECT_TIMEOUT")]
    select_timeout: Option<Duration>,
    /// Let SQL name files in this folder: those of sinks, and certificates for Kafka
    #[arg(long, value_name = "DIR", env = "WEIR_ALLOW_DIR")]
    allow_dir: Option<PathBuf>,
    /// Read each SECRET 'name' from the file of that name in this folder, or else from WEIR_SECRET_NAME
    #[arg(long, value_name = "DIR", env = "WEIR_SECRETS_DIR")]
    secrets_dir: Option<PathBuf>,
    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", default_value = "text", env = "WEIR_LOG_FORMAT")]
    log_format: LogFormat,
    /// The least level that is logged: error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info", env = "WEIR_LOG_LEVEL")]
    log_level: Level,
    #[command(flatten)]
    variables: Variables,
    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    cluster: Cluster,
    #[command(flatten)]
    access: AccessArgs,
}

#[derive(Clone, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Access")]
struct AccessArgs {
    /// A file with a line for each token, such as write:TOKEN; the roles are read, write and admin. SIGHUP reloads it
    /// [default: WEIR_TOKENS]
    #[arg(long, value_name = "FILE", env = "WEIR_TOKENS_FILE")]
    tokens: Option<PathBuf>,
    /// Speak TLS, with this chain of certificates in PEM. SIGHUP reloads it and its key
    #[arg(long, value_name = "FILE", requires = "tls_key", env = "WEIR_TLS_CERT")]
    tls_cert: Option<PathBuf>,
    /// Its private key in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", env = "WEIR_TLS_KEY")]
    tls_key: Option<PathBuf>,
    /// Answer /healthz, /readyz and gRPC health checks without a token, with the status alone
    #[arg(long, env = "WEIR_OPEN_PROBES", value_parser = BoolishValueParser::new())]
    open_probes: bool,
    /// Allow an address other than loopback without tokens, though anyone who can reach it has full access
    #[arg(long, env = "WEIR_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
}

impl AccessArgs {
    fn config(&self, address: SocketAddr) -> Result<Access> {
        let mut access = Access::default();
        access.open_probes = self.open_probes;
        access.tokens = match &self.tokens {
            Some(path) => Some(read_tokens(path)?),
            None => env::var_os("WEIR_TOKENS")
                .map(|text| text.to_string_lossy().parse::<Tokens>())
                .transpose()
                .map_err(|error| Failure::Error(format!("WEIR_TOKENS: {error}")))?,
        };
        if let Some((certificates, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            access.tls = Some((read(certificates)?, read(key)?));
        }
        match (address.ip().is_loopback(), &access.tokens, &access.tls) {
            (false, None, _) if !self.insecure => {
                let way_out = "give the server --tokens, or add --insecure if that is meant";
                return Err(Failure::Usage(format!(
                    "anyone who can reach {address} would have full access; {way_out}"
                )));
            }
            (false, Some(_), None) => tracing::warn!("without --tls-cert, tokens cross the network in the clear"),
            _ => {}
        }
        Ok(access)
    }

    /// Reloads the files at each of `signals`.
    async fn reload_at(self, mut signals: impl Stream<Item = ()> + Unpin, reloader: Reloader) {
        while signals.next().await.is_some() {
            let files = self.clone();
            let reloader = reloader.clone();
            // A file that is slow to read must not hold up the I/O threads.
            if let Err(error) = tokio::task::spawn_blocking(move || files.reload(&reloader)).await {
                tracing::error!("cannot reload: {error}");
            }
        }
    }

    /// Reloads the tokens and the certificate apart, so that a bad certificate cannot keep a revoked token valid.
    fn reload(&self, reloader: &Reloader) {
        if let Some(path) = &self.tokens {
            match read_tokens(path) {
                Ok(tokens) => {
                    reloader.set_tokens(tokens);
                    tracing::info!("reloaded the tokens from {}", path.display());
                }
                Err(failure) => tracing::error!("cannot reload the tokens, so the old ones stay active: {failure}"),
            }
        }
        if let Some((certificates, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            let reload = || -> Result { Ok(reloader.set_certificate(&read(certificates)?, &read(key)?)?) };
            match reload() {
                Ok(()) => tracing::info!("reloaded the TLS certificate from {}", certificates.display()),
                Err(failure) => {
                    tracing::error!("cannot reload the TLS certificate, so the old one stays active: {failure}")
                }
            }
        } else if self.tokens.is_none() {
            tracing::info!("nothing to reload: the server has neither --tokens nor --tls-cert");
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| Failure::file(path, error))
}

fn read_tokens(path: &Path) -> Result<Tokens> {
    String::from_utf8_lossy(&read(path)?).parse::<Tokens>().map_err(|error| Failure::file(path, error))
}

/// Checks that `folder` exists. Its symbolic links stay unresolved, because secrets are often rotated by moving one.
fn secrets_folder(folder: PathBuf) -> Result<PathBuf> {
    match folder.metadata() {
        Ok(metadata) if metadata.is_dir() => Ok(folder),
        Ok(_) => Err(Failure::file(&folder, "--secrets-dir must name a folder")),
        Err(error) => Err(Failure::file(&folder, format_args!("cannot use this as --secrets-dir: {error}"))),
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Storage")]
struct Storage {
    /// The folder for definitions, events, results and checkpoints
    #[arg(long, value_name = "DIR", default_value = "weir-data", env = "WEIR_DATA_DIR")]
    data_dir: PathBuf,
    /// Fill the data folder, which must be new, from this savepoint
    #[arg(long, value_name = "DIR", env = "WEIR_RESTORE")]
    restore: Option<PathBuf>,
    /// The time from one checkpoint to the next [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = duration, env = "WEIR_CHECKPOINT_INTERVAL")]
    checkpoint_interval: Option<Duration>,
    /// Write all of a query's state in each checkpoint, and not only what has changed
    #[arg(long, env = "WEIR_FULL_CHECKPOINTS", value_parser = BoolishValueParser::new())]
    full_checkpoints: bool,
    /// How long each stream and query keeps its rows [default: 7days]
    #[arg(long, value_name = "DURATION", value_parser = duration, env = "WEIR_RETENTION")]
    retention: Option<Duration>,
    /// How much of them each keeps [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = size, env = "WEIR_RETENTION_SIZE")]
    retention_size: Option<u64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
struct Cluster {
    /// Be a node of the cluster with this name, which keeps everything in Kafka and needs no data folder
    #[arg(long, value_name = "NAME", requires = "brokers", conflicts_with_all = ["in_memory", "restore"], env = "WEIR_CLUSTER")]
    cluster: Option<String>,
    /// Its Kafka brokers, with commas between them
    #[arg(long, value_name = "HOST:PORT", requires = "cluster", env = "WEIR_BROKERS")]
    brokers: Option<String>,
    /// A setting for them, such as security.protocol=SASL_SSL; in the variable, one on each line
    #[arg(
        long,
        value_name = "NAME=VALUE",
        requires = "cluster",
        value_delimiter = '\n',
        env = "WEIR_BROKER_PROPERTY",
        hide_env_values = true
    )]
    broker_property: Vec<String>,
    /// The most nodes that can share the work; the cluster's first node fixes it for good [default: 6]
    #[arg(long, value_name = "N", requires = "cluster", env = "WEIR_SLOTS")]
    slots: Option<NonZeroU8>,
    /// How many replicas each topic gets that this node creates [default: the brokers' own]
    #[arg(long, value_name = "N", requires = "cluster", env = "WEIR_REPLICATION_FACTOR")]
    replication_factor: Option<NonZeroU8>,
}

impl Cluster {
    fn config(self, address: SocketAddr, storage: &StorageConfig) -> Result<Option<ClusterConfig>> {
        let Some((name, brokers)) = self.cluster.zip(self.brokers) else { return Ok(None) };
        let mut config = ClusterConfig::new(name, brokers);
        for property in self.broker_property.iter().map(|line| line.trim()).filter(|line| !line.is_empty()) {
            // The error does not quote the property, which may contain a password.
            let (name, value) =
                property.split_once('=').ok_or(Failure::Usage("a --broker-property must be NAME=VALUE".into()))?;
            config.properties.insert(name.into(), value.into());
        }
        config.node = address.to_string();
        config.slots = self.slots.unwrap_or(config.slots);
        config.replication_factor = self.replication_factor;
        config.retention = storage.retention;
        config.retention_bytes = storage.retention_bytes;
        Ok(Some(config))
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    parse_duration(text).ok_or("it must be a length of time, such as 500ms, 30s or 7days")
}

pub(crate) fn size(text: &str) -> Result<u64, &'static str> {
    parse_size(text).ok_or("it must be a size, such as 500MB or 2GiB")
}

impl Storage {
    fn config(self) -> StorageConfig {
        let mut config = StorageConfig::new(self.data_dir);
        config.restore = self.restore;
        config.full_checkpoints = self.full_checkpoints;
        config.checkpoint_interval = self.checkpoint_interval.unwrap_or(config.checkpoint_interval);
        config.retention = self.retention.unwrap_or(config.retention);
        config.retention_bytes = self.retention_size.unwrap_or(config.retention_bytes);
        config
    }
}

impl Serve {
    fn start_logging(&self) {
        let log =
            tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
        let log = match self.log_format {
            LogFormat::Text => log.with_ansi(io::stderr().is_terminal()).boxed(),
            LogFormat::Json => log.json().flatten_event(true).boxed(),
        };
        // The debug lines of libraries can hold the headers of requests, and so tokens.
        let levels = Targets::new().with_default(self.log_level.min(Level::INFO)).with_target("weir", self.log_level);
        tracing_subscriber::registry().with(log).with(levels).init();
    }

    pub(crate) async fn execute(self) -> Result {
        // SIGHUP ends a process that does not catch it. One that comes during the recovery takes effect afterwards.
        let reloads = reload_signals()?;
        self.start_logging();
        // Each client and each log takes a file descriptor, and the usual soft limit is 1,024.
        if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
            tracing::warn!("cannot raise the limit on open files: {error}");
        }
        let cannot_listen = |error| {
            Failure::Error(format!("cannot listen on {}: {error}; choose another address with --listen", self.listen))
        };
        let listener = TcpListener::bind(&self.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr()?;
        let access = self.access.config(address)?;
        let scheme = if access.tls.is_some() { "https" } else { "http" };

        let mut config = Config::default();
        config.workers = self.workers.unwrap_or(config.workers);
        config.memory_limit = self.memory_limit;
        let as_for_state = self.memory_limit.map(|limit| limit.max(MIN_SELECT_MEMORY));
        config.select_memory = self.select_memory.or(as_for_state).unwrap_or(config.select_memory);
        config.select_timeout = self.select_timeout.unwrap_or(config.select_timeout);
        let real = |folder: PathBuf| folder.canonicalize().map_err(|error| Failure::file(&folder, error));
        config.allowed_folder = self.allow_dir.map(real).transpose()?;
        config.secrets_dir = self.secrets_dir.map(secrets_folder).transpose()?;
        let script = load_scripts(self.variables.script(), &self.sql)?;
        let storage = self.storage.config();
        let service = match self.cluster.config(address, &storage)? {
            Some(cluster) => Service::join(config, cluster).await?,
            None if self.in_memory => Service::new(config)?,
            None => Service::open(config, storage).await?,
        };
        let reloader = access.reloader.clone();
        let serving = weir_server::serve(service.clone(), listener, access)?;
        tokio::spawn(self.access.reload_at(reloads, reloader));
        // The service logs what becomes of each definition.
        let (_, warnings) = execute_with_warnings(&Client::in_process(service.clone()), script, "".as_ref()).await?;
        for warning in warnings {
            tracing::warn!("{warning}");
        }
        let stop = stop_signal()?;
        tracing::info!("listening on {scheme}://{address}");
        // Acknowledgements and results still go out while the service drains.
        let drain = async {
            stop.await;
            tracing::info!("stopping");
            service.shut_down().await
        };
        tokio::select! {
            outcome = serving => Ok(outcome?),
            outcome = drain => Ok(outcome?),
        }
    }
}
