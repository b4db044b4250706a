//! The identities and the counters of operators.

use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use weir_engine::{Collector, Deployment, Dropped, END_OF_TIME, OperatorMetrics, Pipeline, Result, Time};

use crate::{Run, all_queries};

const FILTERED_WINDOW: &str =
    "SELECT k, count(*) FROM TUMBLE(e, ts, INTERVAL '10' SECOND) WHERE v > 0 GROUP BY window_end, k";

fn rows() -> Vec<(i64, String, i64)> {
    vec![(1, "a".into(), 1), (2, "a".into(), 0), (3, "b".into(), 1), (4, "a".into(), 1)]
}

fn metrics_of(pipeline: &Pipeline, name: &str) -> OperatorMetrics {
    pipeline.metrics().into_iter().find(|operator| operator.name == name).unwrap()
}

fn identities(pipeline: &Pipeline) -> Vec<(String, String)> {
    pipeline.metrics().into_iter().map(|operator| (operator.id, operator.name)).collect()
}

#[test]
fn each_operator_counts_its_own_rows_and_state() {
    let mut run = Run::new(FILTERED_WINDOW);
    assert!(run.query.has_filter());
    run.push(&rows());
    let filter = metrics_of(&run.pipeline, "filter");
    assert_eq!((filter.rows_in, filter.rows_out, filter.state_bytes), (4, 3, 0));
    let window = metrics_of(&run.pipeline, "window");
    assert_eq!((window.rows_in, window.rows_out), (3, 0));
    assert!(window.state_bytes > 0 && window.cpu_time > Duration::ZERO);
    assert_eq!(window.state_bytes, run.pipeline.state_bytes());

    run.pipeline.advance(0, END_OF_TIME, &mut run.output).unwrap();
    let window = metrics_of(&run.pipeline, "window");
    assert_eq!((window.rows_in, window.rows_out, window.state_bytes), (3, 2, 0));
}

/// Sleeps on each batch, and adds up for how long.
struct SlowCollector(Duration);

impl Collector for SlowCollector {
    fn rows(&mut self, _: RecordBatch) -> Result<()> {
        let start = Instant::now();
        std::thread::sleep(Duration::from_millis(20));
        self.0 += start.elapsed();
        Ok(())
    }

    fn watermark(&mut self, _: Time) -> Result<()> {
        Ok(())
    }

    fn dropped(&mut self, _: Dropped) {}
}

#[test]
fn time_that_is_spent_downstream_is_not_counted() {
    let mut run = Run::new(FILTERED_WINDOW);
    let stamped = run.stamp(0, &rows());
    let mut collector = SlowCollector(Duration::ZERO);
    let start = Instant::now();
    run.pipeline.push(0, &stamped, &mut collector).unwrap();
    run.pipeline.advance(0, END_OF_TIME, &mut collector).unwrap();
    let elapsed = start.elapsed();
    let counted: Duration = run.pipeline.metrics().iter().map(|operator| operator.cpu_time).sum();
    assert!(collector.0 > Duration::ZERO);
    assert!(counted + collector.0 <= elapsed, "{counted:?} of {elapsed:?}");
}

#[test]
fn an_operator_has_the_same_id_however_the_plan_is_cut() {
    for sql in all_queries() {
        let run = Run::new(&sql);
        let uncut = identities(&run.pipeline);
        for (position, (id, _)) in uncut.iter().enumerate() {
            assert_eq!(*id, position.to_string(), "{sql}");
        }
        for deployment in [Deployment::SingleServer, Deployment::Cluster] {
            let plan = run.query.distributed_plan(deployment);
            let mut cut: Vec<_> = plan
                .fragments
                .iter()
                .flat_map(|fragment| identities(&fragment.start(&Default::default()).unwrap()))
                .collect();
            cut.sort_unstable();
            assert!(cut.windows(2).all(|pair| pair[0].0 != pair[1].0), "{sql}");
            cut.retain(|(id, _)| !id.contains('.'));
            cut.sort_by_key(|(id, _)| id.parse::<usize>().unwrap());
            assert_eq!(cut, uncut, "{sql}");
        }
    }
}

#[test]
fn an_added_operator_is_known_by_the_operator_that_it_serves() {
    let run = Run::new(FILTERED_WINDOW);
    let window = metrics_of(&run.pipeline, "window").id;
    let first = run.query.distributed_plan(Deployment::Cluster).fragments[0].start(&Default::default()).unwrap();
    assert_eq!(metrics_of(&first, "partial_window").id, format!("{window}.before0"));
    assert_eq!(metrics_of(&first, "send").id, format!("{window}.send0"));
}
