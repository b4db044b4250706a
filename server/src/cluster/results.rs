//! Results and dropped rows, as logs whose archive is a topic. The statuses give their heads, and their rows are
//! fetched only by a node that has a reader for them.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use weir_engine::dropped_columns;
use weir_formats::ipc;

use super::{
    Cluster,
    board::View,
    definitions::Member,
    kafka::{Kafka, Place},
    pieces::Assembler,
    stored::{self, Piece, Results},
};
use crate::{
    error::{Error, Result},
    log::{Archive, End, Keeping, Log, Position},
    meters::Meters,
    space::{Readable, split_channel},
    storage::{Channel, Cursor, Part},
};

/// One read gives about this much.
const READ_BYTES: usize = 1 << 20;

/// By the id of each stream and query whose home has heard of it, and of those that they replaced.
#[derive(Clone, Default)]
pub(super) struct Logs(Arc<HashMap<u64, Pair>>);

#[derive(Clone)]
pub(super) struct Pair {
    pub(super) rows: Arc<Log>,
    dropped: Arc<Log>,
    archives: [Arc<Topic>; 2],
}

impl Pair {
    fn new(log: &stored::Log, columns: SchemaRef, places: [Place; 2], kafka: &Arc<Kafka>) -> Self {
        let [rows, dropped] = places;
        let open = |place, columns, offset: u64| {
            let archive =
                Arc::new(Topic { kafka: Arc::clone(kafka), place, earliest: offset.into(), latest: Mutex::default() });
            let keeping = Keeping { memory_bytes: 0, archive: Some(Arc::clone(&archive) as _) };
            (Log::new(log.id, columns, Position { offset, watermark: log.first.watermark }, keeping), archive)
        };
        let (rows, dropped) =
            (open(rows, columns, log.first.rows), open(dropped, dropped_columns(), log.first.dropped));
        Self { rows: rows.0, dropped: dropped.0, archives: [rows.1, dropped.1] }
    }

    fn log(&self, channel: Channel) -> &Arc<Log> {
        if channel == Channel::Rows { &self.rows } else { &self.dropped }
    }

    fn close(&self, end: impl Fn(Channel) -> End) {
        [Channel::Rows, Channel::Dropped].into_iter().for_each(|channel| self.log(channel).close(end(channel)));
    }
}

impl Logs {
    pub(super) fn of(&self, id: u64) -> Option<&Pair> {
        self.0.get(&id)
    }

    /// Those of `view`, brought up to its statuses. The others end.
    pub(super) fn after(&self, view: &View, kafka: &Arc<Kafka>) -> Result<Self> {
        let mut pairs = HashMap::new();
        for member in view.definitions.running() {
            let (earlier, mut last) = (member.entry.earlier.iter().map(Some), None::<Pair>);
            for earlier in earlier.chain([None]) {
                let id = earlier.map_or(member.entry.id, |earlier| earlier.id);
                let Some(log) = view.log(member, id) else { continue };
                let pair = match (self.of(id), earlier) {
                    (Some(pair), _) => pair.clone(),
                    (None, Some(old)) => Pair::new(
                        log,
                        ipc::decode(old.columns.clone())?.schema(),
                        [0, 1].map(|at| (old.topic.clone(), at)),
                        kafka,
                    ),
                    (None, None) => {
                        let places = [Channel::Rows, Channel::Dropped].map(|channel| member.log(channel));
                        Pair::new(log, Arc::clone(member.definition.columns()), places, kafka)
                    }
                };
                pair.rows.skip_to(Position { offset: log.head.rows, watermark: log.head.watermark });
                pair.dropped.skip_to(Position { offset: log.head.dropped, watermark: log.head.watermark });
                if let Some(old) =
                    last.replace(pair.clone()).filter(|old| !matches!(old.rows.end(), Some(End::Replaced(_))))
                {
                    old.close(|channel| End::Replaced(Arc::clone(pair.log(channel))));
                }
                pairs.insert(id, pair);
            }
            // Until its last task has stopped too, more results can come.
            let last = member.tasks().last().filter(|_| !view.faults.is_empty()).and_then(|task| view.task(task));
            if let (Some(fault), Some(pair)) = (last.and_then(|task| task.fault.as_ref()), pairs.get(&member.entry.id))
            {
                pair.close(|_| End::Faulted(fault.clone()));
            }
        }
        self.0.iter().filter(|(id, _)| !pairs.contains_key(id)).for_each(|(_, pair)| pair.close(|_| End::Dropped));
        Ok(Self(pairs.into()))
    }

    /// The logs of the definitions that `member` replaced, oldest first, and then its own.
    fn line<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = &'a Pair> {
        member.entry.earlier.iter().map(|earlier| earlier.id).chain([member.entry.id]).filter_map(|id| self.of(id))
    }

    pub(super) fn readable(&self, member: &Member, channel: Channel) -> Option<Readable> {
        let mut earlier: Vec<_> = self.line(member).map(|pair| Arc::clone(pair.log(channel))).collect();
        Some(Readable { log: earlier.pop()?, earlier })
    }
}

impl Cluster {
    pub(crate) async fn readable(&self, name: &str, settles: bool) -> Result<Readable> {
        let ((channel, name), definitions) = (split_channel(name), self.fresh().await?.definitions);
        let stream = definitions.stream(name).ok().filter(|_| channel == Channel::Dropped);
        let member = stream.map_or_else(|| definitions.query(name), Ok)?;
        if settles {
            self.settle(&[member]).await?;
        }
        let id = member.entry.id;
        let view =
            self.until("start it", |view| view.logs.of(id).is_some() || view.definitions.get(id).is_none()).await?;
        let line: Vec<Pair> = view.logs.line(member).cloned().collect();
        let refresh = move |pair: &Pair| pair.archives[channel as usize].find_earliest(pair.log(channel).head().offset);
        self.ask(move |_| line.iter().try_for_each(refresh)).await?;
        view.logs.readable(member, channel).ok_or_else(|| Error::NotFound(format!("{name} was dropped")))
    }

    pub(crate) fn meters(&self, query: &str) -> Option<Arc<Meters>> {
        Some(Arc::clone(&self.board.view().definitions.query(query).ok()?.meters))
    }
}

/// The partition that has a log's rows.
struct Topic {
    kafka: Arc<Kafka>,
    place: Place,
    /// As last seen.
    earliest: AtomicU64,
    /// What it read last, which its other subscribers will want too.
    latest: Mutex<(Vec<(Position, Part)>, Cursor)>,
}

impl Topic {
    /// The first piece from `offset` on, with its own.
    fn probe(&self, offset: i64, end: i64) -> Result<Option<(i64, Piece)>> {
        self.kafka.browse(&self.place, offset, |inlet| {
            let mut first = None;
            inlet.until(|inlet, patience| {
                first = inlet.take_pieces(end, patience)?.into_iter().next();
                Ok(first.is_some() || inlet.position >= end)
            })?;
            Ok(first)
        })
    }

    /// Sees what retention has left of a log that had come to `head` before.
    fn find_earliest(&self, head: u64) -> Result<()> {
        let (mut first, end) = self.kafka.bounds(&self.place)?;
        if first > 0 {
            let earliest = loop {
                match self.probe(first, end)? {
                    Some((offset, piece)) if piece.index > 0 => first = offset + 1,
                    found => break found.map_or(head, |(_, piece)| piece.label.min(head)),
                }
            };
            self.earliest.fetch_max(earliest, Relaxed);
        }
        Ok(())
    }

    /// Kafka's offset of the results that have the row `offset`, or of some before them.
    fn search(&self, offset: u64) -> Result<i64> {
        /// Reading this many messages is quicker than another probe.
        const NEAR: i64 = 8;
        let (mut low, end) = self.kafka.bounds(&self.place)?;
        let (mut found, mut high) = (low, end);
        while high - low > NEAR && offset > self.earliest() {
            let middle = low.midpoint(high);
            match self.probe(middle, end)? {
                Some((at, piece)) if piece.label <= offset => {
                    (found, low) = (found.max(at - i64::from(piece.index)), at)
                }
                _ => high = middle,
            }
        }
        Ok(found)
    }

    fn fetch(&self, Range { start: offset, end }: Range<u64>, cursor: &mut Cursor) -> Result<Vec<(Position, Part)>> {
        let start = if cursor.segment > 0 { cursor.place as i64 } else { self.search(offset)? };
        let (parts, next) = self.kafka.browse(&self.place, start, |inlet| {
            let (mut parts, mut next, mut bytes, mut assembler) = (Vec::new(), start, 0, Assembler::default());
            inlet.until(|inlet, patience| {
                for (place, piece) in inlet.take_pieces(i64::MAX, patience)? {
                    let Some(Results { at, rows }) = assembler.add(place, piece)? else { continue };
                    next = place + 1;
                    let size = rows.len();
                    let Some(part) =
                        Part::from_bytes(rows)?.map(|part| (at, part)).filter(|part| end_of(part) > offset)
                    else {
                        continue;
                    };
                    let is_last = end_of(&part) >= end;
                    parts.push(part);
                    bytes += size;
                    if is_last {
                        return Ok(true);
                    }
                }
                Ok(bytes >= READ_BYTES)
            })?;
            Ok((parts, next))
        })?;
        *cursor = Cursor { segment: 1, place: next as u64 };
        match parts.first() {
            Some((at, _)) if at.offset <= offset => Ok(parts),
            _ => Err(Error::Cluster(format!("the topic {} lacks the row at offset {offset}", self.place.0))),
        }
    }
}

impl Archive for Topic {
    fn earliest(&self) -> u64 {
        self.earliest.load(Relaxed)
    }

    fn read(&self, offsets: Range<u64>, cursor: &mut Cursor) -> Result<Vec<(Position, Part)>> {
        let (mut latest, offset) = (self.latest.lock(), offsets.start);
        if !latest.0.iter().any(|part| (part.0.offset..end_of(part)).contains(&offset)) {
            let parts = self.fetch(offsets, cursor).map_err(|error| {
                // If the row has expired, its reader is to hear of that instead.
                let _ = self.find_earliest(offset + 1);
                Error::Cluster(error.to_string())
            })?;
            *latest = (parts, *cursor);
        }
        *cursor = latest.1;
        Ok(latest.0.iter().filter(|part| end_of(part) > offset).cloned().collect())
    }
}

fn end_of((at, part): &(Position, Part)) -> u64 {
    at.offset + part.rows.num_rows() as u64
}
