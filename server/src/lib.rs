//! Weir's service, and gRPC as a thin adapter on it.
//!
//! A batch's way from socket to subscriber:
//!
//! 1. `ingest` hands its bytes to the `workers` to be decoded, several batches at a time, and appends them in order.
//! 2. The `stream` stamps the rows, gathers small batches into a micro-batch, and puts that into its `log`.
//! 3. Each `query` reads the log, runs its pipeline on a worker, and appends the results to a log of its own.
//! 4. `subscribe` reads that log, and sends the rows.
//!
//! Tasks on the I/O runtime only wait and pass things on. Whatever costs time for each row runs on the workers.

mod error;
mod execute;
mod grpc;
mod ingest;
mod log;
mod namespace;
mod query;
mod reading;
mod report;
mod service;
mod stream;
mod subscribe;
mod task;
mod wire;
mod workers;

pub use grpc::serve;
pub use service::{Config, Service};
