//! The open sessions of some keys.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, BinaryArray, BinaryBuilder, RecordBatch},
    datatypes::DataType,
};

use super::{
    SessionFactory,
    open_sessions::{Lane, OpenSessions, Session},
    states::{StateList, States, with_first_key},
};
use crate::{
    aggregate::{self, KnownKeys, Read, table_of},
    arrival,
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{Dropped, Output, emitted::Emitted, key_encoder::KeyEncoder},
    rows,
    state::{Access, KeyTable, Keys, Layout, PREFETCHED_ROWS, Shard, ShardInput},
    time::{END_OF_TIME, Time},
};

/// The key of a session, and its index among those of that key.
type Place = (u32, usize);

/// Its input is the operator's, in its flat form.
///
/// It exports two kinds of batch. One has the start, the end and the key of a session, followed by a partial state. The
/// other has the lanes: their partition and key in one value, their start and their end.
pub(super) struct SessionShard {
    factory: Arc<SessionFactory>,
    keys: KeyTable,
    open: OpenSessions,
    states: States,
}

fn has_lanes(state: &RecordBatch) -> bool {
    *state.column(0).data_type() == DataType::Binary
}

/// Returns the partition keys of exported rows.
fn partition_keys(factory: &SessionFactory, state: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let encoder = KeyEncoder::new(&factory.partition_keys)?;
    if has_lanes(state) {
        let keys = state.column(0).as_binary::<i32>().iter().flatten().map(|lane| &lane[size_of::<u64>()..]);
        encoder.decode(&BinaryArray::from_iter_values(keys))
    } else {
        encoder.decode(state.column(2).as_binary())
    }
}

impl SessionShard {
    fn place_of(&self, key: u32, time: Time) -> Place {
        (key, self.open.sessions[key].partition_point(|session| session.end < time))
    }

    /// Stores `states`, whose first key is an index among `places`.
    fn store(&mut self, states: &RecordBatch, places: &[Place]) -> Result<()> {
        let lists = self.states.insert(&states.columns()[1..], states.num_rows())?;
        for (list, &number) in lists.zip(rows::integers(states, 0)) {
            let (key, index) = places[number as usize];
            self.states.join(&mut self.open.sessions[key][index].states, list);
        }
        Ok(())
    }

    /// Reduces `rows`, which have been added to the sessions of these keys at these times.
    fn reduce(&mut self, rows: &RecordBatch, keys_and_times: impl Iterator<Item = (u32, Time)>) -> Result<()> {
        let mut places = Vec::with_capacity(rows.num_rows());
        let number = |(key, time): (u32, Time)| {
            let place = self.place_of(key, time);
            let number = &mut self.open.sessions[key][place.1].number;
            if places.get(*number as usize) != Some(&place) {
                *number = places.len() as u32;
                places.push(place);
            }
            i64::from(*number)
        };
        let numbered = with_first_key(keys_and_times.map(number).collect(), rows.columns())?;
        let reducer = self.factory.working_reducer();
        let mut table = Arc::clone(reducer).table()?;
        for values in reducer.expand(&numbered)? {
            table.update(&values, KnownKeys::Nothing)?;
        }
        self.store(&table.state(Read::Take)?, &places)
    }

    fn all_sessions(&self) -> impl Iterator<Item = (Place, &Session)> {
        let of_key =
            |key| self.open.sessions[key].iter().enumerate().map(move |(index, session)| ((key, index), session));
        (0..self.keys.id_limit() as u32).flat_map(of_key)
    }

    /// Merges the states of each session into one row for each of its groups.
    fn merge_states(&mut self) -> Result<()> {
        let piled = self.all_sessions().filter(|(_, session)| session.states.has_several_rows());
        let places = Vec::from_iter(piled.map(|(place, _)| place));
        if places.is_empty() {
            return Ok(());
        }
        let take_list =
            |&(key, index): &Place| std::mem::replace(&mut self.open.sessions[key][index].states, StateList::EMPTY);
        let states = self.states.take(places.iter().map(take_list).zip(0..))?;
        self.store(&table_of(self.factory.working_reducer(), &states)?.state(Read::Take)?, &places)?;
        self.states.restart_counts();
        Ok(())
    }

    /// Returns the keys that the working reducer omits, followed by the columns of `reduced` except its first. `ids` has
    /// the partition key of each row.
    fn with_omitted_keys(&self, reduced: &RecordBatch, ids: &[u32]) -> Result<Vec<ArrayRef>> {
        let omitted = self.factory.omitted_keys().iter().map(|&column| self.keys.gather_column(column, ids));
        omitted.chain(reduced.columns()[1..].iter().cloned().map(Ok)).collect()
    }

    /// Returns the keys with these ids in the form in which they are stored, each after its partition if there are `partitions`.
    fn encoded_keys(&self, ids: &[u32], partitions: &[u64]) -> Result<ArrayRef> {
        let keys = KeyEncoder::new(&self.factory.partition_keys)?.encode(&self.keys.gather(ids)?)?;
        let mut encoded = BinaryBuilder::new();
        for row in 0..ids.len() {
            match partitions.get(row) {
                Some(partition) => encoded.append_value([&partition.to_be_bytes(), keys.of(row)].concat()),
                None => encoded.append_value(keys.of(row)),
            }
        }
        Ok(Arc::new(encoded.finish()))
    }
}

impl Shard for SessionShard {
    type Plan = SessionFactory;
    type Output = Emitted;

    fn layout(factory: &SessionFactory) -> Layout {
        Layout {
            access: Access::ByKey,
            is_keyed: !factory.grouped_partition_keys.is_empty(),
            emits_when_due: true,
            merges_rows: false,
        }
    }

    fn new(factory: &Arc<SessionFactory>) -> Result<Self> {
        let keys = KeyTable::new(&factory.partition_keys)?;
        Ok(Self { factory: Arc::clone(factory), keys, open: OpenSessions::new(factory.gap), states: States::default() })
    }

    fn input_keys(factory: &SessionFactory, _: usize, rows: &RecordBatch) -> Vec<ArrayRef> {
        let hidden = HiddenColumns::Timed { keys: factory.partition_keys.len() };
        let keys = &rows.columns()[rows.num_columns() - hidden.count()..];
        factory.grouped_partition_keys.iter().map(|&key| Arc::clone(&keys[key])).collect()
    }

    fn state_keys(factory: &SessionFactory, state: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let keys = partition_keys(factory, state)?;
        Ok(factory.grouped_partition_keys.iter().map(|&key| Arc::clone(&keys[key])).collect())
    }

    fn push(&mut self, ShardInput { rows, hashes, .. }: ShardInput, out: &mut Emitted) -> Result<()> {
        let SessionFactory { gap, takes_covered_rows, ref partition_keys, ref grouped_partition_keys, .. } =
            *self.factory;
        let input = Batch::unflatten(rows, HiddenColumns::Timed { keys: partition_keys.len() })?;
        let hashes = hashes.filter(|_| grouped_partition_keys.len() == partition_keys.len());
        let keys = self.keys.intern(&Keys::with_hashes(input.keys(), input.num_rows(), hashes)?);
        let times = input.times()?;

        let mut taken = Vec::with_capacity(keys.len());
        let mut late_keys = Vec::new();
        for (row, (&watermark, &arrival)) in input.watermarks().iter().zip(input.arrivals()).enumerate() {
            if row % PREFETCHED_ROWS == 0 {
                self.open.prefetch(&keys[row..keys.len().min(row + PREFETCHED_ROWS)]);
            }
            let (key, time, partition) = (keys[row], times[row], arrival::partition_of(arrival));
            if time < watermark && !(takes_covered_rows && self.open.covers(key, partition, time, watermark)) {
                out.dropped(Dropped::late(&input, row, time + gap, time));
                late_keys.push(key);
                continue;
            } else if takes_covered_rows {
                self.open.track(key, Lane { partition, start: time, end: time + gap }, watermark);
            }
            self.open.add(key, time, time + gap, |list, other| self.states.join(list, other));
            taken.push(row as u32);
        }
        late_keys.retain(|&key| self.open.sessions[key].is_empty());
        late_keys.sort_unstable();
        late_keys.dedup();
        self.keys.remove(&late_keys);

        if !taken.is_empty() {
            let values =
                if taken.len() == keys.len() { input.data.clone() } else { rows::take(&input.data, taken.clone())? };
            self.reduce(&values, taken.iter().map(|&row| (keys[row as usize], times[row as usize])))?;
        }
        if self.states.take_turn_to_merge() { self.merge_states() } else { Ok(()) }
    }

    fn advance(&mut self, watermark: Time, out: &mut Emitted) -> Result<()> {
        let (mut closed, ended_keys) = self.open.take_closed(watermark);
        if closed.is_empty() {
            return Ok(());
        }
        closed.sort_unstable_by_key(|session| (session.end, session.start));
        // Sessions of different keys with the same bounds are one window to GROUP BY, so their groups may have to merge.
        let may_share_groups = self.factory.one_group.is_none();
        let windows = Vec::from_iter(closed.chunk_by(|a, b| may_share_groups && (a.start, a.end) == (b.start, b.end)));
        let lists =
            (0..).zip(&windows).flat_map(|(window, sessions)| sessions.iter().map(move |it| (it.states, window)));
        let reducer = self.factory.working_reducer();
        let mut table = table_of(reducer, &self.states.take(lists)?)?;

        let session_of = |&window: &i64| windows[window as usize][0];
        let fail = |group: &RecordBatch, error| {
            out.dropped(Dropped::failed_window(&error, session_of(&rows::integers(group, 0)[0]).end));
        };
        for results in aggregate::results(reducer, table.as_mut(), fail)? {
            let (keys, starts, ends): (Vec<_>, _, _) =
                rows::integers(&results, 0).iter().map(session_of).map(|it| (it.key, it.start, it.end)).collect();
            let results = rows::batch(self.with_omitted_keys(&results, &keys)?, keys.len())?;
            out.rows(Batch::closed(results, starts, ends))?;
        }
        self.keys.remove(&ended_keys);
        Ok(())
    }

    fn next_due(&self) -> Option<Time> {
        self.open.timers.first()
    }

    fn bytes(&self) -> usize {
        self.keys.bytes() + self.open.bytes() + self.states.bytes()
    }

    fn is_sparse(&self) -> bool {
        self.keys.is_sparse() || self.states.is_sparse()
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        self.merge_states()?;
        let sessions = Vec::from_iter(self.all_sessions().map(|((key, _), session)| (key, *session)));
        if sessions.is_empty() {
            return Ok(Vec::new());
        }
        let states = self.states.read(sessions.iter().map(|(_, session)| session.states).zip(0..))?;
        let of_rows = rows::integers(&states, 0).iter().map(|&index| sessions[index as usize]);
        let (keys, starts, ends): (Vec<_>, Vec<_>, Vec<_>) = of_rows.map(|(key, it)| (key, it.start, it.end)).collect();
        let session = [rows::integer_column(starts), rows::integer_column(ends), self.encoded_keys(&keys, &[])?];
        let states = rows::batch([&session[..], &self.with_omitted_keys(&states, &keys)?].concat(), keys.len())?;

        let lanes_of = |key| self.open.lanes_of(key).map(move |lane| (key, lane));
        let (keys, lanes): (Vec<_>, Vec<_>) = (0..self.keys.id_limit() as u32).flat_map(lanes_of).unzip();
        let (starts, ends) = lanes.iter().map(|lane| (lane.start, lane.end)).unzip();
        let keys = self.encoded_keys(&keys, &Vec::from_iter(lanes.iter().map(|lane| lane.partition)))?;
        Ok(vec![
            states,
            rows::batch(vec![keys, rows::integer_column(starts), rows::integer_column(ends)], lanes.len())?,
        ])
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        Ok(match has_lanes(state) {
            true => vec![END_OF_TIME; state.num_rows()],
            false => rows::integers(state, 1).iter().map(|end| end + 1).collect(),
        })
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let keys = self.keys.intern(&Keys::new(&partition_keys(&self.factory, state)?, state.num_rows())?);
        if has_lanes(state) {
            let bounds = rows::integers(state, 1).iter().zip(rows::integers(state, 2));
            for ((key, (&start, &end)), encoded) in keys.into_iter().zip(bounds).zip(state.column(0).as_binary::<i32>())
            {
                let partition = encoded.and_then(<[u8]>::first_chunk).map_or(0, |&bytes| u64::from_be_bytes(bytes));
                self.open.add_lane(key, Lane { partition, start, end });
            }
            return Ok(());
        }
        let starts = rows::integers(state, 0);
        self.open.prefetch(&keys);
        for ((&key, &start), &end) in keys.iter().zip(starts).zip(rows::integers(state, 1)) {
            self.open.add(key, start, end, |list, other| self.states.join(list, other));
        }
        let places = Vec::from_iter(keys.iter().zip(starts).map(|(&key, &start)| self.place_of(key, start)));
        let reduced = &state.columns()[3 + self.factory.omitted_keys().len()..];
        self.store(&with_first_key((0..keys.len() as i64).collect(), reduced)?, &places)
    }
}
