//! The calls of the API.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    io,
    num::NonZeroUsize,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::{StreamExt, future::join_all};
use parking_lot::Mutex;
use weir_proto::{Api, Messages, v1::*};

use crate::{
    ClusterConfig, StorageConfig,
    access::Role,
    budget::Budget,
    checkpoint,
    cluster::Cluster,
    error::{Error, Result},
    execute::execute,
    ingest::ingest,
    namespace::Namespace,
    persistence::Persistence,
    query::Resources,
    quota::Quota,
    savepoint,
    space::Space,
    subscribe::subscribe,
    task::{Task, respond},
    workers::Workers,
};

/// How long a service that stops waits for its queries to catch up. They do the rest at the next start.
const DRAIN_TIME: Duration = Duration::from_secs(10);
pub(crate) const MAX_REQUEST_BYTES: usize = 64 << 20;
const MAX_SUBSCRIBERS: usize = 10_000;
const MAX_PRODUCERS: usize = 10_000;
const MAX_PRIVATE_NAMESPACES: usize = 100;

/// The settings of a [`Service`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The number of threads that decode and run queries. It never changes a result.
    pub workers: NonZeroUsize,
    /// How much of its results each query keeps in memory, if it has no disk, for subscribers that come late or fall behind.
    pub result_log_bytes: u64,
    /// The most memory for the state of all queries. Past it, the largest is suspended.
    pub memory_limit: Option<u64>,
    /// The only folder in which SQL may name files of the server: those of sinks, and certificates for Kafka.
    pub allowed_folder: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            result_log_bytes: 64 << 20,
            memory_limit: None,
            allowed_folder: None,
        }
    }
}

/// All of Weir but the socket. Its calls, those of [`Api`], need a Tokio runtime with timers.
#[derive(Clone)]
pub struct Service {
    config: Config,
    pub(crate) started: SystemTime,
    pub(crate) shared: Space,
    private: Namespaces,
    /// That of whoever calls this clone.
    pub(crate) role: Role,
    subscribers: Quota,
    producers: Quota,
    namespaces: Quota,
    _housekeeping: Option<Arc<Task>>,
}

type Namespaces = Arc<Mutex<HashMap<String, Arc<Namespace>>>>;

impl Service {
    /// A service that keeps everything in memory.
    pub fn new(config: Config) -> io::Result<Self> {
        Ok(Self::of(Space::Local(Namespace::new(resources(&config)?, config.result_log_bytes).into()), config))
    }

    /// A service that goes on from what its data folder has.
    pub async fn open(config: Config, storage: StorageConfig) -> io::Result<Self> {
        let persistence = Persistence::open(storage).await.map_err(io::Error::other)?;
        let recovered = Namespace::recover(resources(&config)?, persistence.into(), config.result_log_bytes).await;
        let namespace = Arc::new(recovered.map_err(io::Error::other)?);
        let housekeeping = Task::spawn(checkpoint::keep_house(Arc::clone(&namespace)));
        Ok(Self { _housekeeping: Some(Arc::new(housekeeping)), ..Self::of(Space::Local(namespace), config) })
    }

    /// A node of a cluster, which keeps everything in Kafka.
    pub async fn join(config: Config, cluster: ClusterConfig) -> io::Result<Self> {
        let cluster = Cluster::join(cluster, resources(&config)?).await.map_err(io::Error::other)?;
        Ok(Self::of(Space::Cluster(cluster.into()), config))
    }

    fn of(shared: Space, config: Config) -> Self {
        Self {
            config,
            started: SystemTime::now(),
            shared,
            private: Arc::default(),
            role: Role::Admin,
            subscribers: Quota::new(MAX_SUBSCRIBERS, "subscribers"),
            producers: Quota::new(MAX_PRODUCERS, "open Ingest calls"),
            namespaces: Quota::new(MAX_PRIVATE_NAMESPACES, "private namespaces"),
            _housekeeping: None,
        }
    }

    pub(crate) fn for_role(&self, role: Role) -> Self {
        Self { role, ..self.clone() }
    }

    /// Takes no more rows, lets the queries catch up with those that it has, and takes a last checkpoint. A node of
    /// a cluster hands its work over.
    pub async fn shut_down(&self) -> io::Result<()> {
        let namespace = match &self.shared {
            Space::Local(namespace) => namespace,
            Space::Cluster(cluster) => {
                cluster.leave().await;
                return Ok(());
            }
        };
        let (streams, queries) = (namespace.streams(), namespace.queries());
        join_all(streams.iter().map(|stream| stream.stop())).await;
        let _ = tokio::time::timeout(DRAIN_TIME, join_all(queries.iter().map(|query| namespace.drain(query)))).await;
        let Some(persistence) = &namespace.resources.persistence else { return Ok(()) };
        checkpoint::close(namespace, persistence).await.map_err(io::Error::other)
    }

    /// A new private namespace, which lasts as long as the responses.
    fn lease(&self) -> Messages<OpenNamespaceResponse> {
        // Each `RandomState` has keys of its own, which come from the operating system.
        let id: String = [(); 2].map(|()| format!("{:016x}", RandomState::new().hash_one(0))).concat();
        let resources = Resources {
            persistence: None,
            history: fastrand::u64(..),
            is_private: true,
            ..self.shared.resources().clone()
        };
        self.private.lock().insert(id.clone(), Namespace::new(resources, self.config.result_log_bytes).into());
        let lease = Lease { namespaces: Arc::clone(&self.private), id };
        respond(|responder| async move {
            responder.send(OpenNamespaceResponse { namespace: lease.id.clone() }).await;
            let _lease = lease;
            std::future::pending().await
        })
    }

    fn space(&self, id: &str) -> Result<Space> {
        let found = if id.is_empty() {
            Some(self.shared.clone())
        } else {
            self.private.lock().get(id).cloned().map(Space::Local)
        };
        found.ok_or_else(|| {
            Error::NotFound("there is no such namespace; one lasts only as long as its OpenNamespace call".into())
        })
    }
}

fn resources(config: &Config) -> io::Result<Resources> {
    Ok(Resources {
        workers: Workers::start(config.workers)?,
        budget: Budget::new(config.memory_limit),
        persistence: None,
        allowed_folder: config.allowed_folder.clone(),
        history: fastrand::u64(..),
        is_private: false,
    })
}

#[tonic::async_trait]
impl Api for Service {
    async fn execute(&self, request: ExecuteRequest) -> tonic::Result<ExecuteResponse> {
        // A task of its own, so that a client that goes away cannot leave the definitions half applied.
        let outcome = tokio::spawn(execute(self.space(&request.namespace)?, request, self.role)).await;
        Ok(outcome.map_err(|error| Error::Panicked(error.to_string()))??)
    }

    async fn list_streams(&self, request: ListStreamsRequest) -> tonic::Result<ListStreamsResponse> {
        Ok(ListStreamsResponse { streams: self.space(&request.namespace)?.streams(None).await? })
    }

    async fn describe_stream(&self, request: DescribeStreamRequest) -> tonic::Result<DescribeStreamResponse> {
        Ok(DescribeStreamResponse { stream: self.space(&request.namespace)?.streams(Some(&request.name)).await?.pop() })
    }

    async fn list_queries(&self, request: ListQueriesRequest) -> tonic::Result<ListQueriesResponse> {
        Ok(ListQueriesResponse { queries: self.space(&request.namespace)?.queries(None, true).await? })
    }

    async fn describe_query(&self, request: DescribeQueryRequest) -> tonic::Result<DescribeQueryResponse> {
        Ok(DescribeQueryResponse {
            query: self.space(&request.namespace)?.queries(Some(&request.name), true).await?.pop(),
        })
    }

    async fn ingest(&self, mut requests: Messages<IngestRequest>) -> tonic::Result<Messages<IngestResponse>> {
        self.role.check(Role::Write)?;
        let Some(ingest_request::Message::Start(start)) =
            requests.next().await.transpose()?.and_then(|first| first.message)
        else {
            return Err(Error::BadRequest("the first message of Ingest must be its start".into()).into());
        };
        Ok(self.producers.admit(ingest(self.space(&start.namespace)?, start, requests)).await?)
    }

    async fn subscribe(&self, request: SubscribeRequest) -> tonic::Result<Messages<SubscribeResponse>> {
        Ok(self.subscribers.admit(subscribe(self.space(&request.namespace)?, request)).await?)
    }

    async fn savepoint(&self, _: SavepointRequest) -> tonic::Result<Messages<SavepointResponse>> {
        self.role.check(Role::Admin)?;
        let Space::Local(namespace) = self.shared.clone() else { return Err(Error::InCluster.into()) };
        Ok(respond(|responder| savepoint::send(namespace, responder)))
    }

    async fn open_namespace(&self, _: OpenNamespaceRequest) -> tonic::Result<Messages<OpenNamespaceResponse>> {
        self.role.check(Role::Admin)?;
        Ok(self.namespaces.admit(async { Ok(self.lease()) }).await?)
    }
}

/// Closes a private namespace when dropped.
struct Lease {
    namespaces: Namespaces,
    id: String,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let namespace = self.namespaces.lock().remove(&self.id);
        namespace.inspect(|namespace| namespace.close());
    }
}
