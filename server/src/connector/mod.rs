//! The ways into a stream and out of a query, other than the API. Each external system has a folder here.
//!
//! A [`Source`] is a partitioned log with offsets. Its stream stores those offsets together with the rows, so each
//! message counts once. A [`Sink`] gets a query's stored results, which never change, so writing each of them once only
//! takes knowing how far the outside has come.
//!
//! A connector works in sessions. Any error ends the session, shows in the connector's `health`, and is fixed by the
//! next session, which begins just as after a crash. Every call of a connection, a reader or a writer may block.

mod decoder;
mod delivery;
mod file;
mod health;
pub(crate) mod kafka;
mod paths;
mod refusals;
mod registry;
mod remote;
mod secrets;
mod sink;
mod source;

pub(crate) use self::{
    decoder::Decoder,
    delivery::{DeadLetterStore, Delivery, DeliveryParts, OffsetStore},
    health::Health,
    registry::{REGISTRY, check, sink_of, source_of},
    remote::Remote,
    sink::{OnError, Sink, SinkContext, SinkWriter},
    source::{Bound, Connection, PartitionReader, ReadFrom, Resumption, Source, count_partitions},
};

/// Each connector is listed here, and nowhere else outside its folder.
const CONNECTORS: [registry::Connector; 2] = [kafka::CONNECTOR, file::CONNECTOR];
