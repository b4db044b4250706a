//! Weir's engine: SQL to operators; batches and watermarks in, batches out. It has no files, sockets, threads or timers.
//!
//! The way of a query:
//!
//! 1. `sql` cuts a [`Script`] into statements, puts in its variables and parses them.
//! 2. `catalog` checks each against a copy of the [`Catalog`], and returns the [`Command`]s for a server to carry out.
//! 3. `plan` has DataFusion make a logical plan, refuses what cannot stream, and lowers the rest to a physical plan.
//! 4. A [`DistributedPlan`] cuts the physical plan into fragments, which exchanges connect.
//! 5. A [`Pipeline`] runs a plan or a fragment as a tree of `operator`s, which pass `batch`es to each other. A window
//!    keeps its partial results in `aggregate` tables, and every operator keeps what it holds in the keyed `state`.
//!
//! The way of a row: its [`Stream`] admits it, the stream's [`WatermarkGenerator`] stamps it with its order of arrival
//! and its partition's watermark, and it is pushed into each pipeline. The stamps alone decide ties and lateness, which
//! is why batch sizes and the interleaving of partitions change no result.
//!
//! A module uses only those after it in this list: `catalog`, `plan`, `sql`, `cutover`, `distributed`, `pipeline`, `operator`,
//! `aggregate`, `state`, `batch`, `session` with its `function`s, `time`, `arrival`, `rows`, `parallel`, `cpu_clock`,
//! `floats`, `interrupt`, `error`, `types`.

mod aggregate;
mod arrival;
mod batch;
mod catalog;
mod cpu_clock;
mod cutover;
mod distributed;
mod error;
mod floats;
mod function;
mod interrupt;
mod operator;
mod parallel;
mod pipeline;
mod plan;
mod rows;
mod session;
mod sql;
mod state;
mod time;
mod types;

pub use batch::{stamps, with_stamps, without_stamps};
pub use catalog::{
    Action, Alteration, Amendments, ApplyOptions, Body, Catalog, Change, Command, ConnectorOptions, Connectors,
    DROPPED_PREFIX, Definition, Direction, Loader, MAX_PARTITIONS, Query, QueryOptions, Rejection, Retention, Select,
    SelectMemory, SelectReservation, SelectSource, Setting, Sink, SinkStart, StoredStatement, Stream, StreamOptions,
    SystemTable, Unplannable, View, dropped_columns, must_be, parse_duration, parse_size,
};
pub use cutover::{Cutover, KeptState};
pub use distributed::{Deployment, DistributedPlan, Exchange, Fragment, Parallelism};
pub use error::{Error, ErrorKind, Result};
pub use interrupt::Interrupt;
pub use operator::{Cause, Dropped, History};
pub use parallel::Helpers;
pub use pipeline::{
    Collector, OperatorMetrics, OperatorState, Pipeline, PipelineState, Preview, conform, conform_stamped, converts,
};
pub use rows::bytes as batch_bytes;
pub use session::add_aggregates;
pub use sql::{Script, SqlVersion};
pub use state::{Blob, Extent, LoadRows, Pause, Piece, PieceKind, SpillStore, StateContext, StoredShard, StoredState};
pub use time::{END_OF_TIME, NO_WATERMARK, PartitionTime, Time, WatermarkGenerator, show_time};
pub use types::type_name;
