//! The calls of the API, on whichever backend the server has. Transports use nothing but the [`Service`].

mod apply;
mod buffers;
mod define;
mod execute;
mod ingest;
mod losses;
mod metrics;
mod pace;
mod parts;
mod quota;
mod report;
mod responses;
mod role;
mod savepoint;
mod select;
mod show;
mod subscribe;
mod system;
mod waiting;
pub(crate) mod wire;

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    io,
    num::NonZeroUsize,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{Instrument, debug_span};
use weir_proto::{Api, Messages, v1::*};

use self::{buffers::Buffers, define::Definer, execute::Executor, quota::Quota, responses::respond, select::Selects};
pub(crate) use self::{report::state_name, role::Role};
use crate::{
    backend::{Backend, Cluster, ClusterConfig, Freshness, Local},
    base::run_to_completion,
    error::{Error, Result},
    runtime::{Environment, MemoryPool, Purpose, Resources, Workers},
    storage::StorageConfig,
};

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
    /// The memory for the process. State past half of it is spilled. By default, it is most of what the machine allows.
    pub memory_limit: Option<u64>,
    /// The most memory for all plain SELECTs together.
    pub select_memory: u64,
    /// How long a plain SELECT may run. It waits as long again for the queries that it reads.
    pub select_timeout: Duration,
    /// The only folder in which SQL may name files of the server: those of sinks, and certificates for Kafka.
    pub allowed_folder: Option<PathBuf>,
    /// The folder with a file for each `SECRET 'name'`. A secret that is not there is read from `WEIR_SECRET_NAME`.
    pub secrets_dir: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            result_log_bytes: 64 << 20,
            memory_limit: None,
            select_memory: 2 << 30,
            select_timeout: Duration::from_mins(5),
            allowed_folder: None,
            secrets_dir: None,
        }
    }
}

impl Config {
    fn resources(&self, spill_folder: PathBuf) -> io::Result<Resources> {
        let workers = Workers::start(self.workers, Purpose::STREAMING)?;
        Ok(Resources {
            memory_pool: MemoryPool::new(self.memory_limit, spill_folder, &workers),
            workers,
            environment: Environment {
                allowed_folder: self.allowed_folder.clone(),
                secrets_folder: self.secrets_dir.clone(),
            },
            history: fastrand::u64(..),
            is_private: false,
        })
    }
}

/// All of Weir but the socket. Its calls, those of [`Api`], need a Tokio runtime with timers.
#[derive(Clone)]
pub struct Service {
    config: Config,
    started: SystemTime,
    shared: Arc<dyn Backend>,
    private: PrivateNamespaces,
    /// The role of whoever calls this clone.
    role: Role,
    selects: Arc<Selects>,
    buffers: Buffers,
    subscribers: Quota,
    producers: Quota,
    namespaces: Quota,
}

type PrivateNamespaces = Arc<Mutex<HashMap<String, Arc<Local>>>>;

impl Service {
    /// Returns a service that keeps everything in memory.
    pub fn new(config: Config) -> io::Result<Self> {
        Self::with_backend(
            Arc::new(Local::new(config.resources(std::env::temp_dir())?, config.result_log_bytes)),
            config,
        )
    }

    /// Returns a service that goes on from what its data folder has.
    pub async fn open(config: Config, storage: StorageConfig) -> io::Result<Self> {
        let local = Local::recover(config.resources(storage.folder.clone())?, storage, config.result_log_bytes).await;
        Self::with_backend(Arc::new(local.map_err(io::Error::other)?), config)
    }

    /// Returns a node of a cluster, which keeps everything in Kafka.
    pub async fn join(config: Config, cluster: ClusterConfig) -> io::Result<Self> {
        let cluster = Cluster::join(cluster, config.resources(std::env::temp_dir())?).await;
        Self::with_backend(cluster.map_err(io::Error::other)?, config)
    }

    fn with_backend(shared: Arc<dyn Backend>, config: Config) -> io::Result<Self> {
        Ok(Self {
            selects: Selects::new(config.workers, config.select_memory, config.select_timeout)?.into(),
            buffers: Buffers::default(),
            config,
            started: SystemTime::now(),
            shared,
            private: Arc::default(),
            role: Role::Admin,
            subscribers: Quota::new(MAX_SUBSCRIBERS, "subscribers"),
            producers: Quota::new(MAX_PRODUCERS, "open Ingest calls"),
            namespaces: Quota::new(MAX_PRIVATE_NAMESPACES, "private namespaces"),
        })
    }

    /// Takes no more rows, lets the queries catch up with those that it has, and takes a last checkpoint. A node of
    /// a cluster hands its work over.
    pub async fn shut_down(&self) -> io::Result<()> {
        self.shared.shut_down().await.map_err(io::Error::other)
    }

    pub(crate) fn for_role(&self, role: Role) -> Self {
        Self { role, ..self.clone() }
    }

    /// Refuses a caller who may not send rows, so that a transport need not read them first.
    pub(crate) fn check_may_ingest(&self) -> Result<()> {
        self.role.check(Role::Write)
    }

    /// Lists the queries like [`Api::list_queries`], but without waiting for any to catch up.
    pub(crate) async fn list_queries_now(&self) -> Result<Vec<QueryInfo>> {
        self.query_infos("", None, Freshness::Current).await
    }

    /// Runs a script like [`Api::execute`], and cuts its rows into messages that any client accepts.
    pub(crate) async fn execute_streaming(
        &self,
        request: ExecuteRequest,
    ) -> Result<Messages<ExecuteStreamingResponse>> {
        let encoding = wire::Encoding::of(request.format)?;
        let response = self.execute(ExecuteRequest { format: Format::ArrowIpc.into(), ..request }).await?;
        Ok(respond(1, |responder| parts::send(response, encoding, self.selects.workers.clone(), responder)))
    }

    /// Returns the history within which the offsets of the shared namespace hold.
    pub(crate) fn history(&self) -> u64 {
        self.shared.resources().history
    }

    /// Returns why the server should be sent no rows now, if so.
    pub(crate) fn unreadiness(&self) -> Option<String> {
        self.shared.unreadiness()
    }

    /// Returns the metrics in the text format of Prometheus.
    pub(crate) async fn scrape(&self) -> prometheus::Result<String> {
        let state = &self.shared.resources().memory_pool.context;
        metrics::encode(self.shared.figures().await, state, self.shared.checkpoints(), self.started)
    }

    /// Runs a transport's own work on a request or an answer, apart from the continuous queries.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.selects.workers.run(job).await
    }

    fn backend(&self, namespace: &str) -> Result<Arc<dyn Backend>> {
        if namespace.is_empty() {
            return Ok(Arc::clone(&self.shared));
        }
        match self.private.lock().get(namespace) {
            Some(local) => Ok(Arc::clone(local) as _),
            None => Err(Error::NotFound(
                "there is no such namespace; one lasts only as long as its OpenNamespace call".into(),
            )),
        }
    }

    async fn stream_infos(&self, namespace: &str, name: Option<&str>) -> Result<Vec<StreamInfo>> {
        Ok(self.backend(namespace)?.streams(name).await?.iter().map(report::stream_info).collect())
    }

    async fn query_infos(&self, namespace: &str, name: Option<&str>, freshness: Freshness) -> Result<Vec<QueryInfo>> {
        Ok(self.backend(namespace)?.queries(name, freshness).await?.iter().map(report::query_info).collect())
    }

    /// Opens a private namespace, which lasts as long as the responses.
    fn lease_namespace(&self) -> Messages<OpenNamespaceResponse> {
        // Each `RandomState` has keys of its own, which come from the operating system.
        let id: String = [(); 2].map(|()| format!("{:016x}", RandomState::new().hash_one(0))).concat();
        let resources = Resources { history: fastrand::u64(..), is_private: true, ..self.shared.resources().clone() };
        self.private.lock().insert(id.clone(), Local::new(resources, self.config.result_log_bytes).into());
        let lease = Lease { namespaces: Arc::clone(&self.private), id };
        respond(1, |responder| async move {
            responder.send(OpenNamespaceResponse { namespace: lease.id.clone() }).await;
            let _lease = lease;
            std::future::pending().await
        })
    }
}

#[tonic::async_trait]
impl Api for Service {
    async fn execute(&self, request: ExecuteRequest) -> tonic::Result<ExecuteResponse> {
        // A client that goes away must not leave the definitions half applied, but its SELECTs end.
        let (_client, departure) = watch::channel(());
        let executor =
            Executor::new(self.backend(&request.namespace)?, Arc::clone(&self.selects), &request, departure)?;
        let script = executor.run(request, self.role);
        Ok(run_to_completion(script).instrument(debug_span!("execute")).await?)
    }

    async fn apply(&self, request: ApplyRequest) -> tonic::Result<ApplyResponse> {
        self.role.check(Role::Admin)?;
        let (_client, departure) = watch::channel(());
        let Self { shared, selects, role, .. } = self.clone();
        let apply = async move {
            apply::apply(Definer { backend: &*shared, selects: &selects, role, departure }, request).await
        };
        Ok(run_to_completion(apply).instrument(debug_span!("apply")).await?)
    }

    async fn list_streams(&self, request: ListStreamsRequest) -> tonic::Result<ListStreamsResponse> {
        Ok(ListStreamsResponse { streams: self.stream_infos(&request.namespace, None).await? })
    }

    async fn describe_stream(&self, request: DescribeStreamRequest) -> tonic::Result<DescribeStreamResponse> {
        Ok(DescribeStreamResponse { stream: self.stream_infos(&request.namespace, Some(&request.name)).await?.pop() })
    }

    async fn list_queries(&self, request: ListQueriesRequest) -> tonic::Result<ListQueriesResponse> {
        Ok(ListQueriesResponse { queries: self.query_infos(&request.namespace, None, Freshness::CaughtUp).await? })
    }

    async fn describe_query(&self, request: DescribeQueryRequest) -> tonic::Result<DescribeQueryResponse> {
        let mut found = self.query_infos(&request.namespace, Some(&request.name), Freshness::CaughtUp).await?;
        Ok(DescribeQueryResponse { query: found.pop() })
    }

    async fn ingest(&self, mut requests: Messages<IngestRequest>) -> tonic::Result<Messages<IngestResponse>> {
        self.check_may_ingest()?;
        let first = requests.next().await.transpose()?;
        let Some(ingest_request::Message::Start(start)) = first.and_then(|first| first.message) else {
            return Err(Error::BadRequest("the first message of Ingest must be its start".into()).into());
        };
        let span = debug_span!("ingest", stream = start.stream, partition = start.partition);
        let open = ingest::open(self.backend(&start.namespace)?, start, requests);
        Ok(self.producers.admit(open).instrument(span).await?)
    }

    async fn subscribe(&self, request: SubscribeRequest) -> tonic::Result<Messages<SubscribeResponse>> {
        let span = debug_span!("subscribe", query = request.query);
        let open = subscribe::open(self.backend(&request.namespace)?, self.buffers.clone(), request);
        Ok(self.subscribers.admit(open).instrument(span).await?)
    }

    async fn savepoint(&self, _: SavepointRequest) -> tonic::Result<Messages<SavepointResponse>> {
        self.role.check(Role::Admin)?;
        Ok(respond(1, |responder| savepoint::send(Arc::clone(&self.shared), responder)))
    }

    async fn open_namespace(&self, _: OpenNamespaceRequest) -> tonic::Result<Messages<OpenNamespaceResponse>> {
        self.role.check(Role::Admin)?;
        Ok(self.namespaces.admit(async { Ok(self.lease_namespace()) }).await?)
    }
}

/// Closes a private namespace when dropped.
struct Lease {
    namespaces: PrivateNamespaces,
    id: String,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let namespace = self.namespaces.lock().remove(&self.id);
        if let Some(namespace) = namespace {
            namespace.close();
        }
    }
}
