//! Sending files to a stream, for `run` and `ingest`.

use std::{
    fs::File,
    io::{self, Read, Seek},
    path::{Path, PathBuf},
    thread,
};

use futures::StreamExt;
use indicatif::ProgressBar;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use weir_client::{Ack, Batch, Client, IngestOptions};
use weir_formats::{Chunk, Format, Input, Listener, read_input};

use crate::{
    Failure, Result, count, is_stdin,
    report::{progress_bar, rejection, say},
};

/// How many rejected rows of each file are shown.
const SHOWN_REJECTIONS: u64 = 5;

/// The files of one stream, in order.
pub(crate) struct Feed {
    pub(crate) stream: String,
    files: Vec<PathBuf>,
    /// The total size of the files, or `None` if any of them is a pipe.
    total_bytes: Option<u64>,
}

/// What became of the rows of one file.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) accepted: u64,
    pub(crate) rejected: u64,
    warnings: Vec<String>,
}

impl Tally {
    fn add(&mut self, ack: &Ack, file: &str) {
        for warning in &ack.warnings {
            if !self.warnings.contains(warning) {
                say(format_args!("{file}: warning: {warning}"));
                self.warnings.push(warning.clone());
            }
        }
        let shown = ack.rejected_rows.iter().take(SHOWN_REJECTIONS.saturating_sub(self.rejected) as usize);
        shown.for_each(|row| say(rejection(row)));
        self.accepted += ack.accepted;
        self.rejected += ack.rejected;
    }
}

pub(crate) fn accepted(tallies: &[Tally]) -> u64 {
    tallies.iter().map(|tally| tally.accepted).sum()
}

pub(crate) fn rejected(tallies: &[Tally]) -> u64 {
    tallies.iter().map(|tally| tally.rejected).sum()
}

impl Feed {
    /// Checks that every file exists, so that a wrong path fails before any row is sent.
    pub(crate) fn new(stream: String, files: Vec<PathBuf>) -> Result<Self> {
        let size = |path: &PathBuf| match path.metadata() {
            _ if is_stdin(path) => Ok(None),
            Ok(metadata) if metadata.is_dir() => Err(Failure::file(path, "this is a folder; name the files in it")),
            Ok(metadata) => Ok(metadata.is_file().then_some(metadata.len())),
            Err(error) => Err(Failure::file(path, error)),
        };
        let total_bytes = files.iter().map(size).collect::<Result<Vec<_>>>()?.into_iter().sum();
        Ok(Self { stream, files, total_bytes })
    }

    /// Whether every input is a regular file, so that reading never waits for another process.
    pub(crate) fn is_stored(&self) -> bool {
        self.total_bytes.is_some()
    }

    /// Sends all the files in one call, and reports warnings and rejected rows as they come.
    pub(crate) async fn send(
        &self,
        client: &Client,
        options: IngestOptions,
        alignment: Alignment,
    ) -> Result<Vec<Tally>> {
        let (tallies, outcome) = self.send_and_count(client, options, alignment).await;
        outcome.map(|()| tallies)
    }

    /// Sends as [`Self::send`] does, and also returns what became of the rows that were sent before a failure.
    pub(crate) async fn send_and_count(
        &self,
        client: &Client,
        options: IngestOptions,
        alignment: Alignment,
    ) -> (Vec<Tally>, Result) {
        let mut tallies: Vec<Tally> = self.files.iter().map(|_| Tally::default()).collect();
        let outcome = self.tally(client, options, &alignment, &mut tallies).await;
        alignment.reached(None);
        let outcome = outcome.map_err(|failure| match accepted(&tallies) {
            0 => failure,
            rows => Failure::Error(format!("{failure}\nBefore that, {} accepted {}.", self.stream, count(rows, "row"))),
        });
        (tallies, outcome)
    }

    async fn tally(
        &self,
        client: &Client,
        options: IngestOptions,
        alignment: &Alignment,
        tallies: &mut [Tally],
    ) -> Result {
        let bar = progress_bar(&self.stream, self.total_bytes);
        let (sender, batches) = mpsc::channel(1);
        // This queue holds the file index of each unacknowledged batch. The server bounds how many there can be.
        let (record_file, mut sent) = mpsc::unbounded_channel();
        let files = self.files.clone();
        let reader_bar = bar.clone();
        // The reader is a plain thread: at exit, the runtime would wait for a task that is blocked on standard input.
        thread::spawn(move || {
            read_files(&files, &reader_bar, &sender).map_err(|failure| sender.blocking_send(Err(failure))).ok()
        });

        let aligner = alignment.clone();
        let batches = ReceiverStream::new(batches).then(move |read| {
            let aligner = aligner.clone();
            let record_file = record_file.clone();
            async move {
                aligner.wait_for_turn().await;
                match read {
                    Ok((file, batch)) => {
                        let _ = record_file.send(Ok(file));
                        batch
                    }
                    // The call must not end as if the input were whole, which would release a backfill.
                    Err(failure) => {
                        let _ = record_file.send(Err(failure));
                        std::future::pending().await
                    }
                }
            }
        });
        let mut acks = client.ingest(&self.stream, options, batches).await?;
        loop {
            let (file, ack) = tokio::select! {
                biased;
                Some(file) = sent.recv() => (file?, acks.next().await?),
                ack = acks.next() => (sent.try_recv().unwrap_or(Ok(0))?, ack?),
            };
            let Some(ack) = ack else { return Ok(()) };
            tallies[file].add(&ack, &name(&self.files[file]));
            bar.set_message(count(accepted(tallies), "row"));
            alignment.reached(ack.watermark);
        }
    }

    /// Fails if every row of a file was rejected, which means that it is the wrong file or the stream lacks an option.
    pub(crate) fn check(&self, tallies: &[Tally]) -> Result {
        match self.files.iter().zip(tallies).find(|(_, tally)| tally.accepted == 0 && tally.rejected > 0) {
            Some((file, _)) => {
                Err(Failure::Error(format!("every row of {} was rejected, for the reasons above", name(file))))
            }
            None => Ok(()),
        }
    }
}

fn name(path: &Path) -> String {
    if is_stdin(path) { "standard input".into() } else { path.display().to_string() }
}

fn read_files(files: &[PathBuf], bar: &ProgressBar, batches: &mpsc::Sender<Result<(usize, Batch)>>) -> Result {
    for (index, path) in files.iter().enumerate() {
        let outcome = read_file(path, true, bar, &mut BatchSender { index, name: name(path), batches });
        outcome.map_err(|error| Failure::Error(format!("cannot read {}: {error}", name(path))))?;
    }
    Ok(())
}

/// Reads a file or a pipe into `listener`. With `is_eager`, the rows of a pipe are emitted as soon as they arrive.
pub(crate) fn read_file(
    path: &Path,
    is_eager: bool,
    bar: &ProgressBar,
    listener: &mut dyn Listener,
) -> weir_formats::Result<()> {
    if is_stdin(path) || !path.is_file() {
        let pipe: Box<dyn Read> = if is_stdin(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let pipe = &mut bar.wrap_read(pipe);
        return read_input(if is_eager { Input::Pipe(pipe) } else { Input::Stream(pipe) }, listener);
    }
    let file = File::open(path)?;
    let mut progress = ProgressListener { file: file.try_clone()?, before: bar.position(), bar, listener };
    read_input(Input::File(file), &mut progress)
}

/// Advances a progress bar by the position in a file. A wrapper that counted every read would lose the ability of
/// `File` to read into uninitialized memory.
struct ProgressListener<'a> {
    file: File,
    before: u64,
    bar: &'a ProgressBar,
    listener: &'a mut dyn Listener,
}

impl Listener for ProgressListener<'_> {
    fn chunk(&mut self, chunk: Chunk) -> weir_formats::Result<()> {
        self.bar.set_position(self.bar.position().max(self.before + self.file.stream_position()?));
        self.listener.chunk(chunk)
    }

    fn skipped(&mut self, member: &str) {
        self.listener.skipped(member);
    }
}

struct BatchSender<'a> {
    /// The index of the file in its feed.
    index: usize,
    name: String,
    batches: &'a mpsc::Sender<Result<(usize, Batch)>>,
}

impl Listener for BatchSender<'_> {
    fn chunk(&mut self, Chunk { format, data, member, is_first }: Chunk) -> weir_formats::Result<()> {
        let batch = match format {
            Format::Csv => Batch::csv(data),
            Format::Json => Batch::json(data),
            Format::Arrow => Batch::ipc(data),
        };
        let source = if member.is_empty() { self.name.clone() } else { format!("{}/{member}", self.name) };
        let sent = self.batches.blocking_send(Ok((self.index, batch.source(source, is_first))));
        sent.map_err(|_| io::Error::other("the call has ended").into())
    }

    fn skipped(&mut self, member: &str) {
        say(format_args!("{}: warning: skipped {member}, whose name is not that of a data file", self.name));
    }
}

/// Watermark alignment: a feed sends only while no other feed is behind it in event time, so that a query over several
/// streams need not buffer the rows of the fastest.
#[derive(Clone)]
pub(crate) struct Alignment {
    /// The watermark of each feed in the group, or `None` if the feed has ended or its watermark does not move.
    watermarks: watch::Sender<Vec<Option<i64>>>,
    own: usize,
}

impl Alignment {
    /// Returns a handle for each feed. A feed that is not `aligned` neither waits nor is waited for.
    pub(crate) fn group(aligned: &[bool]) -> Vec<Self> {
        let watermarks = watch::Sender::new(aligned.iter().map(|&is_aligned| is_aligned.then_some(i64::MIN)).collect());
        (0..aligned.len())
            .map(|own| if aligned[own] { Self { watermarks: watermarks.clone(), own } } else { Self::alone() })
            .collect()
    }

    pub(crate) fn alone() -> Self {
        Self { watermarks: watch::Sender::new(vec![None]), own: 0 }
    }

    fn reached(&self, watermark: Option<i64>) {
        self.watermarks.send_modify(|watermarks| watermarks[self.own] = watermark);
    }

    async fn wait_for_turn(&self) {
        let is_slowest =
            |watermarks: &Vec<Option<i64>>| watermarks[self.own] <= watermarks.iter().flatten().min().copied();
        let _ = self.watermarks.subscribe().wait_for(is_slowest).await;
    }
}
