//! TUMBLE, HOP and CUMULATE, which are one operator over slices of time.
//!
//! A row goes into one table, that of its pane, however many windows it is in. A window merges the panes that it
//! covers. Only panes with rows exist, so a gap in time costs nothing.
//!
//! Panes are from Li, Maier, Tufte, Papadimos and Tucker, "No Pane, No Gain", SIGMOD Record 2005. Slicing for windows
//! of any kind, and for rows out of order, is from Traub et al., "Efficient Window Aggregation with General Stream
//! Slicing", EDBT 2019.

mod panes;
mod partial;
mod per_window;
mod shard;
mod two_stacks;
mod waiting_windows;

use std::sync::Arc;

use arrow::datatypes::DataType;
pub(crate) use per_window::{ManyWindows, PerWindowFactory};

use self::{
    partial::PartialWindowFactory,
    shard::{Phase, WindowPlan, WindowShard},
};
use super::{
    Dropped, History, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution, StateSpec,
    emitted::Emitted,
};
use crate::{
    aggregate::Reducer,
    batch::{Batch, HiddenColumns},
    error::Result,
    rows,
    state::{KeyedState, State, StateContext},
    time::{Time, WindowAssigner},
};

/// Plans a window operator. The visible columns of its input are the reducer's input.
pub(crate) struct WindowFactory {
    pub(crate) assigner: WindowAssigner,
    pub(crate) locator: Locator,
    pub(crate) reducer: Arc<dyn Reducer>,
    pub(crate) sql: String,
}

/// Says which hidden column tells the windows of a row.
#[derive(Clone, Copy)]
pub(crate) enum Locator {
    /// The event time tells them.
    Time,
    /// The bounds tell the one window. The row was copied into each of its windows before, because an expression needs
    /// their bounds.
    Bounds,
}

impl WindowFactory {
    /// Returns the types of the keys by which the groups can be shared out.
    fn keys(&self) -> &[DataType] {
        // Whether a step since the start has a result depends on the rows of all groups.
        if matches!(self.assigner, WindowAssigner::SinceStart { .. }) { &[] } else { self.reducer.keys() }
    }
}

impl OperatorFactory for WindowFactory {
    fn name(&self) -> &'static str {
        "window"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }

    fn state(&self) -> Option<StateSpec> {
        let panes = if matches!(self.locator, Locator::Time) { "slices" } else { "windows" };
        Some(StateSpec {
            shape: format!("{panes} of {}; {}", self.assigner, self.reducer.shape()),
            holds_rows: self.reducer.holds_rows(),
            history: self.assigner.longest().map_or(History::All, History::Recent),
        })
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        WindowOperator::start(self, Phase::Whole, context)
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        RequiredDistribution::Repartition(Repartition {
            keys: vec![KeyColumn::consecutive(0, self.keys())],
            before: Some(Arc::new(PartialWindowFactory(Arc::clone(&self)))),
            instead: Some(Arc::new(FinalWindowFactory(self))),
            emits_windows: true,
        })
    }

    fn explain(&self) -> Vec<String> {
        let (unit, freed) = match (&self.assigner, self.locator) {
            (WindowAssigner::SinceStart { .. }, _) => ("since the start", "never: it grows with the keys"),
            (_, Locator::Time) => {
                ("for each slice of time", "when the watermark reaches the end of the slice's last window")
            }
            (_, Locator::Bounds) => ("for each window", "when the watermark reaches the window's end"),
        };
        vec![
            format!("window {}", self.sql),
            format!("keeps: {unit}, {}", self.reducer.keeps()),
            format!("freed: {freed}"),
        ]
    }
}

/// Plans the second half of a window in a cluster. Its input is the states that the partial windows emit, not rows.
struct FinalWindowFactory(Arc<WindowFactory>);

impl OperatorFactory for FinalWindowFactory {
    fn name(&self) -> &'static str {
        "window"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        WindowOperator::start(Arc::clone(&self.0), Phase::Final, context)
    }

    fn explain(&self) -> Vec<String> {
        self.0.explain()
    }
}

struct WindowOperator {
    plan: Arc<WindowPlan>,
    state: KeyedState<WindowShard>,
}

impl WindowOperator {
    fn start(factory: Arc<WindowFactory>, phase: Phase, context: &StateContext) -> Result<Box<dyn Operator>> {
        let plan = Arc::new(WindowPlan::new(factory, phase, context));
        Ok(Box::new(Self { state: KeyedState::new(Arc::clone(&plan), context)?, plan }))
    }
}

impl Operator for WindowOperator {
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        if self.plan.phase == Phase::Final {
            return self.state.push(0, &input.data, &mut |_| Ok(()));
        }
        let times = match self.plan.factory.locator {
            Locator::Time => input.time_column()?,
            Locator::Bounds => input.end_column()?,
        };
        let located = [times, input.watermark_column()].map(Arc::clone);
        // A late row is reported here, and so only once, however many grouping sets it is in.
        for &(row, end) in self.plan.sort_if_late(&located)?.iter().flat_map(|sorted| &sorted.late) {
            out.dropped(Dropped::late(&input, row, end, end - 1));
        }
        for values in self.plan.factory.reducer.expand(&input.data)? {
            self.state.push(0, &rows::extended(&values, located.clone())?, &mut |_| Ok(()))?;
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        if self.state.is_paused() { Ok(()) } else { self.resume(watermark, out) }
    }

    fn resume(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        let mut emitted_bytes = 0;
        while let Some(end) = self.state.next_close().filter(|&end| end <= watermark) {
            let has_room = emitted_bytes <= self.state.output_bytes();
            let Some(parts) = has_room.then(|| self.state.close_wave(end)).transpose()?.flatten() else {
                self.state.pause_at(end);
                // What the operators downstream have emitted at a pause must not depend on the watermarks before it.
                return out.watermark(end - 1);
            };
            let emitted = Emitted::joined(parts);
            emitted_bytes += emitted.bytes();
            emitted.pass_on(out)?;
            if self.state.next_close() != Some(end) {
                self.state.advance(end, &mut |_| Ok(()))?;
                self.state.rebalance()?;
                // This lets the operators downstream finish with one window before the next takes memory.
                out.watermark(end)?;
            }
        }
        self.state.advance(watermark, &mut |_| Ok(()))?;
        out.watermark(watermark)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.state)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.state)
    }

    fn has_overlapping_windows(&self) -> bool {
        self.plan.phase != Phase::Partial && self.plan.factory.assigner.windows_per_row() > 1
    }
}
