//! What a stream that reads Kafka does besides: its partitions are the topic's, and its positions are stored with its
//! rows.

use arrow::array::RecordBatch;
use tokio::time::Instant;

use super::{Stream, state::State};
use crate::{error::Result, ledger::Receipt};

/// Where a partition stood when the broker was asked.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    /// The offset after all that was handed on before.
    pub(crate) position: i64,
    /// The offset after the last record that can be read.
    pub(crate) end: i64,
    /// The same with open transactions, behind which committed records may wait. Only timeouts need it.
    pub(crate) written: i64,
    /// Whether it has given all that a stream that finishes will take.
    pub(crate) is_done: bool,
}

impl Stream {
    /// The next offset to read in each partition; none until the topic was first reached.
    pub(crate) fn offsets(&self) -> Vec<i64> {
        self.state().offsets.clone()
    }

    /// The same, with the receipt that says when they are stored.
    pub(crate) fn submitted_offsets(&self) -> Result<(Vec<i64>, Receipt)> {
        let mut offsets = Vec::new();
        let receipt = self.update(|state| offsets.clone_from(&state.offsets))?;
        Ok((offsets, receipt))
    }

    /// How many offsets Kafka had deleted before they were read.
    pub(crate) fn lost(&self) -> u64 {
        self.state().lost
    }

    /// Returns the schema id that its Avro messages must have, once the first has set it.
    pub(crate) fn schema_id(&self) -> Option<u32> {
        self.state().schema_id
    }

    /// The id is stored with the next offsets, so no later than the first row that was read by it.
    pub(crate) fn set_schema_id(&self, id: u32) {
        self.state().schema_id = Some(id);
    }

    /// Goes on from `offsets`, after `lost` ones that `described` tells of. The time away does not count as quiet.
    pub(crate) fn resume(&self, offsets: Vec<i64>, lost: u64, described: Option<RecordBatch>) -> Result<Receipt> {
        self.update(|state| {
            state.grow(offsets.len());
            (0..offsets.len()).for_each(|partition| state.activity.touch(partition, Instant::now()));
            state.add_rejected(0, described);
            (state.offsets, state.lost) = (offsets, state.lost + lost);
        })
    }

    /// Applies the timeouts as of `asked`. Only the broker can tell that a partition has nothing to read, so the clock
    /// alone never does this. `last` is as in [`Self::append`].
    pub(crate) fn observe(&self, standings: &[Standing], asked: Instant, last: &mut Option<Receipt>) -> Result<()> {
        let mut state = self.state();
        last.iter().try_for_each(Receipt::check)?;
        let State { activity, timeline, offsets, .. } = &mut *state;
        for (partition, (standing, offset)) in standings.iter().zip(offsets).enumerate() {
            // The ends of transactions take offsets too.
            *offset = standing.position.max(*offset);
            if standing.is_done {
                timeline.set_idle(partition);
            } else if standing.position < standing.end.max(standing.written) {
                activity.touch(partition, asked);
                timeline.set_busy(partition);
            }
        }
        activity.apply_timeouts(self.options(), timeline, asked);
        *last = Some(state.submit(&self.ledger)?);
        Ok(())
    }
}
