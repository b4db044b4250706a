//! Tests of Weir as a whole: the real binary, real sockets, and the service against plain DataFusion.
//! They are one program because each that links DataFusion takes long to build.
#![allow(clippy::unwrap_used)]

mod access;
mod batch_equivalence;
mod changes;
mod command_line;
mod connectors;
mod deploy;
mod detail;
mod durability;
mod files;
mod grpc;
mod http;
mod idle_streams;
mod ingest_summary;
#[cfg(unix)]
mod kafka;
mod layers;
mod limits;
mod messages;
mod ordered_equivalence;
mod outages;
mod pattern_model;
mod random_input;
mod results;
mod site;
mod sql_files;
mod support;
mod window_model;
