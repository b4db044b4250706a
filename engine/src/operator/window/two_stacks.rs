//! The panes that a sliding window shares with the next, merged so that a window costs the same however many it has.
//!
//! The panes form a queue that is made of two stacks. The newer panes are merged into one table as they come. When the
//! first of them expires, they all become the older ones, which are merged from the newest back, so that each suffix is
//! at hand. No aggregate has to be able to subtract.
//!
//! This is the amortized Two-Stacks algorithm, as described in Tangwongsan, Hirzel and Schneider, "Low-Latency
//! Sliding-Window Aggregation in Worst-Case Constant Time", DEBS 2017.

use std::{collections::VecDeque, sync::Arc};

use arrow::array::RecordBatch;

use super::panes::if_large;
use crate::{
    Result,
    aggregate::{Read, Reducer, Table},
    rows,
};

pub(super) struct TwoStacks {
    reducer: Arc<dyn Reducer>,
    /// The panes of both stacks, in the order of their last windows.
    panes: VecDeque<Pane>,
    /// The number of panes, from the front, that form the older stack.
    older: usize,
    /// The newer panes, merged. It is `None` if there are none, or if they must be stacked anew.
    newer: Option<Box<dyn Table>>,
    must_restack: bool,
}

struct Pane {
    last: i64,
    state: RecordBatch,
    /// The pane's state, merged with that of each later pane in the older stack.
    suffix: Option<RecordBatch>,
    /// The size of the state and of the suffix.
    bytes: [usize; 2],
}

impl TwoStacks {
    pub(super) fn new(reducer: Arc<dyn Reducer>) -> Self {
        Self { reducer, panes: VecDeque::new(), older: 0, newer: None, must_restack: false }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.panes.is_empty()
    }

    /// Returns the last window and the state of each pane. The stacks can be rebuilt from these.
    pub(super) fn panes(&self) -> impl Iterator<Item = (i64, &RecordBatch)> {
        self.panes.iter().map(|pane| (pane.last, &pane.state))
    }

    pub(super) fn bytes(&self) -> usize {
        self.panes.iter().flat_map(|pane| pane.bytes).sum::<usize>()
            + self.newer.as_ref().map_or(0, |table| table.bytes())
    }

    pub(super) fn large_bytes(&self) -> usize {
        self.panes.iter().map(|pane| if_large(pane.bytes[0])).sum()
    }

    pub(super) fn add(&mut self, last: i64, state: RecordBatch) -> Result<()> {
        let place = self.panes.partition_point(|pane| pane.last < last);
        // Only a late row belongs among the older ones.
        self.must_restack |= place < self.older;
        if !self.must_restack {
            let newer = self.newer.take().map_or_else(|| self.table(), Ok)?;
            self.newer.insert(newer).merge(&state)?;
        }
        match self.panes.get(place).filter(|pane| pane.last == last) {
            Some(same) => {
                let mut both = self.table()?;
                both.merge(&same.state)?;
                both.merge(&state)?;
                self.panes[place].state = both.state(Read::Take)?;
                self.panes[place].bytes[0] = rows::bytes(&self.panes[place].state);
            }
            None => self.panes.insert(place, Pane { last, bytes: [rows::bytes(&state), 0], state, suffix: None }),
        }
        Ok(())
    }

    /// Returns a table of all the panes.
    pub(super) fn merged(&mut self) -> Result<Box<dyn Table>> {
        if self.must_restack {
            self.restack()?;
        }
        let mut merged = self.table()?;
        for pane in self.panes.range(..self.older) {
            merged.merge(pane.suffix.as_ref().unwrap_or(&pane.state))?;
            if pane.suffix.is_some() {
                break;
            }
        }
        if let Some(newer) = &mut self.newer {
            merged.merge(&newer.state(Read::Copy)?)?;
        }
        Ok(merged)
    }

    /// Drops the panes that are in no window after this one.
    pub(super) fn expire(&mut self, window: i64) {
        while self.panes.pop_front_if(|pane| pane.last <= window).is_some() {
            match self.older.checked_sub(1) {
                Some(older) => self.older = older,
                None => {
                    self.newer = None;
                    self.must_restack = true;
                }
            }
        }
    }

    /// Moves all panes to the older stack.
    ///
    /// Where panes have different keys, or a state grows with its rows, all the suffixes together would be far larger
    /// than the panes. So a suffix is kept only after panes of half its size, which a window then merges one by one.
    fn restack(&mut self) -> Result<()> {
        let mut table = self.table()?;
        let mut kept_bytes = 0;
        let mut bytes_since = 0;
        for pane in self.panes.iter_mut().rev() {
            table.merge(&pane.state)?;
            bytes_since += pane.bytes[0];
            pane.suffix = (2 * bytes_since >= kept_bytes).then(|| table.state(Read::Copy)).transpose()?;
            pane.bytes[1] = pane.suffix.as_ref().map_or(0, rows::bytes);
            if pane.suffix.is_some() {
                kept_bytes = pane.bytes[1];
                bytes_since = 0;
            }
        }
        self.older = self.panes.len();
        self.newer = None;
        self.must_restack = false;
        Ok(())
    }

    fn table(&self) -> Result<Box<dyn Table>> {
        Arc::clone(&self.reducer).table()
    }
}
