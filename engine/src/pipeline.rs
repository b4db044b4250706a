//! A query's stages, and the tree of operators that runs them.

use std::{collections::HashSet, sync::Arc};

use arrow::{array::RecordBatch, datatypes::SchemaRef};

use crate::{
    Cause, Collector, Dropped, END_OF_TIME, Error, NO_WATERMARK, Result, Time,
    arrival::Numbering,
    operator::{Blueprint, Discard, Operator},
    rows,
};

/// A planned query, or a part of one.
pub(crate) enum PhysicalNode {
    /// The stream or query with this index among the plan's sources.
    Source(usize),
    Operator(Arc<dyn Blueprint>, Vec<PhysicalNode>),
}

impl PhysicalNode {
    pub(crate) fn reads_a_source_twice(&self) -> bool {
        let (mut pending, mut read) = (vec![self], HashSet::new());
        while let Some(stage) = pending.pop() {
            match stage {
                Self::Source(source) if !read.insert(source) => return true,
                Self::Source(_) => {}
                Self::Operator(_, inputs) => pending.extend(inputs),
            }
        }
        false
    }

    pub(crate) fn then(self, blueprint: impl Blueprint + 'static) -> Self {
        Self::Operator(Arc::new(blueprint), vec![self])
    }

    /// Whether EXPLAIN shows a filter in this stage or before it.
    pub(crate) fn has_filter(&self) -> bool {
        let Self::Operator(blueprint, inputs) = self else { return false };
        blueprint.explain().iter().any(|line| line.starts_with("filter ")) || inputs.iter().any(Self::has_filter)
    }
}

pub(crate) struct Plan {
    pub(crate) root: PhysicalNode,
    /// The names of the streams and queries that it reads.
    pub(crate) sources: Vec<String>,
    /// The numbering of the query's sources. A fragment's other sources are a cluster's exchanges.
    pub(crate) numbering: Numbering,
    /// The columns of its result, then the stamps; `None` if its rows go on to an exchange.
    pub(crate) output: Option<SchemaRef>,
}

impl Plan {
    /// The stages in the order in which rows pass through them, with the branches of a join or a union indented.
    pub(crate) fn explain(&self) -> Vec<String> {
        self.explain_stage(&self.root)
    }

    fn explain_stage(&self, stage: &PhysicalNode) -> Vec<String> {
        let (blueprint, inputs) = match stage {
            &PhysicalNode::Source(source) => return vec![format!("read {}", self.sources[source])],
            PhysicalNode::Operator(blueprint, inputs) => (blueprint, inputs),
        };
        let indented = |lines: Vec<String>, first: &'static str, rest: &'static str| {
            lines
                .into_iter()
                .enumerate()
                .map(move |(index, line)| format!("{}{line}", if index == 0 { first } else { rest }))
        };
        let (first, rest) = if inputs.len() > 1 { ("┌ ", "│ ") } else { ("", "") };
        let before = inputs.iter().flat_map(|input| indented(self.explain_stage(input), first, rest));
        before.chain(indented(blueprint.explain(), "", "  ")).collect()
    }
}

/// A running query. Give it the stamped rows and the watermarks of each of its sources, in the order in which that
/// source made them. After an error it cannot go on.
pub struct Pipeline {
    plan: Arc<Plan>,
    root: Node,
    watermarks: Vec<Time>,
}

/// All that a pipeline knows.
#[derive(Debug, Clone)]
pub struct PipelineState {
    /// The watermark of each source.
    pub watermarks: Vec<Time>,
    /// The state of each operator, in a fixed order.
    pub operators: Vec<OperatorState>,
}

/// All that one operator knows.
#[derive(Debug, Clone)]
pub struct OperatorState {
    /// The watermark of each input, which an operator below may have held back.
    pub watermarks: Vec<Time>,
    /// Each row stands alone, with its keys.
    pub batches: Vec<RecordBatch>,
}

/// What the open windows hold.
#[derive(Debug)]
pub struct Preview {
    /// The rows that they would give if the streams ended now, without stamps.
    pub rows: RecordBatch,
    /// Whether there were more.
    pub truncated: bool,
}

impl Pipeline {
    pub(crate) fn new(plan: Arc<Plan>) -> Result<Self> {
        Ok(Self { root: Node::new(&plan.root)?, watermarks: vec![NO_WATERMARK; plan.sources.len()], plan })
    }

    /// Takes stamped rows from the source with that index.
    pub fn push(&mut self, source: usize, rows: &RecordBatch, sink: &mut dyn Collector) -> Result<()> {
        let rows = self.plan.numbering.renumbered(rows, source)?;
        self.deliver(source, &|input| input.rows(rows.clone()), sink)
    }

    /// Takes a source's watermark; [`END_OF_TIME`] when it is finished.
    pub fn advance(&mut self, source: usize, watermark: Time, sink: &mut dyn Collector) -> Result<()> {
        if watermark <= self.watermarks[source] {
            return Ok(());
        }
        self.watermarks[source] = watermark;
        self.deliver(source, &|input| input.watermark(watermark), sink)
    }

    /// The watermark at which the next window closes.
    pub fn next_close(&self) -> Option<Time> {
        self.root.next_close()
    }

    /// About how much memory its state takes. This can take a step for each group.
    pub fn state_bytes(&self) -> usize {
        self.root.state_bytes()
    }

    /// Copies the state out.
    pub fn export(&mut self) -> Result<PipelineState> {
        let mut operators = Vec::new();
        self.root.for_each(&mut |operator, watermarks| {
            operators.push(OperatorState { watermarks: watermarks.to_vec(), batches: operator.export()? });
            Ok(())
        })?;
        Ok(PipelineState { watermarks: self.watermarks.clone(), operators })
    }

    /// Another pipeline of the same query, which goes on from `state`.
    pub fn restored(&self, state: &PipelineState) -> Result<Self> {
        let mut restored = Self::new(Arc::clone(&self.plan))?;
        let (mut states, misfit) = (state.operators.iter(), || Error::invalid("the state is that of other operators"));
        restored.root.for_each(&mut |operator, watermarks| {
            let state = states.next().filter(|state| state.watermarks.len() == watermarks.len()).ok_or_else(misfit)?;
            watermarks.copy_from_slice(&state.watermarks);
            // While it is empty, this closes nothing.
            if least(watermarks) > NO_WATERMARK {
                operator.advance(least(watermarks), &mut Discard)?;
            }
            state.batches.iter().try_for_each(|batch| operator.restore(batch))
        })?;
        if states.next().is_some() || state.watermarks.len() != restored.watermarks.len() {
            return Err(misfit());
        }
        restored.watermarks.clone_from(&state.watermarks);
        Ok(restored)
    }

    /// Finishes a copy of the pipeline, for up to `max_rows` provisional results.
    pub fn preview(&mut self, max_rows: usize) -> Result<Preview> {
        let state = self.export()?;
        let (mut copy, mut collector) = (self.restored(&state)?, PreviewCollector::new(max_rows));
        let outcome =
            (0..self.watermarks.len()).try_for_each(|source| copy.advance(source, END_OF_TIME, &mut collector));
        if !collector.is_full {
            outcome?;
        }
        let output = self.plan.output.as_ref().ok_or_else(|| Error::internal("a preview of a fragment"))?;
        let rows = arrow::compute::concat_batches(output, &collector.batches)?;
        Ok(Preview { rows: rows::without_stamps(&rows)?, truncated: collector.is_full })
    }

    fn deliver(&mut self, source: usize, event: Event, sink: &mut dyn Collector) -> Result<()> {
        self.root.deliver(source, event, &mut Exit { plan: &self.plan, sink, reported: HashSet::new() })
    }
}

type Event<'a> = &'a dyn Fn(&mut dyn Collector) -> Result<()>;
/// Takes an operator with the watermarks of its inputs.
type Visit<'a> = dyn FnMut(&mut dyn Operator, &mut [Time]) -> Result<()> + 'a;

fn least(watermarks: &[Time]) -> Time {
    watermarks.iter().copied().min().unwrap_or(NO_WATERMARK)
}

enum Node {
    Source(usize),
    Operator { operator: Box<dyn Operator>, inputs: Vec<Node>, watermarks: Vec<Time> },
}

impl Node {
    fn new(stage: &PhysicalNode) -> Result<Self> {
        Ok(match stage {
            &PhysicalNode::Source(source) => Self::Source(source),
            PhysicalNode::Operator(blueprint, inputs) => Self::Operator {
                operator: Arc::clone(blueprint).start()?,
                inputs: inputs.iter().map(Self::new).collect::<Result<_>>()?,
                watermarks: vec![NO_WATERMARK; inputs.len()],
            },
        })
    }

    /// Gives `event` to each place where `source` is read, and what comes of it to `out`.
    fn deliver(&mut self, source: usize, event: Event, out: &mut dyn Collector) -> Result<()> {
        match self {
            Self::Source(read) if *read == source => event(out),
            Self::Source(_) => Ok(()),
            Self::Operator { operator, inputs, watermarks } => {
                inputs.iter_mut().enumerate().try_for_each(|(input, node)| {
                    node.deliver(source, event, &mut Inlet { operator: operator.as_mut(), input, watermarks, out })
                })
            }
        }
    }

    /// Visits the operators that have state or several inputs. The others can change without outdating a stored state.
    fn for_each(&mut self, visit: &mut Visit) -> Result<()> {
        let Self::Operator { operator, inputs, watermarks } = self else { return Ok(()) };
        inputs.iter_mut().try_for_each(|input| input.for_each(visit))?;
        if operator.has_state() || inputs.len() > 1 { visit(operator.as_mut(), watermarks) } else { Ok(()) }
    }

    fn state_bytes(&self) -> usize {
        let Self::Operator { operator, inputs, .. } = self else { return 0 };
        operator.state_bytes() + inputs.iter().map(Self::state_bytes).sum::<usize>()
    }

    fn next_close(&self) -> Option<Time> {
        let Self::Operator { operator, inputs, .. } = self else { return None };
        inputs.iter().filter_map(Self::next_close).chain(operator.next_close()).min()
    }
}

/// One input of an operator, as the sink of the node below.
struct Inlet<'a> {
    operator: &'a mut dyn Operator,
    input: usize,
    watermarks: &'a mut [Time],
    out: &'a mut dyn Collector,
}

impl Collector for Inlet<'_> {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        if rows.num_rows() == 0 { Ok(()) } else { self.operator.push(self.input, rows, self.out) }
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        let before = least(self.watermarks);
        self.watermarks[self.input] = watermark.max(self.watermarks[self.input]);
        match least(self.watermarks) {
            after if after > before => self.operator.advance(after, self.out),
            _ => Ok(()),
        }
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.out.dropped(dropped);
    }
}

/// The top of the tree: it names the columns, and reports each dropped row of one event once.
struct Exit<'a> {
    plan: &'a Plan,
    sink: &'a mut dyn Collector,
    reported: HashSet<(u64, bool)>,
}

impl Collector for Exit<'_> {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        match &self.plan.output {
            _ if rows.num_rows() == 0 => Ok(()),
            Some(schema) => self.sink.rows(rows::named(&rows, schema)?),
            None => self.sink.rows(rows),
        }
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        self.sink.watermark(watermark)
    }

    fn dropped(&mut self, dropped: Dropped) {
        let is_late = matches!(dropped.cause, Cause::Late { .. });
        if dropped.origin.is_none_or(|origin| self.reported.insert((origin, is_late))) {
            let place = dropped.origin.and_then(|origin| self.plan.numbering.in_source(origin));
            self.sink.dropped(Dropped { place, ..dropped });
        }
    }
}

/// Keeps rows until it is full, and then stops the pipeline with an error.
struct PreviewCollector {
    batches: Vec<RecordBatch>,
    room: usize,
    is_full: bool,
}

impl PreviewCollector {
    fn new(room: usize) -> Self {
        Self { batches: Vec::new(), room, is_full: false }
    }
}

impl Collector for PreviewCollector {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        let count = rows.num_rows().min(self.room);
        self.batches.push(rows.slice(0, count));
        (self.room, self.is_full) = (self.room - count, count < rows.num_rows());
        if self.is_full { Err(Error::internal("more rows than were asked for")) } else { Ok(()) }
    }

    fn watermark(&mut self, _: Time) -> Result<()> {
        Ok(())
    }

    fn dropped(&mut self, _: Dropped) {}
}
