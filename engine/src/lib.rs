//! Weir's engine: SQL to operators; batches and watermarks in, batches out. It has no files, sockets or timers.
//!
//! The way of a query:
//!
//! 1. `sql` cuts a [`Script`] into statements, puts in its variables and parses them.
//! 2. `catalog` checks each against a copy of the [`Catalog`], and gives the [`Command`]s for a server to carry out.
//! 3. `plan` has DataFusion make a logical plan, refuses what cannot stream, and lowers the rest to stages.
//! 4. A [`Pipeline`] is those stages, running. Each is an `operator`; a window keeps its partial results in `aggregate` tables.
//! 5. For a cluster, a [`DistributedPlan`] cuts the stages into fragments, each with a pipeline of its own.
//!
//! The way of a row: its [`Stream`] admits it, the stream's [`WatermarkGenerator`] stamps it with its order of arrival and its
//! partition's watermark, and it is pushed into each pipeline. The stamps alone decide ties and lateness, which is why
//! batch sizes and the interleaving of partitions change no result.
//!
//! A module uses only those after it in this list: `catalog`, `plan`, `sql`, `distributed`, `pipeline`, `operator`, `aggregate`,
//! `session` with its `function`s, `time`, `rows` with their `arrival`, `floats`, `error`, `types`.

mod aggregate;
mod arrival;
mod catalog;
mod distributed;
mod error;
mod floats;
mod function;
mod operator;
mod pipeline;
mod plan;
mod rows;
mod session;
mod sql;
mod time;
mod types;

pub use catalog::{
    Action, Body, Catalog, Change, Command, DROPPED_PREFIX, Definition, KafkaSource, KafkaStart, Loader,
    MAX_PARTITIONS, MessageFormat, Metadata, Query, QueryOptions, Rejection, Retention, Select, SinkOptions, SinkPlace,
    Stream, StreamOptions, Topic, View, dropped_columns, parse_duration, parse_size,
};
pub use distributed::{DistributedPlan, Exchange, Fragment, Parallelism};
pub use error::{Error, ErrorKind, Result};
pub use operator::{Cause, Collector, Dropped};
pub use pipeline::{OperatorState, Pipeline, PipelineState, Preview};
pub use rows::{bytes as batch_bytes, stamps, with_stamps, without_stamps};
pub use session::add_aggregates;
pub use sql::{Script, SqlVersion};
pub use time::{END_OF_TIME, NO_WATERMARK, PartitionTime, Time, WatermarkGenerator, show_time};
pub use types::type_name;
