//! One running operator, with the watermarks of its inputs and its counters.

use std::{fmt, sync::Arc, time::Duration};

use super::{OperatorId, OperatorState, Plan};
use crate::{
    batch::Batch,
    cpu_clock,
    error::Result,
    interrupt,
    operator::{Dropped, Operator, OperatorFactory, Output},
    state::{Extent, State, StateContext, StoredState},
    time::{NO_WATERMARK, Time},
};

/// What one operator of one pipeline has done since that pipeline was started or restored.
#[derive(Debug, Clone)]
pub struct OperatorMetrics {
    /// The operator's identity within its query, such as `3` or `3.send0`.
    pub id: String,
    /// The kind of operator, such as `window` or `filter`.
    pub name: String,
    /// The rows that it has taken from all its inputs.
    pub rows_in: u64,
    /// The rows that it has emitted, or sent to an exchange.
    pub rows_out: u64,
    /// The CPU time of the operator itself, on all threads, without the operators downstream that it calls.
    pub cpu_time: Duration,
    /// An estimate of the size of its state, in memory and spilled.
    pub state_bytes: usize,
}

impl fmt::Display for OperatorMetrics {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { id, rows_in, rows_out, cpu_time, state_bytes, .. } = self;
        let cpu = cpu_time.as_secs_f64();
        write!(f, "operator {id}: {rows_in} rows in, {rows_out} out, {cpu:.3} s of CPU, {state_bytes} bytes of state")
    }
}

pub(super) struct OperatorInstance {
    pub(super) id: OperatorId,
    factory: Arc<dyn OperatorFactory>,
    pub(super) operator: Box<dyn Operator>,
    watermarks: Vec<Time>,
    rows_in: u64,
    rows_out: u64,
    cpu_time: Duration,
}

impl OperatorInstance {
    pub(super) fn start(
        id: OperatorId,
        factory: &Arc<dyn OperatorFactory>,
        inputs: usize,
        context: &StateContext,
    ) -> Result<Self> {
        Ok(Self {
            id,
            factory: Arc::clone(factory),
            operator: Arc::clone(factory).start(context)?,
            watermarks: vec![NO_WATERMARK; inputs],
            rows_in: 0,
            rows_out: 0,
            cpu_time: Duration::ZERO,
        })
    }

    /// Returns the operator's input with this index. What the operator emits goes to `out`.
    pub(super) fn input<'a>(&'a mut self, input: usize, out: &'a mut dyn Output) -> impl Output {
        OperatorInput { instance: self, input, out }
    }

    /// Resumes the operator if it has paused, and returns whether it had.
    pub(super) fn resume(&mut self, out: &mut dyn Output) -> Result<bool> {
        if !self.operator.state().is_some_and(State::can_resume) {
            return Ok(false);
        }
        let watermark = self.watermark();
        self.measure(out, |operator, out| operator.resume(watermark, out)).map(|()| true)
    }

    pub(super) fn input_count(&self) -> usize {
        self.watermarks.len()
    }

    pub(super) fn metrics(&self) -> OperatorMetrics {
        let Self { id, rows_in, rows_out, cpu_time, .. } = *self;
        let name = self.factory.name().into();
        OperatorMetrics {
            id: id.to_string(),
            name,
            rows_in,
            rows_out,
            cpu_time,
            state_bytes: self.operator.state().map_or(0, State::bytes),
        }
    }

    pub(super) fn signature(&self, plan: &Plan) -> String {
        plan.stored_signature(self.id, self.factory.name())
    }

    pub(super) fn export(&mut self, plan: &Plan, extent: Extent) -> Result<OperatorState> {
        let stored = self.operator.state_mut().map_or(Ok(StoredState::default()), |state| state.write(extent))?;
        Ok(OperatorState { signature: Some(self.signature(plan)), watermarks: self.watermarks.clone(), stored })
    }

    /// Discards the operator's state, and loads a copy of another's in its place.
    pub(super) fn replace_state(&mut self, state: &OperatorState, context: &StateContext) -> Result<()> {
        self.operator = Arc::clone(&self.factory).start(context)?;
        self.restore(state, false)
    }

    /// Loads `state` into an operator that has had no input yet.
    pub(super) fn restore(&mut self, state: &OperatorState, is_checkpoint: bool) -> Result<()> {
        self.watermarks.clone_from(&state.watermarks);
        let watermark = self.watermark();
        self.operator.state_mut().map_or(Ok(()), |own| own.recover(&state.stored, watermark, is_checkpoint))
    }

    /// Returns the least watermark of the operator's inputs.
    pub(super) fn watermark(&self) -> Time {
        self.watermarks.iter().copied().min().unwrap_or(NO_WATERMARK)
    }

    /// Runs one call of the operator, and counts its output and its own time.
    fn measure(
        &mut self,
        out: &mut dyn Output,
        call: impl FnOnce(&mut dyn Operator, &mut dyn Output) -> Result<()>,
    ) -> Result<()> {
        interrupt::check()?;
        let mut metered = MeteredOutput { out, rows: 0, downstream_time: Duration::ZERO };
        let mut total_time = Duration::ZERO;
        let outcome = timed(&mut total_time, || call(self.operator.as_mut(), &mut metered));
        self.cpu_time += total_time.saturating_sub(metered.downstream_time);
        self.rows_out += metered.rows;
        outcome
    }
}

/// One input of an operator, which is the output of the node below it.
struct OperatorInput<'a> {
    instance: &'a mut OperatorInstance,
    input: usize,
    out: &'a mut dyn Output,
}

impl Output for OperatorInput<'_> {
    fn rows(&mut self, rows: Batch) -> Result<()> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let input = self.input;
        self.instance.rows_in += rows.num_rows() as u64;
        self.instance.measure(self.out, |operator, out| operator.push(input, rows, out))
    }

    fn send(&mut self, exchange: usize, rows: Batch) -> Result<()> {
        self.out.send(exchange, rows)
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        let before = self.instance.watermark();
        let own = &mut self.instance.watermarks[self.input];
        *own = watermark.max(*own);
        let after = self.instance.watermark();
        if after > before {
            self.instance.measure(self.out, |operator, out| operator.advance(after, out))
        } else {
            Ok(())
        }
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.out.dropped(dropped);
    }
}

/// Counts the rows that an operator emits during one call, and the time that is spent on them downstream.
struct MeteredOutput<'a> {
    out: &'a mut dyn Output,
    rows: u64,
    downstream_time: Duration,
}

impl Output for MeteredOutput<'_> {
    fn rows(&mut self, rows: Batch) -> Result<()> {
        interrupt::check()?;
        self.rows += rows.num_rows() as u64;
        timed(&mut self.downstream_time, || self.out.rows(rows))
    }

    fn send(&mut self, exchange: usize, rows: Batch) -> Result<()> {
        self.rows += rows.num_rows() as u64;
        timed(&mut self.downstream_time, || self.out.send(exchange, rows))
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        timed(&mut self.downstream_time, || self.out.watermark(watermark))
    }

    /// This call is not timed, because it can come once for each row.
    fn dropped(&mut self, dropped: Dropped) {
        self.out.dropped(dropped);
    }
}

/// Adds the CPU time of `call` to `total`.
fn timed(total: &mut Duration, call: impl FnOnce() -> Result<()>) -> Result<()> {
    let start = cpu_clock::now();
    let outcome = call();
    *total += cpu_clock::since(start);
    outcome
}
