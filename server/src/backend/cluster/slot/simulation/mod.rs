//! A seeded simulation of a cluster: real slots, on a broker in memory, under a scheduler that crashes and pauses them,
//! shows them stale views, cuts their reads anywhere, and interleaves their transactions.
//!
//! Whatever happens, the committed logs must have what a single server's tasks compute from the same partitions.

mod world;

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    util::display::{ArrayFormatter, FormatOptions},
};
use fastrand::Rng;
use weir_engine::{END_OF_TIME, NO_WATERMARK, without_stamps};

use self::world::{SLOTS, World};
use crate::{
    backend::cluster::{definitions::Entry, format::Advance},
    runtime::{Consumer, Input, Output, Sequencer, TaskGraph},
    storage::{Channel, LogBatch, format::WriterState},
};

const COLUMNS: &str = "ts TIMESTAMP, k TEXT, v BIGINT, WATERMARK FOR ts AS ts - INTERVAL '3' SECOND";
const QUERIES: [(&str, &str); 6] = [
    (
        "sums",
        "SELECT window_time AS t, k, sum(v) AS total FROM TUMBLE(e, ts, INTERVAL '10' SECOND) GROUP BY window_start, window_time, k",
    ),
    ("chained", "SELECT window_end, max(total) FROM TUMBLE(sums, t, INTERVAL '30' SECOND) GROUP BY window_end"),
    (
        "visits",
        "SELECT window_start, k, count(*) FROM SESSION(e, ts, INTERVAL '4' SECOND, partition_by => (k)) GROUP BY window_start, window_end, k",
    ),
    ("running", "SELECT v, sum(v) OVER (PARTITION BY k ORDER BY ts) FROM e"),
    // These rows are larger than a chunk, so their shuffle batches and their results can be interleaved and cut.
    ("wide", "SELECT v, repeat(k, 300000) FROM e WHERE v % 40 = 0"),
    (
        "produced",
        "SELECT window_start, count(*), sum(v) FROM TUMBLE(p, ts, INTERVAL '10' SECOND) GROUP BY window_start",
    ),
];
const ROWS: i64 = 120;

/// Returns a cluster with the stream `e`, which reads a topic, the stream `p` of producers, and `queries`.
fn world(seed: u64, queries: &[(&str, &str)]) -> World {
    let topic = "connector = 'kafka', brokers = 'unused', topic = 'events'";
    let mut statements = vec![
        (format!("CREATE STREAM e ({COLUMNS}) WITH ({topic}, epoch_unit = 's')"), 2),
        (format!("CREATE STREAM p ({COLUMNS}) WITH (partitions = 2, epoch_unit = 's')"), 2),
    ];
    statements.extend(queries.iter().map(|(name, sql)| (format!("CREATE QUERY {name} AS {sql}"), 1)));
    World::new(seed, statements)
}

/// Returns the row `number` as JSON. Some rows are late, and some cannot be read.
fn row(number: i64, rng: &mut Rng) -> String {
    let time = 1000 + number - if rng.u8(..10) == 0 { 25 } else { rng.i64(0..3) };
    if number % 31 == 30 { "{".into() } else { format!(r#"{{"ts": {time}, "k": "k{}", "v": {number}}}"#, rng.u8(..4)) }
}

fn sorted_lines(batches: &[LogBatch]) -> Vec<String> {
    let lines = |rows: RecordBatch| {
        let options = FormatOptions::default();
        let columns: Vec<_> =
            rows.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        let line = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(" ");
        (0..rows.num_rows()).map(line).collect::<Vec<_>>()
    };
    let mut all: Vec<String> = batches.iter().flat_map(|batch| lines(without_stamps(&batch.rows).unwrap())).collect();
    all.sort();
    all
}

/// Returns the rows and the dead letters of `entry`, computed in one process from all that was sent once.
fn expected(world: &World, entry: &Arc<Entry>) -> Vec<LogBatch> {
    let Some(query) = entry.query() else {
        let mut batches = Vec::new();
        for partition in 0..entry.partitions() {
            let mut sequencer = Sequencer::new(entry.stream().unwrap(), 1);
            sequencer.grow(entry.partitions());
            sequencer.watermarks.advance(world.first_watermark(entry, partition));
            for request in world.sent(entry, partition) {
                batches.extend(sequencer.append(request.whole()).unwrap().batches);
            }
        }
        return batches;
    };
    let mut tasks = TaskGraph::start(query, &Default::default(), None).unwrap();
    let mut output = Output::new(WriterState::default(), NO_WATERMARK, query.first_column_names());
    let rows = expected(world, &entry.sources[0]).into_iter().filter(|batch| batch.channel == Channel::Rows);
    for input in rows.map(Input::Rows).chain([Input::Watermark(END_OF_TIME)]) {
        tasks.process(0, &input, &mut output).unwrap();
    }
    output.take_batches().unwrap()
}

/// Returns the watermark at which the added partition began.
fn simulate(seed: u64) -> i64 {
    let mut world = world(seed, &QUERIES);
    let mut rng = Rng::with_seed(seed);
    let mut partitions = 2;
    for number in 0..ROWS {
        if number == ROWS / 2 {
            partitions += 1;
            // The new partition's first rows are from before the windows that have closed.
            for old in 0..5 {
                world.send_to_topic(2, row(old * 10 + 1, &mut rng));
            }
            world.add_partition("e");
        }
        world.send_to_topic(rng.usize(..partitions), row(number, &mut rng));
        if number % 3 == 2 {
            let rows = Vec::from_iter((number - 2..=number).map(|number| row(number, &mut rng)));
            world.produce(rng.usize(..2), "producer", &rows);
        }
        for _ in 0..rng.u8(..8) {
            world.act(true);
        }
    }
    world.run_until(|view| view.splits(view.definitions.stream("e").unwrap()).count() == partitions);
    for stream in ["e", "p"].map(|name| world.entry(name)) {
        let ends = world.ends(&stream);
        world.publish(|manifest| _ = manifest.advances.insert(stream.id, Advance { watermark: END_OF_TIME, ends }));
    }
    world.run_until(|view| {
        let has_ended =
            |entry: &Arc<Entry>| view.log(entry, entry.id).is_some_and(|log| log.end.watermark == END_OF_TIME);
        view.definitions.running().all(has_ended)
    });

    let view = world.newest_view();
    for entry in view.definitions.running() {
        let (rows, dead_letters): (Vec<_>, Vec<_>) =
            expected(&world, entry).into_iter().partition(|batch| batch.channel == Channel::Rows);
        let count = |batches: &[LogBatch]| batches.iter().map(|batch| batch.rows.num_rows() as u64).sum::<u64>();
        let place = format!("seed {seed}, {}", entry.name());
        assert!(count(&rows) > 0, "{place}");
        assert_eq!(count(&world.log(entry, Channel::DeadLetters)), count(&dead_letters), "{place}");
        if entry.query().is_some() {
            assert!(sorted_lines(&world.log(entry, Channel::Rows)) == sorted_lines(&rows), "{place}");
        } else {
            assert_eq!(view.stream_status(entry).unwrap().accepted, count(&rows), "{place}");
        }
    }
    assert!(world.crashes > 0 && world.fenced_commits > 0, "seed {seed} disturbs too little");
    world.first_watermark(&world.entry("e"), 2)
}

#[test]
fn crashes_pauses_and_reordering_change_no_result() {
    let seeds = std::env::var("WEIR_SEEDS").map_or(12, |count| count.parse().unwrap());
    let first_watermarks: Vec<i64> = (0..seeds).map(simulate).collect();
    assert!(first_watermarks.iter().any(|&watermark| watermark > NO_WATERMARK), "no partition was added under way");
}

#[test]
fn a_partition_that_is_ahead_waits_for_one_whose_slot_is_paused() {
    const LEAD_BYTES: usize = 500;
    let mut world = world(1, &QUERIES[..1]);
    world.max_lead_bytes = LEAD_BYTES;
    let stream = world.entry("e");
    let message = |time: i64| format!(r#"{{"ts": {time}, "k": "k", "v": 1}}"#);
    let offset =
        |world: &World, partition| world.newest_view().split(&stream, partition).map_or(0, |split| split.offset);
    let (_, lagging_slot) = stream.split(1);
    for time in 1000..1200 {
        world.send_to_topic(0, message(time));
        world.send_to_topic(1, message(time));
    }

    for slot in (0..SLOTS).filter(|&slot| slot != lagging_slot).cycle().take(400) {
        world.work_and_commit(slot);
    }
    let most = (LEAD_BYTES / message(1000).len() + world::MAX_READ + 1) as i64;
    assert!((1..=most).contains(&offset(&world, 0)), "{} messages were read ahead", offset(&world, 0));

    for slot in (0..SLOTS).cycle().take(1200) {
        world.work_and_commit(slot);
    }
    assert_eq!([offset(&world, 0), offset(&world, 1)], [200, 200]);
}

#[test]
fn a_paused_stream_is_read_again_once_its_lease_has_expired() {
    let mut world = world(1, &QUERIES[..1]);
    let stream = world.entry("e");
    let (_, slot) = stream.split(0);
    world.publish(|manifest| _ = manifest.pauses.insert(stream.id, 100));
    world.send_to_topic(0, row(0, &mut Rng::with_seed(1)));
    for (wall_clock, read) in [(99, 0), (100, 1)] {
        world.wall_clock = wall_clock;
        world.work_and_commit(slot);
        assert_eq!(world.newest_view().split(&stream, 0).unwrap().offset, read);
    }
}
