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
    /// `None` if one of them is a pipe.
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
    /// Fails now, before any row is sent, if a file is not there.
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

    /// Whether its rows are all there, and do not come at someone else's pace.
    pub(crate) fn is_stored(&self) -> bool {
        self.total_bytes.is_some()
    }

    /// Sends all the files in one call, and reports warnings and rejected rows as they come.
    pub(crate) async fn send(&self, client: &Client, options: IngestOptions, pace: Pace) -> Result<Vec<Tally>> {
        let (tallies, outcome) = self.send_and_count(client, options, pace).await;
        outcome.map(|()| tallies)
    }

    /// Sends as [`Self::send`] does, and also returns what became of the rows that were sent before a failure.
    pub(crate) async fn send_and_count(
        &self,
        client: &Client,
        options: IngestOptions,
        pace: Pace,
    ) -> (Vec<Tally>, Result) {
        let mut tallies: Vec<Tally> = self.files.iter().map(|_| Tally::default()).collect();
        let outcome = self.tally(client, options, &pace, &mut tallies).await;
        pace.reached(None);
        let outcome = outcome.map_err(|failure| match accepted(&tallies) {
            0 => failure,
            rows => Failure::Error(format!("{failure}\nBefore that, {} accepted {}.", self.stream, count(rows, "row"))),
        });
        (tallies, outcome)
    }

    async fn tally(&self, client: &Client, options: IngestOptions, pace: &Pace, tallies: &mut [Tally]) -> Result {
        let bar = progress_bar(&self.stream, self.total_bytes);
        let (sender, batches) = mpsc::channel(1);
        // The file of each batch that awaits its acknowledgement. The server bounds how many there can be.
        let (note_file, mut sent) = mpsc::unbounded_channel();
        let (files, reader_bar) = (self.files.clone(), bar.clone());
        // Not a task of the runtime, which would wait for it at exit while it waits for standard input.
        thread::spawn(move || {
            read_files(&files, &reader_bar, &sender).map_err(|failure| sender.blocking_send(Err(failure))).ok()
        });

        let turns = pace.clone();
        let batches = ReceiverStream::new(batches).then(move |read| {
            let (turns, note_file) = (turns.clone(), note_file.clone());
            async move {
                turns.wait_for_turn().await;
                match read {
                    Ok((file, batch)) => {
                        let _ = note_file.send(Ok(file));
                        batch
                    }
                    // The call must not end as if the input were whole, which would release a backfill.
                    Err(failure) => {
                        let _ = note_file.send(Err(failure));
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
            pace.reached(ack.watermark);
        }
    }

    /// A file that gave nothing but rejections was not the right file, or the stream lacks an option.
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
        let outcome = read_file(path, true, bar, &mut Batching { index, name: name(path), batches });
        outcome.map_err(|error| Failure::Error(format!("cannot read {}: {error}", name(path))))?;
    }
    Ok(())
}

/// With `is_eager`, the rows of a pipe are given as they come.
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
    let mut watched = Watched { file: file.try_clone()?, before: bar.position(), bar, listener };
    read_input(Input::File(file), &mut watched)
}

/// Moves a bar by the position in a file. Counting every read would cost the file its way of reading into memory that
/// is not zeroed.
struct Watched<'a> {
    file: File,
    before: u64,
    bar: &'a ProgressBar,
    listener: &'a mut dyn Listener,
}

impl Listener for Watched<'_> {
    fn chunk(&mut self, chunk: Chunk) -> weir_formats::Result<()> {
        self.bar.set_position(self.bar.position().max(self.before + self.file.stream_position()?));
        self.listener.chunk(chunk)
    }

    fn skipped(&mut self, member: &str) {
        self.listener.skipped(member);
    }
}

struct Batching<'a> {
    /// Of the file.
    index: usize,
    name: String,
    batches: &'a mpsc::Sender<Result<(usize, Batch)>>,
}

impl Listener for Batching<'_> {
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

/// Keeps several feeds together in event time, so that a query over all of them need not hold the rows of the fastest.
#[derive(Clone)]
pub(crate) struct Pace {
    /// `None` for a feed that has ended, or whose watermark does not move.
    watermarks: watch::Sender<Vec<Option<i64>>>,
    own: usize,
}

impl Pace {
    /// A pace for each feed. Those that are not `paced` neither wait nor are waited for.
    pub(crate) fn group(paced: &[bool]) -> Vec<Self> {
        let watermarks = watch::Sender::new(paced.iter().map(|&is_paced| is_paced.then_some(i64::MIN)).collect());
        (0..paced.len())
            .map(|own| if paced[own] { Self { watermarks: watermarks.clone(), own } } else { Self::alone() })
            .collect()
    }

    pub(crate) fn alone() -> Self {
        Self { watermarks: watch::Sender::new(vec![None]), own: 0 }
    }

    fn reached(&self, watermark: Option<i64>) {
        self.watermarks.send_modify(|watermarks| watermarks[self.own] = watermark);
    }

    async fn wait_for_turn(&self) {
        let is_last =
            |watermarks: &Vec<Option<i64>>| watermarks[self.own] <= watermarks.iter().flatten().min().copied();
        let _ = self.watermarks.subscribe().wait_for(is_last).await;
    }
}
