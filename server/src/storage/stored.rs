//! The Protocol Buffers messages in a data folder. Fields may be added; any other change needs a new format version.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use weir_engine::NO_WATERMARK;

/// The definitions in force.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Manifest {
    /// Tells this folder's offsets from those of any other.
    #[prost(fixed64, tag = 1)]
    pub(crate) history: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) last_id: u64,
    /// Each comes after those that it reads.
    #[prost(message, repeated, tag = 3)]
    pub(crate) definitions: Vec<Definition>,
    /// The CREATEs and DROPs that a script has yet to make, after statements of other kinds.
    #[prost(message, repeated, tag = 4)]
    pub(crate) unfinished: Vec<Definition>,
    /// Where the offsets of what was dropped would have gone on, by its title in lower case.
    #[prost(btree_map = "string, message", tag = 5)]
    pub(crate) next_offsets: BTreeMap<String, Head>,
    /// The latest ones, oldest first.
    #[prost(message, repeated, tag = 6)]
    pub(crate) checkpoints: Vec<Checkpoint>,
    /// By the id of each query whose sink has begun.
    #[prost(btree_map = "uint64, message", tag = 7)]
    pub(crate) marks: BTreeMap<u64, Mark>,
}

/// A sink has come at least this far.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Mark {
    /// That of the next result.
    #[prost(uint64, tag = 1)]
    pub(crate) offset: u64,
    /// That of its file before that result.
    #[prost(uint64, optional, tag = 2)]
    pub(crate) length: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Definition {
    /// Names its journal, and its checkpoints or the rows of its static table.
    #[prost(uint64, tag = 1)]
    pub(crate) id: u64,
    #[prost(string, tag = 2)]
    pub(crate) sql: String,
    /// Where a query began in each of its sources.
    #[prost(message, repeated, tag = 3)]
    pub(crate) starts: Vec<Position>,
    /// The definitions that a query replaced, oldest first.
    #[prost(message, repeated, tag = 4)]
    pub(crate) earlier: Vec<Earlier>,
    /// The SQL version under which it is planned.
    #[prost(uint32, tag = 5)]
    pub(crate) sql_version: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Earlier {
    #[prost(uint64, tag = 1)]
    pub(crate) id: u64,
    /// An Arrow IPC stream without rows.
    #[prost(bytes = "bytes", tag = 2)]
    pub(crate) columns: Bytes,
}

/// A row of SHOW CHECKPOINTS.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Checkpoint {
    #[prost(uint64, tag = 1)]
    pub(crate) number: u64,
    #[prost(sint64, tag = 2)]
    pub(crate) taken_at: i64,
    #[prost(bool, tag = 3)]
    pub(crate) is_full: bool,
    #[prost(uint64, tag = 4)]
    pub(crate) written_bytes: u64,
    #[prost(uint64, tag = 5)]
    pub(crate) total_bytes: u64,
    /// Known only afterwards, and so stored with the next commit.
    #[prost(uint64, optional, tag = 6)]
    pub(crate) micros: Option<u64>,
}

/// How far a log has been written, or read.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Position {
    #[prost(uint64, tag = 1)]
    pub(crate) offset: u64,
    #[prost(sint64, tag = 2)]
    pub(crate) watermark: i64,
}

/// How far both logs of a journal have been written.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Head {
    #[prost(uint64, tag = 1)]
    pub(crate) rows: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) dropped: u64,
    #[prost(sint64, tag = 3)]
    pub(crate) watermark: i64,
}

impl Head {
    /// The head of a new definition, whose offsets go on from this one's.
    pub(crate) fn afresh(self) -> Self {
        Self { watermark: NO_WATERMARK, ..self }
    }
}

/// The start of a frame. The Arrow IPC streams of its parts follow.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Record {
    #[prost(message, required, tag = 1)]
    pub(crate) before: Head,
    #[prost(sint64, tag = 2)]
    pub(crate) watermark: i64,
    #[prost(message, repeated, tag = 3)]
    pub(crate) parts: Vec<Part>,
    #[prost(message, required, tag = 4)]
    pub(crate) note: Note,
    #[prost(sint64, tag = 5)]
    pub(crate) written_at: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Part {
    #[prost(bool, tag = 1)]
    pub(crate) is_dropped: bool,
    #[prost(uint64, tag = 2)]
    pub(crate) count: u64,
    /// The two stamps, packed.
    #[prost(bytes = "bytes", tag = 3)]
    pub(crate) arrivals: Bytes,
    #[prost(bytes = "bytes", tag = 4)]
    pub(crate) watermarks: Bytes,
    #[prost(message, repeated, tag = 5)]
    pub(crate) lines: Vec<Lines>,
    /// The values that packing took out of each column of the batch, if it took any.
    #[prost(bytes = "bytes", repeated, tag = 6)]
    pub(crate) columns: Vec<Bytes>,
}

/// Rows that came from consecutive lines of one input.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Lines {
    #[prost(uint64, tag = 1)]
    pub(crate) first_arrival: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) count: u64,
    #[prost(string, tag = 3)]
    pub(crate) source: String,
    #[prost(uint64, tag = 4)]
    pub(crate) first_line: u64,
}

/// What the writer of a journal knows once a record is stored.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Note {
    /// The rows of this definition.
    #[prost(uint64, tag = 1)]
    pub(crate) rows: u64,

    // Of a stream.
    #[prost(uint64, tag = 2)]
    pub(crate) rejected: u64,
    #[prost(message, repeated, tag = 3)]
    pub(crate) partitions: Vec<Partition>,
    /// Those that the record changes, or all in the first record of a segment. The most recent comes last.
    #[prost(message, repeated, tag = 4)]
    pub(crate) producers: Vec<Producer>,
    /// The next offset to read in each of Kafka's partitions.
    #[prost(int64, repeated, tag = 10)]
    pub(crate) offsets: Vec<i64>,
    /// How many Kafka had deleted before they were read.
    #[prost(uint64, tag = 11)]
    pub(crate) lost: u64,
    /// The one schema id that its Avro messages may have, unless the stream lists them.
    #[prost(uint32, optional, tag = 12)]
    pub(crate) schema_id: Option<u32>,

    // Of a query.
    /// How far it has processed each source. Every result that follows from that is stored, and no other.
    #[prost(message, repeated, tag = 5)]
    pub(crate) positions: Vec<Position>,
    #[prost(uint64, tag = 6)]
    pub(crate) late: u64,
    #[prost(uint64, tag = 7)]
    pub(crate) failed: u64,
    #[prost(string, repeated, tag = 8)]
    pub(crate) first_dropped: Vec<String>,
    /// How much longer a watermark delay would have kept every late row, in microseconds.
    #[prost(sint64, tag = 9)]
    pub(crate) missing_delay: i64,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Partition {
    #[prost(uint64, tag = 1)]
    pub(crate) rows: u64,
    #[prost(sint64, tag = 2)]
    pub(crate) watermark: i64,
    #[prost(sint64, tag = 3)]
    pub(crate) unheld: i64,
    #[prost(bool, tag = 4)]
    pub(crate) is_idle: bool,
}

#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Producer {
    #[prost(string, tag = 1)]
    pub(crate) id: String,
    #[prost(uint32, tag = 2)]
    pub(crate) partition: u32,
    /// Its last batch that was taken whole.
    #[prost(uint64, tag = 3)]
    pub(crate) sequence: u64,
    /// How many rows of the next were taken, which happens when it is paced.
    #[prost(uint64, tag = 4)]
    pub(crate) rows_of_next: u64,
    /// What its partition's watermark would have been without a backfill.
    #[prost(sint64, tag = 5)]
    pub(crate) unheld: i64,
}

/// One checkpoint of a query. The Arrow IPC streams of its batches' new rows follow.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Link {
    #[prost(message, repeated, tag = 1)]
    pub(crate) positions: Vec<Position>,
    /// That of its results.
    #[prost(sint64, tag = 2)]
    pub(crate) watermark: i64,
    #[prost(message, repeated, tag = 3)]
    pub(crate) operators: Vec<Operator>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Operator {
    #[prost(sint64, repeated, tag = 1)]
    pub(crate) watermarks: Vec<i64>,
    #[prost(message, repeated, tag = 2)]
    pub(crate) batches: Vec<Batch>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Batch {
    /// Pairs of a first row and a count. Rows are numbered from 1 through all batches of the link before. A first row
    /// of 0 stands for the next of the new rows.
    #[prost(uint64, repeated, tag = 1)]
    pub(crate) runs: Vec<u64>,
}
