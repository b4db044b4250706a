//! The previews of a query. The query stands still during each, so all of its live subscribers share one, and the time
//! between two grows with their cost.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use weir_engine::{Extent, StateContext};

use super::{Planned, Query};
use crate::{backend::LivePreview, error::Result};

const MAX_ROWS: usize = 1000;
/// The query works this many times as long as a preview took, before it makes the next.
const WORK_PER_PREVIEW: u32 = 4;

pub(super) struct Previews {
    context: StateContext,
    /// The worker sets the last preview, so that it counts even if the subscriber that asked has gone.
    last: Arc<Mutex<Option<Last>>>,
    /// Only one subscriber at a time asks the query.
    asking: tokio::sync::Mutex<()>,
}

impl Previews {
    pub(super) fn new(context: StateContext) -> Self {
        Self { context, last: Arc::default(), asking: tokio::sync::Mutex::default() }
    }
}

#[derive(Clone)]
struct Last {
    preview: Arc<LivePreview>,
    /// No other preview is made before this time.
    due: Instant,
}

impl Query {
    /// Returns a preview that is as recent as the query can afford, or `None` if it has stopped without any.
    pub(in crate::backend::local) async fn preview(&self) -> Result<Option<Arc<LivePreview>>> {
        let _asking = self.previews.asking.lock().await;
        let planned = self.progress().planned;
        let last = Arc::clone(&self.previews.last);
        last.lock().take_if(|last| last.preview.revision != planned.revision);
        let is_current = |preview: &LivePreview| preview.positions == self.progress.borrow().state.positions;
        if let Some(Last { preview, due }) = last.lock().clone()
            && (Instant::now() < due || is_current(&preview))
        {
            return Ok(Some(preview));
        }
        let first_offset = self.first_offset;
        let context = self.previews.context.clone();
        let preview = self.ask(move |execution| {
            let Planned { revision, plan, .. } = &*planned;
            // An ALTER has come between the question and the answer.
            if execution.output.counts.revision != 0 && execution.output.counts.revision != *revision {
                return Ok(None);
            } else if let Some(Last { preview, .. }) = last.lock().clone().filter(|last| Instant::now() < last.due) {
                return Ok(Some(preview));
            }
            let began = Instant::now();
            let rows = plan.preview(&context, &execution.tasks.export(Extent::Copy)?, MAX_ROWS)?;
            let counts = &execution.output.counts;
            let next_offset = first_offset + counts.rows;
            let preview =
                Arc::new(LivePreview { revision: *revision, rows, next_offset, positions: counts.positions.clone() });
            *last.lock() =
                Some(Last { preview: Arc::clone(&preview), due: Instant::now() + WORK_PER_PREVIEW * began.elapsed() });
            Ok(Some(preview))
        });
        preview.await.unwrap_or(Ok(None))
    }
}
