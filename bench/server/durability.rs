//! Durable ingest against ingest in memory.

use std::time::Instant;

use weir_client::Batch;

use crate::{
    Options, Result,
    support::{BATCH_ROWS, batch, check_total, median, query, send, serve},
};

const ROW_BYTES: usize = 24;

pub(crate) async fn measure(options: &Options) -> Result {
    // Each second of event time has about a million rows, unevenly spaced.
    let mut times = std::iter::successors(Some(0), |time| Some(time + fastrand::usize(..3)));
    let batch = |_| batch(&mut times, (0..BATCH_ROWS).map(|_| fastrand::usize(..1000)));
    let batches: Vec<Batch> = (0..options.rows.div_ceil(BATCH_ROWS)).map(batch).collect::<Result<_>>()?;
    let rows = batches.len() * BATCH_ROWS;
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..options.runs {
        for (flags, rates) in [&["--in-memory"][..], &[]].into_iter().zip(&mut rates) {
            let folder = tempfile::tempdir_in(&options.data)?;
            let (_server, client) = serve(&options.weir, folder.path(), flags).await?;
            client.execute(query("SECOND")).await?;
            let began = Instant::now();
            send(&client, batches.clone()).await?;
            check_total(&client, rows).await?;
            rates.push(rows as f64 / 1e6 / began.elapsed().as_secs_f64());
        }
    }
    println!("ingest: {rows} rows of {ROW_BYTES} bytes, in million rows/s");
    for (name, rates) in ["in memory", "durable"].into_iter().zip(&rates) {
        let (least, most) = rates.iter().fold((f64::MAX, 0.0), |(least, most), rate| (rate.min(least), rate.max(most)));
        println!("{name:12}{:6.1}   {least:.1} to {most:.1}", median(rates.clone()));
    }
    let [in_memory, durable] = rates.map(median);
    println!("durable ingest keeps {:.0}% of the rate\n", 100.0 * durable / in_memory);
    Ok(())
}
