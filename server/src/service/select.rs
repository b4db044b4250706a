//! Plain SELECTs. They run apart from ingest and the continuous queries, on threads and in a memory pool of their own,
//! and each has a time limit and can be cancelled.

use std::{collections::BTreeMap, io, num::NonZeroUsize, sync::Arc, time::Duration};

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};
use weir_engine::{Select, SelectMemory, SelectReservation, SelectSource, SystemTable, batch_bytes, conform_stamped};

use super::system::{self, RunningSelect};
use crate::{
    backend::Backend,
    base::now,
    error::{Error, Result},
    log::{Item, Log, Start},
    runtime::{Purpose, Workers},
};

const MAX_SELECTS: usize = 1000;
/// `system.selects` shows this much of a statement.
const MAX_SHOWN_SQL_BYTES: usize = 4096;

pub(super) struct Selects {
    pub(super) workers: Workers,
    memory: SelectMemory,
    time_limit: Duration,
    running: Mutex<Running>,
}

struct Running {
    by_id: BTreeMap<u64, Arc<Statement>>,
    last_id: u64,
}

struct Statement {
    /// The history of the statement's namespace, which tells it from any other.
    namespace: u64,
    sql: String,
    started_at: i64,
    began: Instant,
    state: Mutex<&'static str>,
    cancelled: Notify,
}

pub(super) struct Answer {
    pub(super) rows: RecordBatch,
    /// Why acknowledged rows may be missing from the answer, if they may.
    pub(super) shortfall: Option<String>,
}

impl Selects {
    pub(super) fn new(threads: NonZeroUsize, memory_bytes: u64, time_limit: Duration) -> io::Result<Self> {
        // An id from another node of a cluster, or from before a restart, is then unlikely to name a statement here.
        let last_id = fastrand::u64(1..1_000_000) * 1000;
        Ok(Self {
            workers: Workers::start(threads, Purpose::SELECTS)?,
            memory: SelectMemory::new(memory_bytes).map_err(io::Error::other)?,
            time_limit,
            running: Mutex::new(Running { by_id: BTreeMap::new(), last_id }),
        })
    }

    /// Runs `select` on all that follows from the rows acknowledged so far. Dropping the future ends the work.
    pub(super) async fn run(&self, backend: &dyn Backend, select: Select) -> Result<Answer> {
        let listed = self.list(backend, select.sql(), "waiting")?;
        let work = async {
            let shortfall = self.wait_for_sources(backend, &select).await?;
            *listed.statement.state.lock() = "running";
            let rows = timeout(self.time_limit, self.compute(backend, select)).await.map_err(|_| {
                let limit = self.time_limit.as_secs_f64();
                Error::Limit(format!(
                    "the SELECT ran for more than {limit} s; make it smaller, or raise --select-timeout"
                ))
            })?;
            Ok(Answer { rows: rows?, shortfall })
        };
        tokio::select! {
            answer = work => answer,
            () = listed.cancelled() => Err(Error::Cancelled(listed.id)),
        }
    }

    pub(super) fn cancel(&self, backend: &dyn Backend, id: u64) -> Result<()> {
        let running = self.running.lock();
        let statement = running.by_id.get(&id).filter(|statement| statement.namespace == backend.resources().history);
        let unknown = || Error::NotFound(format!("no SELECT with the id {id} runs on this server; see system.selects"));
        statement.ok_or_else(unknown)?.cancelled.notify_one();
        Ok(())
    }

    /// Lists a statement in `system.selects`, where CANCEL can find it.
    pub(super) fn list(&self, backend: &dyn Backend, sql: &str, state: &'static str) -> Result<Listed<'_>> {
        let mut running = self.running.lock();
        if running.by_id.len() >= MAX_SELECTS {
            return Err(Error::Limit(format!("the server runs {MAX_SELECTS} SELECTs, which is its limit; try again")));
        }
        let statement = Arc::new(Statement {
            namespace: backend.resources().history,
            sql: sql[..sql.floor_char_boundary(MAX_SHOWN_SQL_BYTES)].into(),
            started_at: now(),
            began: Instant::now(),
            state: Mutex::new(state),
            cancelled: Notify::new(),
        });
        running.last_id += 1;
        let id = running.last_id;
        running.by_id.insert(id, Arc::clone(&statement));
        Ok(Listed { selects: self, id, statement })
    }

    /// Waits for the queries that `select` reads, and returns why one has not caught up, if so.
    async fn wait_for_sources(&self, backend: &dyn Backend, select: &Select) -> Result<Option<String>> {
        let began = Instant::now();
        let mut shortfall = None;
        for source in select.reads() {
            let SelectSource::Log(name, _) = source else { continue };
            let waited = timeout(self.time_limit.saturating_sub(began.elapsed()), backend.wait_for_log(name)).await;
            let behind = |_| Ok(Some(format!("{name} is still behind after {} s", self.time_limit.as_secs_f64())));
            shortfall = shortfall.or(waited.unwrap_or_else(behind)?);
        }
        Ok(shortfall)
    }

    async fn compute(&self, backend: &dyn Backend, select: Select) -> Result<RecordBatch> {
        let mut reservation = self.memory.reserve();
        let mut inputs: Vec<Vec<RecordBatch>> = Vec::new();
        for (index, source) in select.reads().iter().enumerate() {
            let earlier = select.reads()[..index].iter().position(|earlier| earlier == source);
            inputs.push(match (source, earlier) {
                (_, Some(earlier)) => inputs[earlier].clone(),
                (SelectSource::Log(name, columns), None) => {
                    load(&backend.logs(name).await?.current, columns, &mut reservation).await?
                }
                (SelectSource::System(name), None) => {
                    let table = SystemTable::named(name).ok_or_else(|| Error::NotFound(format!("no system.{name}")))?;
                    vec![system::rows(table, backend, &self.running_in(backend)).await?]
                }
            });
        }
        let memory = self.memory.clone();
        let run = move || {
            let _inputs = reservation;
            Ok(select.run(&inputs, &memory)?)
        };
        self.workers.run(run).await
    }

    /// Returns the statements that run in the namespace of `backend`.
    fn running_in(&self, backend: &dyn Backend) -> Vec<RunningSelect> {
        let running = self.running.lock();
        let own = running.by_id.iter().filter(|(_, statement)| statement.namespace == backend.resources().history);
        let row = |(&id, statement): (&u64, &Arc<Statement>)| RunningSelect {
            id,
            started_at: statement.started_at,
            seconds: statement.began.elapsed().as_secs_f64(),
            state: *statement.state.lock(),
            sql: statement.sql.clone(),
        };
        own.map(row).collect()
    }
}

/// Keeps a statement in `system.selects` until it is dropped.
pub(super) struct Listed<'a> {
    selects: &'a Selects,
    id: u64,
    statement: Arc<Statement>,
}

impl Listed<'_> {
    pub(super) async fn cancelled(&self) {
        self.statement.cancelled.notified().await;
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.selects.running.lock().by_id.remove(&self.id);
    }
}

/// Returns all rows that `log` retains now, with these `columns`. Those from before an ALTER can have others.
async fn load(log: &Arc<Log>, columns: &SchemaRef, reservation: &mut SelectReservation) -> Result<Vec<RecordBatch>> {
    let mut reader = log.reader(Start::Earliest, true);
    let end = log.head().offset;
    let mut batches = Vec::new();
    while reader.position().offset < end {
        match reader.next(usize::MAX).await? {
            Item::Rows { batch, .. } => {
                let rows = conform_stamped(&batch.rows, columns)?;
                reservation.grow(batch_bytes(&rows))?;
                batches.push(rows);
            }
            Item::Watermark(_) => {}
            Item::End(_) => return Err(Error::NotFound("it was dropped while the SELECT read it".into())),
        }
    }
    Ok(batches)
}
