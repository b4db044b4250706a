//! From sending the event that closes a window until a subscriber has that window's results, at a steady rate.

use std::time::{Duration, Instant};

use arrow::{array::AsArray, datatypes::TimestampMicrosecondType};
use futures::{StreamExt, stream};
use weir_client::{Event, IngestOptions, Start};

use crate::{
    Options, Result,
    support::{STREAM, batch, check_total, quantile, serve},
};

/// The rows in a batch. One batch is sent each millisecond, and advances event time by a millisecond.
const ROWS: usize = 100;
const WINDOW_BATCHES: usize = 10;

pub(crate) async fn measure(options: &Options) -> Result {
    println!("latency: {} rows/s, in ms\n{:12}  median     p99   p99.9", ROWS * 1000, "");
    for (name, flags) in [("in memory", &["--in-memory"][..]), ("durable", &[])] {
        let latencies = latencies(options, flags).await?;
        let [median, p99, p999] = [0.5, 0.99, 0.999].map(|share| quantile(latencies.clone(), share));
        println!("{name:12}{median:8.2}{p99:8.2}{p999:8.2}");
    }
    Ok(())
}

async fn latencies(options: &Options, flags: &[&str]) -> Result<Vec<f64>> {
    let folder = tempfile::tempdir_in(&options.data)?;
    let (_server, client) = serve(&options.weir, folder.path(), flags).await?;
    let from = format!("TUMBLE(e, ts, INTERVAL '{WINDOW_BATCHES}' MILLISECOND)");
    let query = format!("SELECT window_end, k, count(*) AS n, avg(v) FROM {from} GROUP BY window_end, k");
    client.execute(format!("{STREAM}; CREATE QUERY q AS {query}")).await?;
    let mut results = client.subscribe("q", Start::Earliest).await?;

    let count = options.seconds * 1000;
    let batches: Vec<_> = (0..count).map(|index| batch(index * 1000.., 0..ROWS)).collect::<Result<_>>()?;
    // Time counts from when a batch was due, so a server that pushes back gains nothing by it.
    let began = Instant::now() + Duration::from_millis(100);
    let due = move |index: usize| began + Duration::from_millis(index as u64);
    let (sender, paced) = tokio::sync::mpsc::channel(count);
    // A thread paces the batches, because the runtime's timers can be up to a millisecond late.
    std::thread::spawn(move || {
        batches.into_iter().enumerate().try_for_each(|(index, batch)| {
            std::thread::sleep(due(index).saturating_duration_since(Instant::now()));
            sender.blocking_send(batch).ok()
        })
    });
    let paced = stream::unfold(paced, |mut paced| async { Some((paced.recv().await?, paced)) }).boxed();
    let send = async {
        let mut acks = client.ingest("e", IngestOptions::default(), paced).await?;
        while acks.next().await?.is_some() {}
        check_total(&client, count * ROWS).await
    };
    let receive = async {
        let mut latencies = Vec::new();
        while let Some(event) = results.next().await? {
            let Event::Rows { rows, .. } = event else { continue };
            let ends = rows.column(0).as_primitive::<TimestampMicrosecondType>().values();
            let closing = ends.chunk_by(|end, next| end == next).map(|ends| ends[0] as usize / 1000);
            latencies
                .extend(closing.filter(|&index| index < count).map(|index| due(index).elapsed().as_secs_f64() * 1e3));
        }
        Ok(latencies)
    };
    Ok(tokio::try_join!(send, receive)?.1)
}
