//! Reading for a slot's splits. A reader that fails shows why and is tried again, while the others go on.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use weir_engine::Definition;

use super::{Event, Slot, partitions::Demand, split::Split};
use crate::{
    backend::cluster::{format::SplitId, kafka::Kafka, view::View},
    base::retry::Backoff,
    connector::{Bound, Connection, PartitionReader, ReadFrom},
    error::{Error, Result},
    runtime::Resources,
};

/// A new reader that has had nothing to read counts as working after this long. Before, it has only not tried.
const PROBATION: Duration = Duration::from_secs(1);
/// A partition of the cluster's own topics prefetches no more than one of a source with this many partitions.
const OWN_TOPIC_SHARING: usize = 8;
const SECRETS_PERIOD: Duration = Duration::from_secs(1);
const REPORT_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Readers(BTreeMap<SplitId, Supervised>);

#[derive(Default)]
struct Supervised {
    open: Option<SplitReader>,
    /// After a failure, the reader is not opened again before this time.
    retry_at: Option<Instant>,
    backoff: Backoff,
}

struct SplitReader {
    reader: Box<dyn PartitionReader>,
    connection: Box<dyn Connection>,
    /// The source as it was when the reader was opened.
    definition: Arc<Definition>,
    /// When the source's secrets were last read.
    checked: Instant,
    opened: Instant,
    /// When the source was last told the position. Only the shared splits of a source tell it.
    reported: Option<Instant>,
}

impl Readers {
    /// Reads a batch for each of `demands`, and closes all other readers.
    pub(super) fn poll(
        &mut self,
        slot: &Slot,
        demands: &[Demand],
        view: &View,
        kafka: &Kafka,
        resources: &Resources,
    ) -> Vec<Event> {
        let mut before = std::mem::take(&mut self.0);
        let mut events = Vec::new();
        for &Demand { split: id, end } in demands {
            let supervised = self.0.entry(id).or_insert(before.remove(&id).unwrap_or_default());
            let Some((split, end)) = slot.splits.get(&id).zip(end) else { continue };
            if supervised.retry_at.is_some_and(|time| Instant::now() < time) {
                continue;
            }
            supervised.open.take_if(|open| open.is_outdated(split));
            let open = supervised.open.take().map_or_else(|| SplitReader::open(split, kafka, resources), Ok);
            match open.and_then(|mut open| Ok((open.poll(split, end, view)?, open))) {
                Ok((event, open)) => {
                    if split.state.last_error.is_some() && (event.is_some() || open.opened.elapsed() >= PROBATION) {
                        events.push(Event::ReadError(id, None));
                        supervised.backoff.reset();
                    }
                    // After a loss, a new reader begins at the split's new offset.
                    supervised.open = (!matches!(event, Some(Event::Lost(..)))).then_some(open);
                    events.extend(event);
                }
                Err(error) => {
                    events.push(Event::ReadError(id, Some(error)));
                    supervised.retry_at = Some(Instant::now() + supervised.backoff.next_delay());
                }
            }
        }
        events
    }

    /// Tells the sources how far they have been read, for their lag tools. All that was read must be committed.
    pub(super) fn report_positions(&mut self) {
        for (id, supervised) in &mut self.0 {
            if let Some(SplitReader { reader, connection, reported: Some(reported), .. }) = &mut supervised.open
                && reported.elapsed() >= REPORT_PERIOD
            {
                connection.report_positions(&[(id.partition as usize, reader.position())]);
                *reported = Instant::now();
            }
        }
    }
}

impl SplitReader {
    fn open(split: &Split, kafka: &Kafka, resources: &Resources) -> Result<Self> {
        let Split { source, state, .. } = split;
        let mut connection = kafka.connect(source, resources)?;
        let sharing = source.partitions().max(if source.state.source.is_some() { 1 } else { OWN_TOPIC_SHARING });
        let readers = connection.read(
            &[ReadFrom { partition: state.id.partition as usize, offset: state.offset, after: state.last_record }],
            sharing,
        )?;
        let reader = readers.into_iter().next().ok_or_else(|| Error::Panicked("a source made no reader".into()))?;
        let opened = Instant::now();
        let reported = (state.id.is_shared() && source.state.source.is_some()).then_some(opened);
        Ok(Self { reader, connection, definition: Arc::clone(&source.definition), checked: opened, opened, reported })
    }

    /// Returns whether the source has been altered, or one of its secrets has changed. librdkafka would go on trying the
    /// old password without a word.
    fn is_outdated(&mut self, split: &Split) -> bool {
        let is_due = self.checked.elapsed() >= SECRETS_PERIOD;
        if is_due {
            self.checked = Instant::now();
        }
        let definition = &split.source.definition;
        (!Arc::ptr_eq(definition, &self.definition) && definition.sql != self.definition.sql)
            || (is_due && self.connection.is_outdated())
    }

    fn poll(&mut self, split: &Split, end: i64, view: &View) -> Result<Option<Event>> {
        let id = split.state.id;
        let before = self.reader.position();
        if self.reader.is_lost() {
            let partition = id.partition as usize;
            return match self.connection.offsets(partition + 1, Bound::First)?[partition] {
                first if first > before => Ok(Some(Event::Lost(id, first))),
                _ => Err(Error::TopicRewound(split.source.rows_topic().into())),
            };
        }
        let messages = self.reader.poll(end)?;
        if messages.count() == 0 {
            self.reader.skip_gaps(end)?;
            if let Some(ends) = view.ends(&split.source) {
                self.reader.expect(ends.committed[id.partition as usize].min(end))?;
            }
        }
        let position = self.reader.position();
        Ok((position != before).then_some(Event::Messages(id, messages, position)))
    }
}
