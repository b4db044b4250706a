//! Reading a source into a stream: its messages are decoded side by side, and appended in order, with their offsets.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use weir_engine::END_OF_TIME;

use super::{
    State, Stream,
    reader::{AlignedReader, Event, PartitionLag},
};
use crate::{
    backend::{SourceStatus, status::lags},
    connector::{Decoder, Health, Remote, Resumption, Source},
    error::{Error, Result},
    log::CommitFuture,
    runtime::{AppendRequest, Resources, dead_letters},
    storage::format::LastRecord,
};

const REPORT_PERIOD: Duration = Duration::from_secs(1);

pub(in crate::backend::local) struct SourceDriver {
    pub(in crate::backend::local) health: Health,
    source: Mutex<Arc<dyn Source>>,
    desired: watch::Sender<DesiredState>,
    /// The end of each partition, as last seen.
    ends: Mutex<Vec<i64>>,
    warning: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum DesiredState {
    /// No query reads the stream yet, and the first would miss whatever was read before it.
    Waiting,
    Reading,
    /// The source is read up to its present ends, and then the stream is finished.
    Finishing,
}

/// An event of the reader, with its messages decoded.
enum Decoded {
    /// The rows, and the last of their messages.
    Rows(AppendRequest, Option<LastRecord>),
    Other(Event),
}

impl SourceDriver {
    pub(super) fn new(stream_name: &str, source: Arc<dyn Source>) -> Self {
        let desired = watch::Sender::new(DesiredState::Waiting);
        Self {
            health: Health::new(stream_name),
            source: source.into(),
            desired,
            ends: Mutex::default(),
            warning: Mutex::default(),
        }
    }

    pub(in crate::backend::local) fn set_has_query(&self, has_query: bool) {
        let new = if has_query { DesiredState::Reading } else { DesiredState::Waiting };
        self.desired
            .send_if_modified(|state| *state != DesiredState::Finishing && std::mem::replace(state, new) != new);
    }

    /// Takes the source of an altered stream. The stream then begins a new session.
    pub(super) fn follow(&self, source: Arc<dyn Source>) {
        *self.source.lock() = source;
        self.health.reset();
    }

    fn source(&self) -> Arc<dyn Source> {
        Arc::clone(&self.source.lock())
    }

    fn is(&self, state: DesiredState) -> bool {
        *self.desired.borrow() == state
    }

    /// Waits until `stream` has all that the source has now, and is finished.
    pub(super) async fn finish(&self, stream: &Stream) -> Result<()> {
        self.health.started().await;
        if let Some(error) = self.health.last_error() {
            return Err(Error::Connector(format!("cannot finish the stream {} now: {error}", stream.name())));
        }
        self.desired.send_replace(DesiredState::Finishing);
        stream.writer.logs.rows.ended().await;
        match stream.check_open() {
            Err(Error::Finished(_)) => Ok(()),
            other => other,
        }
    }

    pub(super) fn status(&self, state: &State, has_ended: bool) -> SourceStatus {
        SourceStatus {
            connector: self.source(),
            is_reading: !self.is(DesiredState::Waiting),
            has_ended,
            lags: lags(&self.ends.lock(), state.source_offsets.iter().copied()),
            lost: state.sequencer.lost,
            warning: self.warning.lock().clone(),
        }
    }

    /// Runs one session after another, until `stream` is finished or the server stops.
    pub(super) async fn run(&self, stream: &Stream, resources: &Resources) {
        let mut was_missing = false;
        while stream.check_open().is_ok() {
            match self.session(stream, was_missing, resources).await {
                Ok(()) => {}
                Err(_) if stream.check_open().is_err() => {}
                // Once the new topic had grown past the old positions, another try would skip its first records.
                Err(error @ Error::TopicRewound(_)) => return self.health.back_off(error).await,
                Err(error) => {
                    was_missing |= matches!(error, Error::NoTopic(_));
                    self.health.back_off(error).await;
                }
            }
        }
        self.health.set_working();
    }

    /// Ends without an error when the stream is finished, or must begin again with other partitions or queries.
    async fn session(&self, stream: &Stream, was_missing: bool, resources: &Resources) -> Result<()> {
        let decoder = Arc::new(self.source().decoder(&stream.spec())?);
        let (reader, first_commit) = self.resume(stream, was_missing, resources).await?;
        let mut desired = self.desired.subscribe();
        if self.is(DesiredState::Waiting) {
            self.health.set_working();
            let _ = desired.wait_for(|&state| state != DesiredState::Waiting).await;
            // The source may have changed meanwhile.
            return Ok(());
        }

        // Reading goes on while rows wait for room, so that a report never waits behind a call that nobody awaits.
        let (sender, events) = mpsc::channel(1);
        let read = async {
            loop {
                let watermarks: Vec<_> =
                    stream.state.lock().sequencer.watermarks.partitions().map(|time| time.watermark).collect();
                let is_finishing = self.is(DesiredState::Finishing);
                let _ = sender.send(reader.call(move |reader| reader.next(&watermarks, is_finishing)).await?).await;
            }
        };
        let report = async {
            loop {
                tokio::time::sleep(REPORT_PERIOD).await;
                report_positions(stream, &reader).await?;
            }
        };
        let is_finished = tokio::select! {
            () = async { _ = desired.wait_for(|&state| state == DesiredState::Waiting).await } => false,
            is_finished = self.append_all(stream, events, &decoder, first_commit, resources) => is_finished?,
            failed = read => return failed,
            failed = report => return failed,
        };
        if is_finished {
            report_positions(stream, &reader).await?;
            stream.advance(END_OF_TIME).await?;
        }
        Ok(())
    }

    /// Returns a reader that goes on where `stream` is, and the commit that its first rows follow.
    async fn resume(
        &self,
        stream: &Stream,
        was_missing: bool,
        resources: &Resources,
    ) -> Result<(Remote<AlignedReader>, CommitFuture)> {
        // What the last session left must be stored, or else given up.
        let _ = stream.flush().await;
        let source = self.source();
        let name = stream.name().to_owned();
        let resources = resources.clone();
        let stored = stream.state.lock().source_offsets.clone();
        let last_records = stream.state.lock().last_records.clone();
        let has_timeouts = stream.spec().options().has_timeout();
        let (reader, Resumption { offsets, ends, lost }) = Remote::open(move || {
            let mut connection = source.connect(&name, &resources)?;
            let resumption = Resumption::find(&mut *connection, source.topic(), &stored, was_missing)?;
            Ok((AlignedReader::new(connection, source.topic(), &resumption, &last_records, has_timeouts)?, resumption))
        })
        .await?;
        tracing::debug!(?offsets, "a source is open");

        let mut letters = Vec::new();
        for (partition, gone) in &lost {
            let partition = format!("{}/{partition}", self.source().topic());
            letters.push(dead_letters::lost(self.source().system(), stream.name(), partition, gone));
        }
        let letters = dead_letters::batch(&letters)?;
        let commit = stream.update(|state| {
            state.grow(offsets.len());
            // The time without a connection does not count as idle.
            state.touch_all();
            state.add_lost(lost.iter().map(|(_, gone)| (gone.end - gone.start) as u64).sum(), letters);
            state.source_offsets = offsets;
        })?;
        commit.clone().durable().await?;
        *self.ends.lock() = ends;
        Ok((reader, commit))
    }

    /// Appends `events` after the rows of `commit`. Returns true if the source has ended, and all of it is durable.
    async fn append_all(
        &self,
        stream: &Stream,
        mut events: mpsc::Receiver<Event>,
        decoder: &Arc<Decoder>,
        mut commit: CommitFuture,
        resources: &Resources,
    ) -> Result<bool> {
        let decode = |event| {
            // The first message that fits chooses the schema id, so this part must see the batches in order. The id is
            // stored with the next offsets, and so no later than the first row that was read by it.
            let mut schema_id = stream.state.lock().sequencer.schema_id;
            if let Event::Messages(messages) = &event {
                schema_id = schema_id.or_else(|| decoder.find_schema_id(messages));
                stream.state.lock().sequencer.schema_id = schema_id;
                stream.received_bytes.fetch_add(messages.bytes() as u64, Relaxed);
            }
            let decoder = Arc::clone(decoder);
            let arrived = Instant::now();
            async move {
                let Event::Messages(messages) = event else { return Ok(Decoded::Other(event)) };
                let last = LastRecord::of(&messages);
                let request = resources.workers.run(move || decoder.decode(&messages, schema_id)).await?;
                Ok::<_, Error>(Decoded::Rows(AppendRequest { arrived, ..request }, last))
            }
        };
        let events = stream::poll_fn(|context| events.poll_recv(context));
        let mut events = events.map(decode).buffered(resources.workers.count() + 1).boxed();
        while let Some(event) = events.try_next().await? {
            match event {
                Decoded::Rows(request, last) => {
                    commit = stream.append(&request, 0..request.row_count(), last, Some(commit)).await?;
                    *self.warning.lock() = request.decoded.warnings.first().map(|warning| warning.text.clone());
                    self.health.set_working();
                }
                Decoded::Other(Event::Lags(lags, asked)) => {
                    commit = apply_lags(stream, &lags, asked, &commit)?;
                    *self.ends.lock() = lags.iter().map(|lag| lag.end).collect();
                    if lags.iter().all(|lag| lag.position >= lag.end) {
                        self.health.set_working();
                    }
                }
                Decoded::Other(Event::Finished) => {
                    // A row that the disk refused must be read again before the stream ends.
                    stream.close_batch();
                    return commit.durable().await.map(|()| true);
                }
                Decoded::Other(_) => break,
            }
        }
        Ok(false)
    }
}

/// Applies the idle timeouts as of `asked`. Only the source can tell that a partition has nothing to read, so the clock
/// alone never does this. Fails if the `previous` commit has, since the offsets would then skip rows.
fn apply_lags(stream: &Stream, lags: &[PartitionLag], asked: Instant, previous: &CommitFuture) -> Result<CommitFuture> {
    let awaited = stream.awaited_watermarks();
    let mut state = stream.state.lock();
    previous.check()?;
    let State { idle, sequencer, source_offsets, .. } = &mut *state;
    for (partition, (lag, offset)) in lags.iter().zip(source_offsets).enumerate() {
        // Transaction markers take offsets too.
        *offset = lag.position.max(*offset);
        if lag.is_done {
            sequencer.watermarks.set_idle(partition);
        } else if lag.position < lag.end.max(lag.written) {
            idle.touch(partition, asked);
            sequencer.watermarks.set_busy(partition);
        }
    }
    idle.apply_timeouts(stream.spec().options(), &mut sequencer.watermarks, asked);
    if state.is_due(awaited.into_iter()) { state.submit(&stream.writer) } else { Ok(previous.clone()) }
}

/// Tells the source the positions that are durable.
async fn report_positions(stream: &Stream, reader: &Remote<AlignedReader>) -> Result<()> {
    let positions: Vec<_> = stream.state.lock().submitted.source_offsets.iter().copied().enumerate().collect();
    stream.writer.flush().await?;
    let report = move |reader: &mut AlignedReader| {
        reader.connection.report_positions(&positions);
        Ok(())
    };
    reader.call(report).await
}
