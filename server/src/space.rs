//! What a call works on: a namespace of this server, or the cluster that it is a node of.

use std::sync::Arc;

use weir_engine::{Catalog, DROPPED_PREFIX, END_OF_TIME, Time};
use weir_proto::v1::{QueryInfo, StreamInfo};

use crate::{
    cluster::Cluster,
    error::Result,
    log::Log,
    meters::Meters,
    namespace::Namespace,
    query::Resources,
    report,
    show::{NodeInfo, TaskInfo},
    storage::Channel,
};

#[derive(Clone)]
pub(crate) enum Space {
    Local(Arc<Namespace>),
    Cluster(Arc<Cluster>),
}

/// What a name stands for in SELECT and in a subscription: the results of a query, or the dropped rows of a query or a
/// stream.
pub(crate) struct Readable {
    pub(crate) log: Arc<Log>,
    /// Those of the definitions that it replaced, oldest first.
    pub(crate) earlier: Vec<Arc<Log>>,
}

impl Readable {
    /// The first offset from which no row is missing.
    pub(crate) fn earliest(&self) -> u64 {
        let extend = |earliest, log: &Arc<Log>| if log.head().offset == earliest { log.earliest() } else { earliest };
        self.earlier.iter().rev().fold(self.log.earliest(), extend)
    }
}

/// The log that `name` asks for, and the name of its definition.
pub(crate) fn split_channel(name: &str) -> (Channel, &str) {
    match name.split_at_checked(DROPPED_PREFIX.len()) {
        Some((prefix, rest)) if prefix.eq_ignore_ascii_case(DROPPED_PREFIX) => (Channel::Dropped, rest),
        _ => (Channel::Rows, name),
    }
}

impl Space {
    pub(crate) fn resources(&self) -> &Resources {
        match self {
            Self::Local(namespace) => &namespace.resources,
            Self::Cluster(cluster) => &cluster.resources,
        }
    }

    /// Held by a script until its last definition is in force.
    pub(crate) fn defining(&self) -> &Arc<tokio::sync::Mutex<()>> {
        match self {
            Self::Local(namespace) => &namespace.defining,
            Self::Cluster(cluster) => &cluster.defining,
        }
    }

    pub(crate) async fn catalog(&self) -> Catalog {
        match self {
            Self::Local(namespace) => namespace.catalog(),
            Self::Cluster(cluster) => cluster.catalog().await,
        }
    }

    /// All, by name, or the one with `name`.
    pub(crate) async fn streams(&self, name: Option<&str>) -> Result<Vec<StreamInfo>> {
        match (self, name) {
            (Self::Local(namespace), Some(name)) => Ok(vec![report::stream(&*namespace.stream(name)?)]),
            (Self::Local(namespace), None) => Ok(namespace.streams().iter().map(|each| report::stream(each)).collect()),
            (Self::Cluster(cluster), _) => cluster.streams(name).await,
        }
    }

    /// All, or the one with `name`. If it `settles`, it first gives them a while to catch up.
    pub(crate) async fn queries(&self, name: Option<&str>, settles: bool) -> Result<Vec<QueryInfo>> {
        match self {
            Self::Local(namespace) => report::queries(namespace, name, settles).await,
            Self::Cluster(cluster) => cluster.queries(name, settles).await,
        }
    }

    pub(crate) async fn nodes(&self) -> Vec<NodeInfo> {
        if let Self::Cluster(cluster) = self { cluster.nodes().await } else { Vec::new() }
    }

    pub(crate) async fn tasks(&self) -> Vec<TaskInfo> {
        if let Self::Cluster(cluster) = self { cluster.tasks().await } else { Vec::new() }
    }

    /// If it `settles`, its log has all that follows from the rows acknowledged so far.
    pub(crate) async fn readable(&self, name: &str, settles: bool) -> Result<Readable> {
        match self {
            Self::Local(namespace) => namespace.readable(name, settles).await,
            Self::Cluster(cluster) => cluster.readable(name, settles).await,
        }
    }

    pub(crate) fn meters(&self, query: &str) -> Option<Arc<Meters>> {
        match self {
            Self::Local(namespace) => Some(Arc::clone(&namespace.query(query).ok()?.meters)),
            Self::Cluster(cluster) => cluster.meters(query),
        }
    }

    /// The end of time finishes the stream.
    pub(crate) async fn advance(&self, name: &str, watermark: Time) -> Result<()> {
        let stream = match self {
            Self::Local(namespace) => namespace.stream(name)?,
            Self::Cluster(cluster) => return cluster.advance(name, watermark).await,
        };
        if watermark == END_OF_TIME {
            return stream.finish().await;
        }
        stream.check_open()?;
        stream.advance(watermark).await
    }

    /// Why it should be sent no rows now, if so.
    pub(crate) fn unreadiness(&self) -> Option<String> {
        match self {
            Self::Local(namespace) => namespace.unreadiness(),
            Self::Cluster(cluster) => cluster.unreadiness(),
        }
    }
}
