//! The tasks of a layout give what one pipeline gives, however their messages interleave and whenever they are restored.

use std::collections::{BTreeMap, VecDeque};

use arrow::array::RecordBatch;
use fastrand::Rng;
use weir_engine::{
    Collector, DistributedPlan, Dropped, END_OF_TIME, NO_WATERMARK, Parallelism, Pipeline, Result, Time,
};

use crate::{Output, Run, all_queries, random_rows, sorted};

const PARTITIONS: usize = 3;
const KEYED_TASKS: usize = 4;

#[derive(Clone)]
enum Event {
    Rows(RecordBatch),
    Watermark(Time),
}

#[derive(Default)]
struct Given(Vec<Event>, Vec<Option<(usize, u64)>>);

impl Collector for Given {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        self.0.push(Event::Rows(rows));
        Ok(())
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        self.0.push(Event::Watermark(watermark));
        Ok(())
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.1.push(dropped.origin());
    }
}

/// An exchange, a sender and a receiver.
type Way = (usize, usize, usize);

struct Tasks {
    layout: DistributedPlan,
    /// By fragment.
    pipelines: Vec<Vec<Pipeline>>,
    queues: BTreeMap<Way, VecDeque<Event>>,
    watermarks: BTreeMap<Way, Time>,
    output: Output,
    dropped: Vec<Option<(usize, u64)>>,
}

impl Tasks {
    fn new(layout: DistributedPlan) -> Self {
        let count = |parallelism| match parallelism {
            Parallelism::PerPartition(_) => PARTITIONS,
            Parallelism::Keyed => KEYED_TASKS,
            Parallelism::Single => 1,
        };
        let pipelines = layout
            .fragments
            .iter()
            .map(|fragment| (0..count(fragment.parallelism)).map(|_| fragment.start().unwrap()).collect());
        let (pipelines, (queues, watermarks, output, dropped)) = (pipelines.collect(), Default::default());
        Self { layout, pipelines, queues, watermarks, output, dropped }
    }

    fn give(&mut self, (fragment, task): (usize, usize), input: usize, event: Event, rng: &mut Rng) {
        let (pipeline, mut given) = (&mut self.pipelines[fragment][task], Given::default());
        match event {
            Event::Rows(rows) => pipeline.push(input, &rows, &mut given).unwrap(),
            Event::Watermark(watermark) => pipeline.advance(input, watermark, &mut given).unwrap(),
        }
        if rng.u8(..6) == 0 {
            let state = pipeline.export().unwrap();
            *pipeline = pipeline.restored(&state).unwrap();
        }
        self.dropped.extend(given.1);
        for event in given.0 {
            match event {
                Event::Rows(rows) if fragment + 1 == self.pipelines.len() => self.output.rows(rows).unwrap(),
                Event::Rows(rows) => {
                    for (exchange, receiver, rows) in self.layout.route(&rows, KEYED_TASKS).unwrap() {
                        self.queues.entry((exchange, task, receiver)).or_default().push_back(Event::Rows(rows));
                    }
                }
                Event::Watermark(_) => {
                    for (index, exchange) in
                        self.layout.exchanges.iter().enumerate().filter(|(_, it)| it.from == fragment)
                    {
                        for receiver in 0..self.pipelines[exchange.to].len() {
                            self.queues.entry((index, task, receiver)).or_default().push_back(event.clone());
                        }
                    }
                }
            }
        }
    }

    /// Delivers up to this many messages, each from any queue.
    fn deliver(&mut self, count: usize, rng: &mut Rng) {
        for _ in 0..count {
            self.queues.retain(|_, queue| !queue.is_empty());
            let Some((&way @ (index, _, receiver), queue)) = rng.choice(self.queues.iter_mut()) else { return };
            let (mut event, exchange) = (queue.pop_front().unwrap(), &self.layout.exchanges[index]);
            if let Event::Watermark(watermark) = &mut event {
                self.watermarks.insert(way, *watermark);
                let of = |sender| *self.watermarks.get(&(index, sender, receiver)).unwrap_or(&NO_WATERMARK);
                *watermark = (0..self.pipelines[exchange.from].len()).map(of).min().unwrap();
            }
            self.give((exchange.to, receiver), exchange.input, event, rng);
        }
    }
}

#[test]
fn a_layout_changes_no_result_and_drops_the_same_rows() {
    for (seed, sql) in all_queries().enumerate() {
        let (mut rng, mut single) = (Rng::with_seed(seed as u64), Run::new(&sql));
        let mut tasks = Tasks::new(single.query.distributed_plan());
        single.timeline.grow(PARTITIONS);
        for rows in random_rows(&mut rng).chunks(rng.usize(3..9)) {
            let partition = rng.usize(..PARTITIONS);
            let rows = single.stamp(partition, rows);
            single.push_stamped(&rows);
            for event in [Event::Rows(rows), Event::Watermark(single.timeline.partition_watermark(partition))] {
                tasks.give((0, partition), 0, event, &mut rng);
            }
            tasks.deliver(rng.usize(..20), &mut rng);
        }
        (0..PARTITIONS).for_each(|partition| tasks.give((0, partition), 0, Event::Watermark(END_OF_TIME), &mut rng));
        tasks.deliver(usize::MAX, &mut rng);
        // Only the task that has a row's session can tell that it is late, and so each of two does.
        if sql.matches("SESSION").count() > 1 {
            tasks.dropped.sort();
            tasks.dropped.dedup();
        }
        let expected = single.finish();
        assert!(!expected.0.is_empty(), "{sql}");
        assert_eq!((sorted(tasks.output.rows), tasks.dropped.len()), expected, "{sql}");
    }
}
