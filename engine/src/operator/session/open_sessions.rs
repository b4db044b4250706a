//! The bounds of the open sessions of each key.
//!
//! A row behind its partition's watermark is still on time inside a session that is open. If the rows of other
//! partitions counted for that, it would depend on which had come first, and a replay could decide otherwise. So a key
//! with rows of several partitions also has *lanes*: the sessions that each partition's rows would form alone.

use super::states::StateList;
use crate::{
    state::{Lists, Timers, prefetch},
    time::Time,
};

/// Stands for the partition of a key that has lanes.
const SEVERAL: u64 = u64::MAX;

#[derive(Clone, Copy)]
pub(super) struct Session {
    pub(super) start: Time,
    /// The time of the last row plus the gap. A row at this very time still joins the session.
    pub(super) end: Time,
    pub(super) states: StateList,
    /// The session's number in the last batch that had rows of it.
    pub(super) number: u32,
}

#[derive(Clone, Copy)]
pub(super) struct ClosedSession {
    pub(super) key: u32,
    pub(super) start: Time,
    pub(super) end: Time,
    pub(super) states: StateList,
}

#[derive(Clone, Copy)]
pub(super) struct Lane {
    pub(super) partition: u64,
    pub(super) start: Time,
    pub(super) end: Time,
}

pub(super) struct OpenSessions {
    /// The sessions of each key, in the order of time. They do not touch.
    pub(super) sessions: Lists<Session, 1>,
    /// The lanes of each key, by partition and then by time.
    lanes: Lists<Lane>,
    /// The one partition of each key's open sessions. Keys past the end have partition 0.
    partitions: Vec<u64>,
    /// A key is due once the watermark is past the end of its first session.
    pub(super) timers: Timers,
}

impl OpenSessions {
    pub(super) fn new(gap: i64) -> Self {
        Self { sessions: Lists::default(), lanes: Lists::default(), partitions: Vec::new(), timers: Timers::new(gap) }
    }

    pub(super) fn bytes(&self) -> usize {
        self.sessions.bytes() + self.lanes.bytes() + size_of::<u64>() * self.partitions.capacity() + self.timers.bytes()
    }

    pub(super) fn prefetch(&self, keys: &[u32]) {
        self.sessions.prefetch(keys);
        self.timers.prefetch(keys);
        prefetch(&self.partitions, keys.iter().copied());
    }

    fn partition(&self, key: u32) -> u64 {
        self.partitions.get(key as usize).copied().unwrap_or(0)
    }

    fn set_partition(&mut self, key: u32, partition: u64) {
        if self.partition(key) != partition {
            self.partitions.resize(self.partitions.len().max(key as usize + 1), 0);
            self.partitions[key as usize] = partition;
        }
    }

    /// Returns whether `time` lies in a session of its `partition` that was open at `watermark`.
    pub(super) fn covers(&self, key: u32, partition: u64, time: Time, watermark: Time) -> bool {
        if self.partition(key) == partition {
            let sessions = &self.sessions[key];
            let open = sessions.get(sessions.partition_point(|session| session.end < watermark));
            return open.is_some_and(|session| session.start <= time);
        }
        let lanes = &self.lanes[key];
        let open = lanes.get(lanes.partition_point(|lane| (lane.partition, lane.end) < (partition, watermark)));
        open.is_some_and(|lane| lane.partition == partition && lane.start <= time)
    }

    /// Notes the partition of a row, before the row is added. Lanes of that partition before `watermark` are forgotten.
    pub(super) fn track(&mut self, key: u32, lane: Lane, watermark: Time) {
        let known = self.partition(key);
        if known == lane.partition {
            return;
        } else if self.sessions[key].is_empty() {
            return self.set_partition(key, lane.partition);
        } else if known != SEVERAL {
            for &Session { start, end, .. } in &self.sessions[key] {
                self.lanes.push(key, Lane { partition: known, start, end });
            }
        }
        let lanes = &self.lanes[key];
        let first = lanes.partition_point(|other| other.partition < lane.partition);
        let open = lanes.partition_point(|other| (other.partition, other.end) < (lane.partition, watermark));
        self.lanes.remove(key, first..open);
        self.add_lane(key, lane);
    }

    pub(super) fn add_lane(&mut self, key: u32, lane: Lane) {
        self.set_partition(key, SEVERAL);
        let lanes = &mut self.lanes[key];
        let first = lanes.partition_point(|other| (other.partition, other.end) < (lane.partition, lane.start));
        let after = lanes.partition_point(|other| (other.partition, other.start) <= (lane.partition, lane.end));
        if first == after {
            return self.lanes.insert(key, first, lane);
        }
        lanes[first] =
            Lane { start: lane.start.min(lanes[first].start), end: lane.end.max(lanes[after - 1].end), ..lane };
        self.lanes.remove(key, first + 1..after);
    }

    /// Returns the lanes of `key`. A key with only rows of partition 0 needs none.
    pub(super) fn lanes_of(&self, key: u32) -> impl Iterator<Item = Lane> {
        let partition = self.partition(key);
        let sessions = if partition == 0 || partition == SEVERAL { &[] } else { &self.sessions[key] };
        let of_sessions = sessions.iter().map(move |&Session { start, end, .. }| Lane { partition, start, end });
        self.lanes[key].iter().copied().chain(of_sessions)
    }

    /// Adds `start..=end` to the sessions of `key`. `join` gets the states of any two sessions that this connects.
    pub(super) fn add(&mut self, key: u32, start: Time, end: Time, mut join: impl FnMut(&mut StateList, StateList)) {
        let sessions = &mut self.sessions[key];
        let first = sessions.partition_point(|other| other.end < start);
        let after = sessions.partition_point(|other| other.start <= end);
        if first == after {
            self.sessions.insert(key, first, Session { start, end, states: StateList::EMPTY, number: 0 });
        } else {
            let mut joined = sessions[first];
            (joined.start, joined.end) = (start.min(joined.start), end.max(sessions[after - 1].end));
            for other in &sessions[first + 1..after] {
                join(&mut joined.states, other.states);
            }
            sessions[first] = joined;
            self.sessions.remove(key, first + 1..after);
        }
        if first == 0 {
            self.timers.set(key, Some(self.sessions[key][0].end + 1));
        }
    }

    /// Takes the sessions that `watermark` is past. Also returns the keys that have no others.
    pub(super) fn take_closed(&mut self, watermark: Time) -> (Vec<ClosedSession>, Vec<u32>) {
        let due = self.timers.take_due(watermark);
        self.prefetch(&due);
        let mut closed = Vec::with_capacity(due.len());
        let mut ended = Vec::with_capacity(due.len());
        for key in due {
            let count = self.sessions[key].partition_point(|session| session.end < watermark);
            for &Session { start, end, states, .. } in &self.sessions[key][..count] {
                closed.push(ClosedSession { key, start, end, states });
            }
            self.sessions.remove(key, 0..count);
            match self.sessions[key].first() {
                Some(next) => self.timers.set(key, Some(next.end + 1)),
                None => {
                    self.lanes.clear(key);
                    self.set_partition(key, 0);
                    ended.push(key);
                }
            }
        }
        (closed, ended)
    }
}
