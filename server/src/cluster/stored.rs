//! The Protocol Buffers messages in a cluster's topics. Fields may be added; any other change needs a new [`FORMAT`].

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use weir_engine::NO_WATERMARK;

use crate::{
    error::{Error, Result},
    storage::stored::{Head, Lines, Note, Position},
};

pub(super) const FORMAT: u32 = 1;

pub(super) fn decode<M: Message + Default>(bytes: Bytes) -> Result<M> {
    M::decode(bytes).map_err(|error| Error::Cluster(format!("a topic of the cluster has a foreign message: {error}")))
}

/// A Kafka message: some of a [`Manifest`], a [`Status`], a [`Letter`] or some [`Results`].
#[derive(Clone, PartialEq, Message)]
pub(super) struct Piece {
    /// The slot. The pieces of different ones can interleave.
    #[prost(uint32, tag = 1)]
    pub(super) sender: u32,
    /// The same in all pieces of a whole. For results, the offset of their first row.
    #[prost(uint64, tag = 2)]
    pub(super) label: u64,
    #[prost(uint32, tag = 3)]
    pub(super) index: u32,
    #[prost(bool, tag = 4)]
    pub(super) has_more: bool,
    #[prost(bytes = "bytes", tag = 5)]
    pub(super) data: Bytes,
}

/// The definitions in force.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Manifest {
    #[prost(uint32, tag = 1)]
    pub(super) format: u32,
    /// One more with each change.
    #[prost(uint64, tag = 2)]
    pub(super) version: u64,
    #[prost(fixed64, tag = 3)]
    pub(super) history: u64,
    #[prost(uint64, tag = 4)]
    pub(super) last_id: u64,
    /// Each comes after those that it reads.
    #[prost(message, repeated, tag = 5)]
    pub(super) entries: Vec<Entry>,
    /// The last ADVANCE or FINISH of each stream, by its id.
    #[prost(btree_map = "uint64, message", tag = 6)]
    pub(super) advances: BTreeMap<u64, Advance>,
    /// The streams of a script that has more definitions to come. They do not read Kafka yet.
    #[prost(uint64, repeated, tag = 7)]
    pub(super) waiting: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Entry {
    #[prost(uint64, tag = 1)]
    pub(super) id: u64,
    #[prost(string, tag = 2)]
    pub(super) sql: String,
    /// That of a stream or a query: its rows, unless they come from Kafka, and in a last partition the dropped ones.
    #[prost(string, tag = 3)]
    pub(super) topic: String,
    /// The rows of a static table, as an Arrow IPC stream.
    #[prost(bytes = "bytes", tag = 4)]
    pub(super) table: Bytes,
    /// For each partition of a stream, or each source of a query.
    #[prost(message, repeated, tag = 5)]
    pub(super) starts: Vec<Start>,
    /// The definitions that a query replaced, oldest first.
    #[prost(message, repeated, tag = 6)]
    pub(super) earlier: Vec<Earlier>,
    /// The SQL version under which it is planned.
    #[prost(uint32, tag = 7)]
    pub(super) sql_version: u32,
}

/// Where reading a partition begins.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Start {
    /// Kafka's.
    #[prost(sint64, tag = 1)]
    pub(super) offset: i64,
    /// In the results of a query, unless all of them count.
    #[prost(message, optional, tag = 2)]
    pub(super) after: Option<Position>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Earlier {
    #[prost(uint64, tag = 1)]
    pub(super) id: u64,
    #[prost(string, tag = 2)]
    pub(super) topic: String,
    /// An Arrow IPC stream without rows.
    #[prost(bytes = "bytes", tag = 3)]
    pub(super) columns: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Advance {
    #[prost(sint64, tag = 1)]
    pub(super) watermark: i64,
    /// It applies to each partition once that has been read this far.
    #[prost(int64, repeated, tag = 2)]
    pub(super) ends: Vec<i64>,
}

/// All that a slot knows, except the state of its operators.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Status {
    #[prost(string, tag = 1)]
    pub(super) node: String,
    /// That of the manifest that it works by.
    #[prost(uint64, tag = 2)]
    pub(super) version: u64,
    /// Where it goes on reading its mail: at the first piece of a letter that is not whole yet.
    #[prost(int64, tag = 3)]
    pub(super) mail_offset: i64,
    /// For each slot, the offset after its last whole letter.
    #[prost(btree_map = "uint32, int64", tag = 4)]
    pub(super) delivered: BTreeMap<u32, i64>,
    #[prost(message, repeated, tag = 5)]
    pub(super) feeds: Vec<Feed>,
    #[prost(message, repeated, tag = 6)]
    pub(super) tasks: Vec<Task>,
    /// In the order of their ids.
    #[prost(message, repeated, tag = 7)]
    pub(super) logs: Vec<Log>,
    /// The size of all its letters to each slot, before compression.
    #[prost(btree_map = "uint32, uint64", tag = 8)]
    pub(super) sent_bytes: BTreeMap<u32, u64>,
    /// That of all the letters that it has taken.
    #[prost(uint64, tag = 9)]
    pub(super) received_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(super) struct FeedId {
    /// The stream or the query that it reads.
    #[prost(uint64, tag = 1)]
    pub(super) source: u64,
    #[prost(uint32, tag = 2)]
    pub(super) partition: u32,
    /// The only query that it feeds; 0 for the stream's own, which feeds all others.
    #[prost(uint64, tag = 3)]
    pub(super) reader: u64,
}

impl FeedId {
    /// That of the stream's own feed of the partition.
    pub(super) fn shared(self) -> Self {
        Self { reader: 0, ..self }
    }
}

/// How far one partition of a source has been read.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Feed {
    #[prost(message, required, tag = 1)]
    pub(super) id: FeedId,
    /// Kafka's next.
    #[prost(sint64, tag = 2)]
    pub(super) offset: i64,
    #[prost(sint64, tag = 3)]
    pub(super) watermark: i64,
    /// The feed's counts and producers, and the schema id that the stream's home has chosen.
    #[prost(message, required, tag = 4)]
    pub(super) note: Note,
    /// The producers whose backfills hold its watermark, each with when it last sent something.
    #[prost(btree_map = "string, sint64", tag = 5)]
    pub(super) holders: BTreeMap<String, i64>,
    #[prost(uint64, tag = 6)]
    pub(super) received_bytes: u64,
    /// Why it cannot read now.
    #[prost(string, optional, tag = 7)]
    pub(super) trouble: Option<String>,
    /// Whether its topic was made again. Once that had grown past its offset, another try would skip records.
    #[prost(bool, tag = 8)]
    pub(super) is_rewound: bool,
    /// The schema id of the first Avro message that fits, for as long as the feed waits for the stream's.
    #[prost(uint32, optional, tag = 9)]
    pub(super) proposed_schema_id: Option<u32>,
    /// The description of a row whose time makes the rows after it late, so that every node can report it.
    #[prost(string, optional, tag = 10)]
    pub(super) far_ahead_row: Option<String>,
}

impl Feed {
    pub(super) fn is_held(&self) -> bool {
        !self.holders.is_empty()
    }

    pub(super) fn at(id: FeedId, Start { offset, after }: Start) -> Self {
        Self { id, offset, watermark: after.map_or(NO_WATERMARK, |after| after.watermark), ..Self::default() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(super) struct TaskId {
    #[prost(uint64, tag = 1)]
    pub(super) query: u64,
    #[prost(uint32, tag = 2)]
    pub(super) fragment: u32,
    #[prost(uint32, tag = 3)]
    pub(super) partition: u32,
}

impl TaskId {
    /// The first of a fragment.
    pub(super) fn of(query: u64, fragment: u32) -> Self {
        Self { query, fragment, partition: 0 }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Task {
    #[prost(message, required, tag = 1)]
    pub(super) id: TaskId,
    /// What it has dropped.
    #[prost(message, required, tag = 2)]
    pub(super) note: Note,
    /// By the index of each exchange that it reads.
    #[prost(btree_map = "uint32, message", tag = 3)]
    pub(super) senders: BTreeMap<u32, Watermarks>,
    /// That of its output.
    #[prost(sint64, tag = 4)]
    pub(super) watermark: i64,
    #[prost(sint64, optional, tag = 5)]
    pub(super) next_close: Option<i64>,
    #[prost(uint64, tag = 6)]
    pub(super) state_bytes: u64,
    #[prost(string, optional, tag = 7)]
    pub(super) fault: Option<String>,
    /// The rows that it has had from a feed.
    #[prost(uint64, tag = 8)]
    pub(super) input_rows: u64,
}

impl Task {
    pub(super) fn new(id: TaskId) -> Self {
        Self { id, watermark: NO_WATERMARK, ..Self::default() }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Watermarks {
    #[prost(sint64, repeated, tag = 1)]
    pub(super) each: Vec<i64>,
}

/// How far the results and the dropped rows of a definition have been written. The last of each title is kept for ever,
/// since a name's offsets never start over.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Log {
    #[prost(uint64, tag = 1)]
    pub(super) id: u64,
    /// In lower case.
    #[prost(string, tag = 2)]
    pub(super) title: String,
    #[prost(message, required, tag = 3)]
    pub(super) first: Head,
    #[prost(message, required, tag = 4)]
    pub(super) head: Head,
    /// How many partitions of a stream have sent their last rejected row.
    #[prost(uint32, tag = 5)]
    pub(super) ended: u32,
    /// A query's sink has delivered at least the results before this offset.
    #[prost(uint64, tag = 6)]
    pub(super) delivered: u64,
    /// Why it cannot now.
    #[prost(string, optional, tag = 7)]
    pub(super) trouble: Option<String>,
    /// The one schema id that all partitions of a stream read. It is the first that a feed proposed, and never changes.
    #[prost(uint32, optional, tag = 8)]
    pub(super) schema_id: Option<u32>,
}

/// From one slot to another.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Letter {
    /// That of the sender's manifest. The receiver needs one that is no older.
    #[prost(uint64, tag = 1)]
    pub(super) version: u64,
    #[prost(message, repeated, tag = 2)]
    pub(super) parcels: Vec<Parcel>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Parcel {
    /// The stream or the query.
    #[prost(uint64, tag = 1)]
    pub(super) definition: u64,
    /// `None` for dropped rows, which go to the slot that gives them their offsets.
    #[prost(uint32, optional, tag = 2)]
    pub(super) exchange: Option<u32>,
    /// The partition of the task that sends it.
    #[prost(uint32, tag = 3)]
    pub(super) sender: u32,
    /// A part, or nothing.
    #[prost(bytes = "bytes", tag = 4)]
    pub(super) rows: Bytes,
    #[prost(sint64, optional, tag = 5)]
    pub(super) watermark: Option<i64>,
}

impl Parcel {
    /// An empty one.
    pub(super) fn of(sender: TaskId, exchange: usize) -> Self {
        Self { definition: sender.query, exchange: Some(exchange as u32), sender: sender.partition, ..Self::default() }
    }
}

/// Results, or dropped rows.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Results {
    /// The head of their log before them.
    #[prost(message, required, tag = 1)]
    pub(super) at: Position,
    /// A part, or nothing.
    #[prost(bytes = "bytes", tag = 2)]
    pub(super) rows: Bytes,
}

/// A Kafka message with some of a producer's batch. The units of a batch are its rows, and then its rejected ones.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Produced {
    #[prost(string, tag = 1)]
    pub(super) producer: String,
    /// 0 if it need not count only once.
    #[prost(uint64, tag = 2)]
    pub(super) sequence: u64,
    #[prost(uint64, tag = 3)]
    pub(super) first_unit: u64,
    /// An Arrow IPC stream of admitted rows, or nothing.
    #[prost(bytes = "bytes", tag = 4)]
    pub(super) rows: Bytes,
    /// Their arrivals count from 0.
    #[prost(message, repeated, tag = 5)]
    pub(super) lines: Vec<Lines>,
    /// A part, or nothing.
    #[prost(bytes = "bytes", tag = 6)]
    pub(super) described: Bytes,
    /// If it ends the batch: how many rows of that were rejected.
    #[prost(uint64, optional, tag = 7)]
    pub(super) rejected: Option<u64>,
    #[prost(bool, tag = 8)]
    pub(super) is_backfill: bool,
    #[prost(bool, tag = 9)]
    pub(super) ends_backfill: bool,
    /// The size of the input that it was decoded from.
    #[prost(uint64, tag = 10)]
    pub(super) received_bytes: u64,
    /// By its node's clock.
    #[prost(sint64, tag = 11)]
    pub(super) sent_at: i64,
}
