//! The logs that belong together: the two of one definition, and those of the versions of one name.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use weir_engine::dropped_columns;

use super::{Backing, End, Log, Position};
use crate::storage::{Channel, format::EndOffsets};

/// The two logs of a stream or a query.
#[derive(Clone)]
pub(crate) struct LogPair {
    pub(crate) rows: Arc<Log>,
    pub(crate) dead_letters: Arc<Log>,
}

impl LogPair {
    /// Creates the logs of the definition `id`, which end at `end` and are empty in memory.
    pub(crate) fn new(id: u64, columns: SchemaRef, mut end: EndOffsets, backing: impl Fn(Channel) -> Backing) -> Self {
        let mut log = |channel: Channel, columns| {
            let head = Position { offset: *channel.offset(&mut end), watermark: end.watermark };
            Log::new(id, columns, head, backing(channel))
        };
        Self { rows: log(Channel::Rows, columns), dead_letters: log(Channel::DeadLetters, dropped_columns()) }
    }

    pub(crate) fn get(&self, channel: Channel) -> &Arc<Log> {
        match channel {
            Channel::Rows => &self.rows,
            Channel::DeadLetters => &self.dead_letters,
        }
    }

    pub(crate) fn end_offsets(&self) -> EndOffsets {
        let Position { offset, watermark } = self.rows.head();
        EndOffsets { rows: offset, dead_letters: self.dead_letters.head().offset, watermark }
    }

    pub(crate) fn close(&self, end: End) {
        self.rows.close(end.clone());
        self.dead_letters.close(end);
    }

    /// Ends both logs, whose offsets go on in `next`.
    pub(crate) fn hand_over_to(&self, next: &Self) {
        for channel in Channel::BOTH {
            self.get(channel).close(End::Replaced(Arc::clone(next.get(channel))));
        }
    }
}

/// The log that a name stands for in a SELECT or a subscription, with the logs of the definitions that it replaced.
pub(crate) struct LogVersions {
    pub(crate) current: Arc<Log>,
    /// The oldest version comes first.
    pub(crate) previous: Vec<Arc<Log>>,
}

impl LogVersions {
    /// Returns the first offset from which no row is missing.
    pub(crate) fn earliest(&self) -> u64 {
        let extend = |earliest, log: &Arc<Log>| if log.head().offset == earliest { log.earliest() } else { earliest };
        self.previous.iter().rev().fold(self.current.earliest(), extend)
    }
}
