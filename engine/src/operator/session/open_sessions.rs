//! The bounds of the open sessions, by key and by end.

use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

use datafusion::common::HashMap;
use smallvec::SmallVec;

use crate::{
    operator::keyed::EncodedKey,
    time::{END_OF_TIME, Time},
};

pub(super) type SessionId = i64;

#[derive(Debug, Clone, Copy)]
pub(super) struct Session {
    pub(super) start: Time,
    /// The time of the last row plus the gap. A row at this very time still joins the session.
    pub(super) end: Time,
    pub(super) id: SessionId,
}

struct KeySessions {
    /// The key's sessions, in the order of time. They do not touch.
    sessions: SmallVec<[Session; 1]>,
    /// The time of the key's place in the queue, which is not after the end of its first session.
    due: Time,
}

#[derive(Default)]
pub(super) struct OpenSessions {
    by_key: HashMap<EncodedKey, KeySessions>,
    /// Nearly every row moves the end of a session, so a key's place is corrected only once it comes first.
    queue: BinaryHeap<Reverse<(Time, EncodedKey)>>,
    next_id: SessionId,
}

impl OpenSessions {
    /// Returns whether `time` lies in a session that was open at `watermark`.
    pub(super) fn covers(&self, key: &[u8], time: Time, watermark: Time) -> bool {
        let Some(KeySessions { sessions, .. }) = self.by_key.get(key) else { return false };
        sessions
            .get(sessions.partition_point(|session| session.end < watermark))
            .is_some_and(|session| session.start <= time)
    }

    /// Adds `start..=end` to the sessions of `key`, and returns the session that has it. Calls `merged` with the old
    /// and the new id of each session that went into that one. [`Self::settle`] must follow the last addition.
    pub(super) fn add(
        &mut self,
        key: &[u8],
        start: Time,
        end: Time,
        mut merged: impl FnMut(SessionId, SessionId),
    ) -> SessionId {
        let (key, KeySessions { sessions, due }) = match self.by_key.get_key_value_mut(key) {
            Some(found) => found,
            None => {
                self.by_key.insert(key.into(), KeySessions { sessions: SmallVec::new(), due: END_OF_TIME });
                return self.add(key, start, end, merged);
            }
        };
        let first = sessions.partition_point(|other| other.end < start);
        let after = sessions.partition_point(|other| other.start <= end);
        if first == after {
            sessions.insert(first, Session { start, end, id: self.next_id });
            self.next_id += 1;
            if end < *due {
                *due = end;
                self.queue.push(Reverse((end, Arc::clone(key))));
            }
            return sessions[first].id;
        }
        let id = sessions[first].id;
        sessions[first] =
            Session { start: start.min(sessions[first].start), end: end.max(sessions[after - 1].end), id };
        if after > first + 1 {
            for other in sessions.drain(first + 1..after) {
                merged(other.id, id);
            }
        }
        id
    }

    /// Makes the queue begin with the session that ends first.
    pub(super) fn settle(&mut self) {
        while let Some(Reverse((time, key))) = self.queue.peek() {
            let own = self.by_key.get_mut(key).filter(|own| own.due == *time);
            if own.as_ref().is_some_and(|own| own.sessions[0].end == own.due) {
                return;
            }
            if let (Some(Reverse((_, key))), Some(own)) = (self.queue.pop(), own) {
                own.due = own.sessions[0].end;
                self.queue.push(Reverse((own.due, key)));
            }
        }
    }

    pub(super) fn first_end(&self) -> Option<Time> {
        self.queue.peek().map(|&Reverse((end, _))| end)
    }

    /// Takes the sessions that `watermark` is past, in the order of their ends and starts.
    pub(super) fn take_closed(&mut self, watermark: Time) -> Vec<Session> {
        let mut closed = Vec::new();
        while let Some(Reverse((_, key))) = self.queue.peek().filter(|&&Reverse((end, _))| end < watermark) {
            let Some(KeySessions { sessions, .. }) = self.by_key.get_mut(key) else { break };
            closed.extend(sessions.drain(..sessions.partition_point(|session| session.end < watermark)));
            if sessions.is_empty() {
                self.by_key.remove(key);
            }
            self.settle();
        }
        closed.sort_unstable_by_key(|session| (session.end, session.start, session.id));
        closed
    }

    pub(super) fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// Returns each session with its key, in no particular order.
    pub(super) fn all(&self) -> impl Iterator<Item = (&[u8], &Session)> {
        self.by_key.iter().flat_map(|(key, own)| own.sessions.iter().map(|session| (&key[..], session)))
    }
}
