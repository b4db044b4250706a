//! The tasks of a single server behave as the uncut pipeline does, and have its state.

use std::collections::HashSet;

use arrow::array::RecordBatch;
use fastrand::Rng;
use weir_engine::{Deployment, DistributedPlan, END_OF_TIME, Extent, Pipeline, PipelineState, Query, Time};

use crate::{Event, Input, Run, all_queries, feed, random_rows, stored_rows};

/// Queries with rows that fail, with branches that all emit on one push, and with two sources.
const MORE_QUERIES: [&str; 4] = [
    "SELECT ts, 10 / v AS n FROM e WHERE k <> 'c'",
    "SELECT 10 / v AS n FROM e
     UNION ALL SELECT a.v AS n FROM e a JOIN e b ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '2' SECOND
     UNION ALL SELECT 20 / v AS n FROM e",
    "SELECT a.ts, b.v FROM e a LEFT JOIN f b ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '5' SECOND",
    "SELECT window_end, k, sum(v) FROM TUMBLE((SELECT * FROM e UNION ALL SELECT * FROM f), ts, INTERVAL '10' SECOND)
     GROUP BY window_end, k",
];

/// All that a query has emitted, in order.
#[derive(Debug, Default, PartialEq)]
struct Log {
    results: Vec<RecordBatch>,
    dropped: Vec<(Option<(usize, u64)>, String)>,
    watermark: Option<Time>,
}

impl Log {
    fn record(&mut self, event: Event) {
        match event {
            Event::Rows(rows) => self.results.push(rows),
            Event::Sent(..) => panic!("rows for an exchange are no results"),
            Event::Watermark(watermark) => self.watermark = self.watermark.max(Some(watermark)),
            Event::Dropped(dropped) => self.dropped.push((dropped.origin(), dropped.cause.to_string())),
        }
    }
}

/// Runs one task for each fragment, and serves the exchanges depth first.
struct Tasks {
    plan: DistributedPlan,
    pipelines: Vec<Pipeline>,
    /// The identities of the rows that were dropped in this step.
    reported: HashSet<(u64, bool)>,
    log: Log,
}

impl Tasks {
    fn new(query: &Query) -> Self {
        let plan = query.distributed_plan(Deployment::SingleServer);
        let pipelines = plan.fragments.iter().map(|fragment| fragment.start(&Default::default()).unwrap()).collect();
        Self { plan, pipelines, reported: HashSet::new(), log: Log::default() }
    }

    fn step(&mut self, source: usize, input: &Input) {
        self.reported.clear();
        self.run(source, source, input);
    }

    fn run(&mut self, fragment: usize, source: usize, input: &Input) {
        let is_last = fragment + 1 == self.pipelines.len();
        for event in feed(&mut self.pipelines[fragment], source, input) {
            match event {
                Event::Sent(exchange, rows) => self.send(exchange, &Input::Rows(rows)),
                Event::Watermark(watermark) if !is_last => {
                    for exchange in 0..self.plan.exchanges.len() {
                        if self.plan.exchanges[exchange].from == fragment {
                            self.send(exchange, &Input::Watermark(watermark));
                        }
                    }
                }
                Event::Dropped(dropped) => {
                    if dropped.identity().is_none_or(|identity| self.reported.insert(identity)) {
                        self.log.record(Event::Dropped(dropped));
                    }
                }
                result => {
                    assert!(is_last, "only the last fragment emits results");
                    self.log.record(result);
                }
            }
        }
    }

    fn send(&mut self, exchange: usize, input: &Input) {
        let receiver = self.plan.exchanges[exchange].to;
        let source = self.plan.exchanges[exchange].input;
        assert!(receiver > self.plan.exchanges[exchange].from);
        self.run(receiver, source, input);
    }

    fn export(&mut self) -> PipelineState {
        let mut pipelines: Vec<&mut Pipeline> = self.pipelines.iter_mut().collect();
        self.plan.export(&mut pipelines, Extent::Copy).unwrap()
    }
}

fn assert_same_state(actual: &PipelineState, expected: &PipelineState, sql: &str) {
    assert_eq!(actual.watermarks, expected.watermarks, "{sql}");
    assert_eq!(actual.operators.len(), expected.operators.len(), "{sql}");
    for (actual, expected) in actual.operators.iter().zip(&expected.operators) {
        assert_eq!(actual.watermarks, expected.watermarks, "{sql}");
        assert_eq!(stored_rows(actual), stored_rows(expected), "{sql}");
    }
}

#[test]
fn the_cut_changes_neither_results_nor_dropped_rows_nor_state() {
    for (seed, sql) in all_queries().chain(MORE_QUERIES.map(String::from)).enumerate() {
        let mut rng = Rng::with_seed(seed as u64);
        let mut uncut = Run::new(&sql);
        let mut tasks = Tasks::new(&uncut.query);
        let sources = uncut.query.sources().len();

        let mut inputs = Vec::new();
        for rows in random_rows(&mut rng).chunks(rng.usize(3..9)) {
            let source = rng.usize(..sources);
            inputs.push((source, Input::Rows(uncut.stamp(0, rows))));
            inputs.push((source, Input::Watermark(uncut.generator.watermark())));
        }
        inputs.extend((0..sources).map(|source| (source, Input::Watermark(END_OF_TIME))));

        let mut expected = Log::default();
        for (source, input) in inputs {
            for event in feed(&mut uncut.pipeline, source, &input) {
                expected.record(event);
            }
            tasks.step(source, &input);
            assert_eq!(tasks.log, expected, "{sql}");

            let state = uncut.pipeline.export(Extent::Copy).unwrap();
            assert_same_state(&tasks.export(), &state, &sql);
            // A restore can change the order of later results, so both sides go through it.
            if rng.u8(..4) == 0 && expected.watermark != Some(END_OF_TIME) {
                uncut.pipeline = uncut.pipeline.restored(&state).unwrap();
                tasks.pipelines = tasks.plan.restore(&Default::default(), &state).unwrap();
            }
        }
        assert!(!expected.results.is_empty(), "{sql}");
        assert_eq!(expected.watermark, Some(END_OF_TIME), "{sql}");
    }
}

#[test]
fn a_stateless_query_has_one_fragment_and_a_window_has_two() {
    let size = |sql: &str| {
        let plan = Run::new(sql).query.distributed_plan(Deployment::SingleServer);
        (plan.fragments.len(), plan.exchanges.len())
    };
    assert_eq!(size("SELECT k FROM e WHERE v > 1"), (1, 0));
    assert_eq!(size("SELECT k, sum(v) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end, k"), (2, 1));
}

#[test]
fn the_state_of_another_query_or_deployment_is_refused() {
    let mut window = Run::new("SELECT k, sum(v) FROM TUMBLE(e, ts, INTERVAL '1' DAY) GROUP BY window_end, k");
    let state = window.pipeline.export(Extent::Copy).unwrap();
    let stateless = Run::new("SELECT k FROM e");
    assert!(stateless.query.distributed_plan(Deployment::SingleServer).restore(&Default::default(), &state).is_err());
    assert!(window.query.distributed_plan(Deployment::Cluster).restore(&Default::default(), &state).is_err());
}
