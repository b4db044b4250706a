//! Weir's service, and gRPC and HTTP as thin adapters on it.
//!
//! A batch's way from socket to subscriber:
//!
//! 1. `ingest` hands its bytes to the `workers` to be decoded, several batches at a time, and appends them in order.
//! 2. The `stream` stamps the rows, gathers small batches into a micro-batch, and puts that into its `ledger`,
//!    which writes it to `storage` and only then shows it in a `log`.
//! 3. Each `query` reads the log, runs its pipeline on a worker, and puts the results into a ledger of its own.
//! 4. `subscribe` reads that log, and sends the rows.
//!
//! A `connector` takes the place of the first step, or of the last.
//!
//! A `namespace` has the streams and the queries. With `persistence` it takes a `checkpoint` now and then, and can
//! recover. A `cluster` takes its place where several servers are one service. Calls reach either as a `space`.
//!
//! Decoding, queries and encoding run on the workers. Tasks on the I/O runtime only wait, stamp and pass things on.

mod access;
mod budget;
mod checkpoint;
mod cluster;
mod connector;
mod dropped;
mod error;
mod execute;
mod grpc;
mod http;
mod ingest;
mod intake;
mod ledger;
mod log;
mod meters;
mod metrics;
mod namespace;
mod pace;
mod persistence;
mod query;
mod quota;
mod reading;
mod report;
mod savepoint;
mod service;
mod show;
mod socket;
mod space;
mod storage;
mod stream;
mod subscribe;
mod task;
mod waiting;
mod wire;
mod workers;

pub use access::Tokens;
pub use cluster::ClusterConfig;
pub use persistence::StorageConfig;
pub use service::{Config, Service};
pub use socket::{Access, serve};
pub use weir_engine::{add_aggregates, parse_duration, parse_size};

/// Has `cargo test` compile the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/api.md")]
struct Manual;
