//! Servers, commands and rows for the tests.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering},
    },
    thread,
};

use arrow::array::RecordBatch;
use futures::stream;
use parking_lot::Mutex;
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use weir_client::{Ack, Batch, Client, Code, Error, Event, IngestOptions, Outcome, Subscription};
use weir_server::{Config, Service};

pub(crate) const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A stream of seconds and values, and a count for each ten seconds.
pub(crate) const COUNTS: &str = "
    CREATE STREAM e (ts TIMESTAMP, v BIGINT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
    CREATE QUERY q AS SELECT to_unixtime(window_start) AS start, count(*) AS n
    FROM TUMBLE(e, ts, INTERVAL '10' SECOND) GROUP BY window_start;";

pub(crate) fn weir(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
    command.args(arguments).current_dir(folder);
    for (variable, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("WEIR_")) {
        command.env_remove(variable);
    }
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Writes a copy of the binary that calls `tdigest_quantile` `mdigest_quantile`, like a build with an aggregate of its own.
pub(crate) fn own_build(folder: &Path) -> PathBuf {
    patched_build(folder, "tdigest_quantile", "mdigest_quantile")
}

/// Writes a copy of the binary that has the text `new` in place of `old`, which must be as long.
pub(crate) fn patched_build(folder: &Path, old: &str, new: &str) -> PathBuf {
    let stock = env!("CARGO_BIN_EXE_weir");
    let mut bytes = fs::read(stock).unwrap();
    for at in Vec::from_iter(memchr::memmem::find_iter(&bytes, old)) {
        bytes[at..at + old.len()].copy_from_slice(new.as_bytes());
    }
    // A file that this process had open for writing could be busy in a child that another test is starting.
    let [patched, path] = ["patched", "own"].map(|name| folder.join(name));
    fs::write(&patched, bytes).unwrap();
    assert!(Command::new("install").arg(&patched).arg(&path).status().unwrap().success());
    path
}

#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) status: i32,
    pub(crate) out: String,
    pub(crate) errors: String,
}

impl Finished {
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}{}", self.out, self.errors);
        self.out
    }

    #[track_caller]
    pub(crate) fn says(self, status: i32, message: &str) -> Self {
        assert!(self.status == status && self.errors.contains(message), "{self:#?}");
        self
    }
}

pub(crate) fn finish(mut child: Child, input: &str) -> Finished {
    // The child may have ended without reading its input.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Finished { status: output.status.code().unwrap(), out: text(&output.stdout), errors: text(&output.stderr) }
}

#[cfg(unix)]
pub(crate) fn signal(process: &Child, name: &str) {
    assert!(Command::new("sh").args(["-c", &format!("kill -s {name} {}", process.id())]).status().unwrap().success());
}

pub(crate) fn run(folder: &Path, arguments: &[&str]) -> Finished {
    finish(weir(folder, arguments).spawn().unwrap(), "")
}

/// A loopback address for a server that comes back to it. It is below the ports that the system hands out meanwhile.
pub(crate) fn unused_address() -> String {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let port = || 10_000 + (std::process::id() % 200) as u16 * 100 + TAKEN.fetch_add(1, Ordering::Relaxed);
    std::iter::repeat_with(|| format!("127.0.0.1:{}", port()))
        .find(|address| TcpListener::bind(address).is_ok())
        .unwrap()
}

/// `weir serve` on a free port. It is killed when dropped.
pub(crate) struct Server {
    process: Child,
    pub(crate) url: String,
    log: Arc<Mutex<Vec<String>>>,
}

impl Server {
    pub(crate) fn start(arguments: &[&str]) -> Self {
        Self::of(weir(ROOT.as_ref(), &[&["serve", "--in-memory", "--listen", "127.0.0.1:0"], arguments].concat()))
    }

    pub(crate) fn of(mut serve: Command) -> Self {
        let mut process = serve.spawn().unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map(Result::unwrap);
        let mut said = Vec::new();
        let url = log
            .by_ref()
            .inspect(|line| said.push(line.clone()))
            .find_map(|line| Some(line.split_once("listening on ")?.1.to_owned()));
        let url = url.unwrap_or_else(|| panic!("{said:#?}"));
        let said = Arc::new(Mutex::new(said));
        let server = Self { process, url, log: Arc::clone(&said) };
        // A full pipe would stop the server.
        thread::spawn(move || {
            for line in log {
                eprintln!("{line}");
                said.lock().push(line);
            }
        });
        server
    }

    /// Returns what the gRPC health service says, which follows `/readyz`.
    pub(crate) async fn is_serving(&self) -> bool {
        let channel = Channel::from_shared(self.url.clone()).unwrap().connect().await.unwrap();
        let answer = HealthClient::new(channel).check(HealthCheckRequest::default()).await.unwrap();
        answer.into_inner().status() == ServingStatus::Serving
    }

    /// Counts the server's threads with this name.
    #[cfg(target_os = "linux")]
    pub(crate) fn threads(&self, name: &str) -> usize {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap().flatten();
        threads
            .filter(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|it| it.trim() == name))
            .count()
    }

    pub(crate) fn has_logged(&self, part: &str) -> bool {
        self.log.lock().iter().any(|line| line.contains(part))
    }

    #[cfg(unix)]
    pub(crate) fn signal(&self, name: &str) {
        signal(&self.process, name);
    }

    #[cfg(unix)]
    pub(crate) fn terminate(mut self) {
        self.signal("TERM");
        assert!(self.process.wait().unwrap().success());
    }

    pub(crate) fn command(&self, folder: &Path, arguments: &[&str]) -> Child {
        weir(folder, arguments).env("WEIR_SERVER", &self.url).spawn().unwrap()
    }

    pub(crate) fn run(&self, folder: &Path, arguments: &[&str]) -> Finished {
        finish(self.command(folder, arguments), "")
    }

    pub(crate) async fn client(&self, sql: &str) -> Client {
        let client = Client::connect(&self.url).await.unwrap();
        client.execute(sql).await.unwrap();
        client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

/// A client of a new service in this process, which has run `sql`.
pub(crate) async fn service(sql: &str, configure: impl FnOnce(&mut Config)) -> Client {
    let mut config = Config::default();
    configure(&mut config);
    let client = Client::in_process(Service::new(config).unwrap());
    client.execute(sql).await.unwrap();
    client
}

/// Sends `batches` in one call.
pub(crate) async fn send(
    client: &Client,
    options: IngestOptions,
    batches: Vec<Batch>,
) -> weir_client::Result<Vec<Ack>> {
    let mut acks = client.ingest("e", options, stream::iter(batches)).await?;
    let mut all = Vec::new();
    while let Some(ack) = acks.next().await? {
        all.push(ack);
    }
    Ok(all)
}

pub(crate) async fn send_csv(client: &Client, partition: u32, text: &str) {
    let acks =
        send(client, IngestOptions::default().partition(partition), vec![Batch::csv(text.to_owned())]).await.unwrap();
    assert_eq!(acks[0].rejected, 0);
}

/// Each row as its values with spaces between.
pub(crate) fn lines(rows: &RecordBatch) -> Vec<String> {
    let line = |row: Vec<Option<String>>| {
        row.into_iter().map(|cell| cell.unwrap_or("NULL".into())).collect::<Vec<_>>().join(" ")
    };
    weir_formats::cells(rows).unwrap().into_iter().map(line).collect()
}

pub(crate) async fn select(client: &Client, sql: &str) -> Vec<String> {
    match client.execute(sql).await.unwrap().pop() {
        Some(Outcome::Rows(rows)) => lines(&rows),
        other => panic!("{other:?}"),
    }
}

pub(crate) async fn number(client: &Client, sql: &str) -> u64 {
    select(client, sql).await[0].parse().unwrap()
}

pub(crate) fn sorted(mut rows: Vec<String>) -> Vec<String> {
    rows.sort();
    rows
}

/// Returns the message of the first statement of `sql`.
pub(crate) async fn message(client: &Client, sql: &str) -> String {
    match client.execute(sql).await.unwrap().into_iter().next() {
        Some(Outcome::Message(message)) => message,
        other => panic!("{other:?}"),
    }
}

/// The next `count` final rows, or all up to the end.
pub(crate) async fn receive(subscription: &mut Subscription, count: usize) -> Vec<String> {
    let mut all = Vec::new();
    while all.len() < count
        && let Some(event) = subscription.next().await.unwrap()
    {
        if let Event::Rows { rows, .. } = event {
            all.extend(lines(&rows));
        }
    }
    all
}

#[track_caller]
pub(crate) fn assert_status<T>(outcome: weir_client::Result<T>, expected: Code, part: &str) {
    match outcome.map(drop) {
        Err(Error::Status { code, message, .. }) => {
            assert!(code == expected && message.contains(part), "{code:?}: {message}")
        }
        other => panic!("{other:?}"),
    }
}
