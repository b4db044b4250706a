//! SESSION windows.
//!
//! There can be very many sessions, and they merge, so they do not have a table each. Every input batch is reduced
//! once, with the session as its first key, and a session lists its rows among those states. The states of a session
//! are merged when it closes, or when the states have piled up.

mod open_sessions;
mod partition_sessions;

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, BinaryArray, RecordBatch},
    datatypes::DataType,
};
use datafusion::common::HashMap;
use smallvec::SmallVec;

use self::{
    open_sessions::{OpenSessions, Session, SessionId},
    partition_sessions::PartitionSessions,
};
use super::{
    Dropped, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution,
    keyed::{KeyEncoder, RowAddress},
};
use crate::operator::{History, StateSpec};
use crate::types::type_names;
use crate::{
    aggregate::{Read, Reducer, Table},
    arrival,
    batch::{Batch, HiddenColumns},
    error::{Error, Result},
    rows,
    time::{END_OF_TIME, Time},
};

/// Rows of state may pile up until they outnumber those after the last merge by this many.
const SLACK_ROWS: usize = 1024;
/// An estimate of the memory that a session takes in the indexes.
const SESSION_BYTES: usize = 350;

/// Plans a session window. Its input is timed, with the partition keys as its keys. The visible columns are the
/// reducer's input without the first key.
pub(crate) struct SessionFactory {
    pub(crate) gap: i64,
    pub(crate) partition_keys: Vec<DataType>,
    /// The partition keys that the reducer groups by. Sessions that differ in these never make one result.
    pub(crate) grouped_keys: Vec<KeyColumn>,
    /// Whether a row behind the watermark is on time inside an open session. It is not if the input can have a row
    /// twice, as the order of the two depends on the batches.
    pub(crate) takes_covered_rows: bool,
    /// The reducer's first key is a `BIGINT` for the session, which this operator adds and takes away.
    pub(crate) reducer: Arc<dyn Reducer>,
    pub(crate) sql: String,
}

impl OperatorFactory for SessionFactory {
    fn name(&self) -> &'static str {
        "session"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }

    fn state(&self) -> Option<StateSpec> {
        let shape =
            format!("gap {}; partition {}; {}", self.gap, type_names(&self.partition_keys), self.reducer.shape());
        // An open session can have begun at any time.
        Some(StateSpec { shape, holds_rows: self.reducer.holds_rows(), history: History::All })
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let encoder = KeyEncoder::new(&self.partition_keys)?;
        Ok(Box::new(SessionOperator {
            factory: self,
            encoder,
            open: OpenSessions::default(),
            by_partition: PartitionSessions::default(),
            states: States::default(),
        }))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        RequiredDistribution::Repartition(Repartition {
            keys: vec![self.grouped_keys.clone()],
            emits_windows: true,
            ..Repartition::default()
        })
    }

    fn explain(&self) -> Vec<String> {
        let keeps = format!("keeps: for each open session, {}", self.reducer.keeps());
        vec![format!("window {}", self.sql), keeps, "freed: when the watermark passes the session's end".into()]
    }
}

/// The partial states of the open sessions. The first column of each batch is the id of the session.
#[derive(Default)]
struct States {
    batches: Vec<RecordBatch>,
    /// The rows of state of each session.
    places: HashMap<SessionId, SmallVec<[RowAddress; 2]>>,
    stored_rows: usize,
    rows_after_merge: usize,
}

impl States {
    fn add(&mut self, state: RecordBatch) {
        for (row, &id) in rows::integers(&state, 0).iter().enumerate() {
            self.places.entry(id).or_default().push((self.batches.len(), row));
        }
        self.stored_rows += state.num_rows();
        self.batches.push(state);
    }

    /// Takes out the states of at least one session. Each session comes with the value that replaces its first key.
    fn take(&mut self, sessions: impl Iterator<Item = (SessionId, i64)>) -> Result<RecordBatch> {
        let mut places = Vec::new();
        let mut keys = Vec::new();
        for (id, key) in sessions {
            places.extend(self.places.remove(&id).unwrap_or_default());
            keys.resize(places.len(), key);
        }
        let gathered = rows::gather(&self.batches.iter().collect::<Vec<_>>(), &places)?;
        with_first_key(keys, &gathered.columns()[1..])
    }

    /// Merges the states into one row for each group. This leaves one batch, or none if no session is open.
    fn merge(&mut self, open: &OpenSessions, reducer: &Arc<dyn Reducer>) -> Result<()> {
        let mut ids: Vec<_> = open.all().map(|(_, session)| (session.id, session.id)).collect();
        // A checkpoint is smaller if the rows keep their order.
        ids.sort_unstable();
        let state =
            (!ids.is_empty()).then(|| merged(&self.take(ids.into_iter())?, reducer)?.state(Read::Take)).transpose()?;
        *self = Self::default();
        if let Some(state) = state {
            self.add(state);
        }
        self.rows_after_merge = self.stored_rows;
        Ok(())
    }
}

fn merged(states: &RecordBatch, reducer: &Arc<dyn Reducer>) -> Result<Box<dyn Table>> {
    let mut table = Arc::clone(reducer).table()?;
    table.merge(states)?;
    Ok(table)
}

/// Returns the results of the groups in `states`, and calls `fail` with the first key of each group that fails.
fn results(
    states: &RecordBatch,
    reducer: &Arc<dyn Reducer>,
    mut fail: impl FnMut(i64, Error) -> Result<()>,
) -> Result<Vec<RecordBatch>> {
    if let Ok(all) = merged(states, reducer)?.result(Read::Take) {
        return Ok(vec![all]);
    }
    // One group fails a whole table, so the groups are halved until it stands alone.
    let mut suspects = vec![merged(states, reducer)?.state(Read::Take)?];
    let mut results = Vec::new();
    while let Some(groups) = suspects.pop() {
        match (merged(&groups, reducer)?.result(Read::Take), groups.num_rows()) {
            (Ok(result), _) => results.push(result),
            (Err(error), 1) => fail(rows::integers(&groups, 0)[0], error)?,
            (Err(_), count) => {
                suspects.extend([groups.slice(count / 2, count - count / 2), groups.slice(0, count / 2)])
            }
        }
    }
    Ok(results)
}

fn with_first_key(keys: Vec<i64>, others: &[ArrayRef]) -> Result<RecordBatch> {
    let count = keys.len();
    rows::batch([rows::integer_column(keys)].into_iter().chain(others.iter().cloned()).collect(), count)
}

/// Sorts `results` by their first key, which is an index among `windows`, and replaces that with the bounds.
fn in_order_of_windows(results: &RecordBatch, windows: &[&[Session]]) -> Result<Batch> {
    let window_of = |&row: &u32| rows::integers(results, 0)[row as usize] as usize;
    let mut order: Vec<u32> = (0..results.num_rows() as u32).collect();
    order.sort_by_key(window_of);
    let (starts, ends) =
        order.iter().map(|row| windows[window_of(row)][0]).map(|session| (session.start, session.end)).unzip();
    let values = rows::batch(results.columns()[1..].to_vec(), results.num_rows())?;
    Ok(Batch::closed(rows::take(&values, order)?, starts, ends))
}

struct SessionOperator {
    factory: Arc<SessionFactory>,
    encoder: KeyEncoder,
    open: OpenSessions,
    by_partition: PartitionSessions,
    states: States,
}

impl SessionOperator {
    /// Adds the stretch of time of each row that has one. Returns those rows, and their sessions once all are added.
    fn add_all<'k>(
        &mut self,
        count: usize,
        mut stretch: impl FnMut(&OpenSessions, &mut PartitionSessions, usize) -> Option<(&'k [u8], Time, Time)>,
    ) -> (Vec<u32>, Vec<SessionId>) {
        let mut taken = Vec::new();
        let mut ids = Vec::new();
        let mut successors = HashMap::new();
        for row in 0..count {
            let Some((key, start, end)) = stretch(&self.open, &mut self.by_partition, row) else { continue };
            taken.push(row as u32);
            ids.push(self.open.add(key, start, end, |old, new| {
                successors.insert(old, new);
                let places = self.states.places.remove(&old).unwrap_or_default();
                self.states.places.entry(new).or_default().extend(places);
            }));
        }
        self.open.settle();
        for id in &mut ids {
            while let Some(&successor) = successors.get(id) {
                *id = successor;
            }
        }
        (taken, ids)
    }
}

impl Operator for SessionOperator {
    fn state_bytes(&self) -> usize {
        self.states.batches.iter().map(rows::bytes).sum::<usize>()
            + SESSION_BYTES * (self.states.places.len() + self.by_partition.key_count())
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let factory = Arc::clone(&self.factory);
        let keys = self.encoder.encode(input.keys())?;
        let times = input.times()?;
        let watermarks = input.watermarks();
        let arrivals = input.arrivals();

        let (taken, ids) = self.add_all(input.num_rows(), |open, by_partition, row| {
            let key = keys.of(row);
            let time = times[row];
            let watermark = watermarks[row];
            if factory.takes_covered_rows {
                by_partition.select(arrival::partition_of(arrivals[row]), key, open);
            }
            if time < watermark && !(factory.takes_covered_rows && by_partition.covers(key, time, watermark, open)) {
                out.dropped(Dropped::late(&input, row, time + factory.gap, time));
                return None;
            }
            by_partition.add(time, time + factory.gap);
            Some((key, time, time + factory.gap))
        });
        if !taken.is_empty() {
            let values = rows::take(&input.data, taken)?;
            let mut table = Arc::clone(&factory.reducer).table()?;
            table.update(&with_first_key(ids, values.columns())?)?;
            self.states.add(table.state(Read::Take)?);
        }
        if self.states.stored_rows > 2 * self.states.rows_after_merge + SLACK_ROWS {
            self.states.merge(&self.open, &factory.reducer)?;
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.by_partition.forget_closed(watermark);
        let closed = self.open.take_closed(watermark);
        // Sessions of different keys with the same bounds are one window, as they are to GROUP BY.
        let windows: Vec<&[Session]> = closed.chunk_by(|a, b| (a.start, a.end) == (b.start, b.end)).collect();
        if !closed.is_empty() {
            let sessions = (0..)
                .zip(&windows)
                .flat_map(|(window, sessions)| sessions.iter().map(move |session| (session.id, window)));
            let results = results(&self.states.take(sessions)?, &self.factory.reducer, |window, error| {
                out.dropped(Dropped::failed_window(error, windows[window as usize][0].end)?);
                Ok(())
            })?;
            if !results.is_empty() {
                out.rows(in_order_of_windows(&rows::concat(&results)?, &windows)?)?;
            }
        }
        // A session that ends at the watermark is still open.
        out.watermark(if watermark == END_OF_TIME { watermark } else { watermark - 1 })
    }

    /// Exports the states, with the start, the end and the key of their session in place of its id. A last batch has
    /// the sessions of each partition, if there are several partitions.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        self.states.merge(&self.open, &self.factory.reducer)?;
        let sessions: HashMap<SessionId, _> =
            self.open.all().map(|(key, session)| (session.id, (session.start, session.end, key))).collect();
        let export = |state: &RecordBatch| {
            let (starts, ends, keys): (Vec<_>, Vec<_>, Vec<_>) =
                rows::integers(state, 0).iter().map(|id| sessions[id]).collect();
            let session = [rows::integer_column(starts), rows::integer_column(ends), Arc::new(BinaryArray::from(keys))];
            rows::batch(session.into_iter().chain(state.columns()[1..].iter().cloned()).collect(), state.num_rows())
        };
        let mut batches = self.states.batches.iter().map(export).collect::<Result<Vec<_>>>()?;
        if let Some(by_partition) = self.by_partition.export()? {
            batches.push(by_partition);
        }
        Ok(batches)
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        if PartitionSessions::is_export(state) {
            self.by_partition.restore(state);
            return Ok(());
        }
        let starts = rows::integers(state, 0);
        let ends = rows::integers(state, 1);
        let keys = state.column(2).as_binary::<i32>();
        let (_, ids) = self.add_all(state.num_rows(), |_, _, row| Some((keys.value(row), starts[row], ends[row])));
        self.states.add(with_first_key(ids, &state.columns()[3..])?);
        Ok(())
    }

    fn next_close(&self) -> Option<Time> {
        self.open.first_end().map(|end| end + 1)
    }
}
