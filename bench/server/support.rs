//! Servers and rows for the measurements.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
};

use arrow::{
    array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, TimestampMicrosecondArray},
    datatypes::UInt64Type,
};
use futures::stream;
use weir_client::{Batch, Client, IngestOptions, Outcome};

use crate::Result;

pub(crate) const STREAM: &str = "CREATE STREAM e (ts TIMESTAMP, k BIGINT, v DOUBLE, WATERMARK FOR ts AS ts)";
pub(crate) const BATCH_ROWS: usize = 1 << 16;

/// Returns the SQL of the stream and of the query `q`, whose windows are one of this `unit` long.
pub(crate) fn query(unit: &str) -> String {
    let from = format!("TUMBLE(e, ts, INTERVAL '1' {unit})");
    format!(
        "{STREAM}; CREATE QUERY q AS SELECT window_end, k, count(*) AS n, avg(v) FROM {from} GROUP BY window_end, k"
    )
}

/// A server process, which is killed when dropped.
pub(crate) struct Server(Child);

impl Server {
    /// Returns a memory figure from the process's status in `/proc`, such as `VmHWM` for the peak of resident memory.
    pub(crate) fn mib(&self, name: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap_or_default();
        let kib = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1)?.parse().ok());
        kib.unwrap_or(f64::NAN) / 1024.0
    }

    /// Returns the CPU time of the process, in user and in system mode. Linux counts it in hundredths of a second.
    pub(crate) fn cpu_seconds(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.0.id())).unwrap_or_default();
        let fields = stat.rsplit_once(") ").map_or("", |(_, fields)| fields).split(' ');
        fields.skip(11).take(2).map(|ticks| ticks.parse().unwrap_or(f64::NAN)).sum::<f64>() / 100.0
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(crate) async fn serve(weir: &Path, folder: &Path, flags: &[&str]) -> Result<(Server, Client)> {
    let mut command = Command::new(weir.canonicalize()?);
    command.args(["serve", "--listen", "127.0.0.1:0"]).args(flags).current_dir(folder).stderr(Stdio::piped());
    let mut server = Server(command.spawn()?);
    let mut log = BufReader::new(server.0.stderr.as_mut().ok_or("no log")?).lines().map_while(std::io::Result::ok);
    let url =
        log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned())).ok_or("the server did not start")?;
    Ok((server, Client::connect(&url).await?))
}

pub(crate) fn batch(times: impl Iterator<Item = usize>, keys: impl Iterator<Item = usize>) -> Result<Batch> {
    let keys = Int64Array::from_iter_values(keys.map(|key| key as i64));
    let times = TimestampMicrosecondArray::from_iter_values(times.take(keys.len()).map(|time| time as i64));
    let values = Float64Array::from_iter_values((0..keys.len()).map(|_| fastrand::f64()));
    let columns: [(_, ArrayRef); 3] = [("ts", Arc::new(times)), ("k", Arc::new(keys)), ("v", Arc::new(values))];
    Ok(Batch::arrow(&RecordBatch::try_from_iter(columns)?)?)
}

pub(crate) async fn send(client: &Client, batches: Vec<Batch>) -> Result {
    let mut acks = client.ingest("e", IngestOptions::default(), stream::iter(batches)).await?;
    while acks.next().await?.is_some() {}
    Ok(())
}

pub(crate) async fn select(client: &Client, sql: &str) -> Result<RecordBatch> {
    let Some(Outcome::Rows(rows)) = client.execute(sql).await?.pop() else { return Err("no rows".into()) };
    Ok(rows)
}

/// Finishes the stream, and checks that the results have every row.
pub(crate) async fn check_total(client: &Client, rows: usize) -> Result {
    let total = select(client, "FINISH STREAM e; SELECT sum(n)::BIGINT UNSIGNED FROM q").await?;
    let total = total.column(0).as_primitive::<UInt64Type>().value(0);
    if total == rows as u64 { Ok(()) } else { Err(format!("the results have {total} rows, not {rows}").into()) }
}

pub(crate) fn median(values: Vec<f64>) -> f64 {
    quantile(values, 0.5)
}

pub(crate) fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() as f64 * share) as usize]
}
