//! The tasks of a cluster emit what one pipeline emits, however their messages interleave and whenever they are
//! restored.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use weir_engine::{
    Collector, Deployment, DistributedPlan, END_OF_TIME, Extent, NO_WATERMARK, Parallelism, Pipeline, Time,
};

use crate::{Event, Input, Output, Run, all_queries, feed, random_rows, sorted};

const PARTITIONS: usize = 3;
const KEYED_TASKS: usize = 4;

/// An exchange, a sender and a receiver.
type Channel = (usize, usize, usize);

struct Tasks {
    plan: DistributedPlan,
    /// The tasks of each fragment.
    pipelines: Vec<Vec<Pipeline>>,
    queues: BTreeMap<Channel, VecDeque<Input>>,
    watermarks: BTreeMap<Channel, Time>,
    output: Output,
    dropped: Vec<Option<(usize, u64)>>,
}

impl Tasks {
    fn new(plan: DistributedPlan) -> Self {
        let count = |parallelism| match parallelism {
            Parallelism::PerPartition(_) => PARTITIONS,
            Parallelism::Keyed => KEYED_TASKS,
            Parallelism::Single => 1,
        };
        let pipelines = plan
            .fragments
            .iter()
            .map(|fragment| {
                (0..count(fragment.parallelism)).map(|_| fragment.start(&Default::default()).unwrap()).collect()
            })
            .collect();
        Self {
            plan,
            pipelines,
            queues: BTreeMap::new(),
            watermarks: BTreeMap::new(),
            output: Output::default(),
            dropped: Vec::new(),
        }
    }

    fn run(&mut self, (fragment, task): (usize, usize), source: usize, input: &Input, rng: &mut Rng) {
        let pipeline = &mut self.pipelines[fragment][task];
        let events = feed(pipeline, source, input);
        if rng.u8(..6) == 0 {
            let state = pipeline.export(Extent::Copy).unwrap();
            *pipeline = pipeline.restored(&state).unwrap();
        }
        for event in events {
            match event {
                Event::Rows(rows) => {
                    assert_eq!(fragment + 1, self.pipelines.len(), "only the last fragment emits results");
                    self.output.rows(rows).unwrap();
                }
                Event::Sent(exchange, rows) => {
                    for (receiver, rows) in self.plan.partition(exchange, &rows, KEYED_TASKS).unwrap() {
                        self.queues.entry((exchange, task, receiver)).or_default().push_back(Input::Rows(rows));
                    }
                }
                Event::Watermark(watermark) => {
                    for (index, exchange) in
                        self.plan.exchanges.iter().enumerate().filter(|(_, it)| it.from == fragment)
                    {
                        for receiver in 0..self.pipelines[exchange.to].len() {
                            self.queues
                                .entry((index, task, receiver))
                                .or_default()
                                .push_back(Input::Watermark(watermark));
                        }
                    }
                }
                Event::Dropped(dropped) => self.dropped.push(dropped.origin()),
            }
        }
    }

    /// Delivers up to this many messages, each from any queue.
    fn deliver(&mut self, count: usize, rng: &mut Rng) {
        for _ in 0..count {
            self.queues.retain(|_, queue| !queue.is_empty());
            let Some((&channel, queue)) = rng.choice(self.queues.iter_mut()) else { return };
            let (index, _, receiver) = channel;
            let mut input = queue.pop_front().unwrap();
            let exchange = &self.plan.exchanges[index];
            if let Input::Watermark(watermark) = &mut input {
                self.watermarks.insert(channel, *watermark);
                let of = |sender| *self.watermarks.get(&(index, sender, receiver)).unwrap_or(&NO_WATERMARK);
                *watermark = (0..self.pipelines[exchange.from].len()).map(of).min().unwrap();
            }
            self.run((exchange.to, receiver), exchange.input, &input, rng);
        }
    }
}

#[test]
fn a_cluster_changes_no_result_and_drops_the_same_rows() {
    for (seed, sql) in all_queries().enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let mut single = Run::new(&sql);
        let mut tasks = Tasks::new(single.query.distributed_plan(Deployment::Cluster));
        single.generator.grow(PARTITIONS);
        for rows in random_rows(&mut rng).chunks(rng.usize(3..9)) {
            let partition = rng.usize(..PARTITIONS);
            let rows = single.stamp(partition, rows);
            single.push_stamped(&rows);
            for input in [Input::Rows(rows), Input::Watermark(single.generator.partition_watermark(partition))] {
                tasks.run((0, partition), 0, &input, &mut rng);
            }
            tasks.deliver(rng.usize(..20), &mut rng);
        }
        for partition in 0..PARTITIONS {
            tasks.run((0, partition), 0, &Input::Watermark(END_OF_TIME), &mut rng);
        }
        tasks.deliver(usize::MAX, &mut rng);
        // Only the task that has a row's session can tell that the row is late, so each of two session operators does.
        if sql.matches("SESSION").count() > 1 {
            tasks.dropped.sort();
            tasks.dropped.dedup();
        }
        let expected = single.finish();
        assert!(!expected.0.is_empty(), "{sql}");
        assert_eq!((sorted(tasks.output.rows), tasks.dropped.len()), expected, "{sql}");
    }
}
