//! The parts that a single server and a cluster both run. None of them knows where logs live or how a step commits.
//!
//! Rows pass through `admission`, are handed over in an `append` request, and get their order and their stamps from the
//! `sequencer`. A query is a set of `task`s, which take their input in pieces from a `backlog`, and pass batches on
//! through an `exchange`; its results and its `dead_letters` collect in an `output`. `idleness` and `alignment` decide
//! how a stream's partitions wait for each other, and the `heartbeat` how often an idle stream writes. A
//! `time_index` tells a replay where to begin.
//! All heavy work runs on the `workers`, and state is kept within the limit by the `memory_pool`.

pub(crate) mod admission;
mod alignment;
mod append;
mod backlog;
pub(crate) mod dead_letters;
mod exchange;
mod far_ahead;
mod heartbeat;
mod idleness;
mod machine_memory;
mod memory_pool;
mod meters;
mod output;
mod sequencer;
mod task;
mod time_index;
mod workers;

use std::path::PathBuf;

pub(crate) use self::{
    alignment::{Lead, horizon},
    append::{AppendRequest, BatchSlice, MAX_LINE_RUNS},
    backlog::{Backlog, Consumer, Item, Processed},
    exchange::TaskGraph,
    heartbeat::Heartbeat,
    idleness::IdleTracker,
    memory_pool::{MemoryPool, Reservation, SMALL_STATE_BYTES},
    meters::{Follower, Meters},
    output::{DESCRIBED_DROPS, Output},
    sequencer::{Sequencer, repeated_units},
    task::{Input, Task},
    time_index::latest_time,
    workers::{OnWorkers, Purpose, Workers},
};

/// What the streams and the queries of a namespace share.
#[derive(Clone)]
pub(crate) struct Resources {
    pub(crate) workers: Workers,
    pub(crate) memory_pool: MemoryPool,
    pub(crate) environment: Environment,
    /// Tells the namespace's offsets from those of any other, such as those before a restart without a disk.
    pub(crate) history: u64,
    /// Whether the namespace has one client, whose subscribers may hold its queries back.
    pub(crate) is_private: bool,
}

/// What SQL can reach of the server's machine.
#[derive(Clone, Default)]
pub(crate) struct Environment {
    /// The only folder in which SQL may name files.
    pub(crate) allowed_folder: Option<PathBuf>,
    /// The folder with a file for each secret.
    pub(crate) secrets_folder: Option<PathBuf>,
}
