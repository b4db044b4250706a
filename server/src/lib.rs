//! Weir's server. Its folders are layers, and each uses only those below it:
//!
//! 1. `transport` is the socket, with authentication, gRPC and HTTP as thin adapters on the service.
//! 2. `service` implements the calls: execute, ingest, subscribe, the tables of SHOW and the metrics.
//! 3. `backend` runs the streams and the queries, either `local` to this server or in a `cluster`.
//! 4. `connector` has the `Source` and `Sink` traits, with a folder for each external system.
//! 5. `runtime` is what both backends are made of: the sequencer, tasks, dead letters, the memory pool and the workers.
//! 6. `log` holds rows and watermarks for their readers, and has the writer that makes them durable first.
//! 7. `storage` is the data folder, and the stored format.
//! 8. `base` has the clock, the retry policy and the spawning of Tokio tasks.
//! 9. `error` has the one error type.
//!
//! A batch goes from a socket to a subscriber like this. `service::ingest` has the workers decode it, and hands it to
//! the backend's `PartitionWriter`. A `Sequencer` skips repeats and stamps the rows. The `Task`s of each query process
//! them, and their results go to a `Log`, which `service::subscribe` follows. A connector takes the place of the first
//! step, or of the last.
//!
//! Decoding, queries and encoding run on the workers. Tasks on the I/O runtime only wait, stamp and pass batches on.

mod backend;
mod base;
mod connector;
mod error;
mod log;
mod runtime;
mod service;
mod storage;
mod transport;

pub use backend::ClusterConfig;
pub use service::{Config, Service};
pub use storage::StorageConfig;
pub use transport::{Access, Reloader, Tokens, serve};
pub use weir_engine::{add_aggregates, parse_duration, parse_size};

/// Has `cargo test` compile the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../docs/api.md")]
struct Manual;
