//! Measurements of a real server over gRPC. `bench/run` runs them. Each checks that the results have every row.

mod checkpoints;
mod durability;
mod latency;
mod scaling;
mod support;

use std::{error::Error, path::PathBuf};

use clap::Parser;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

#[derive(Parser)]
struct Options {
    #[arg(required = true)]
    subjects: Vec<Subject>,
    #[arg(long)]
    weir: PathBuf,
    /// A folder on the disk to measure
    #[arg(long)]
    data: PathBuf,
    #[arg(long, default_value_t = 5)]
    runs: usize,
    #[arg(long, default_value_t = 40_000_000)]
    rows: usize,
    #[arg(long, default_value_t = 1_000_000)]
    keys: usize,
    /// The seconds between checkpoints
    #[arg(long, default_values_t = [5.0], num_args = 1..)]
    intervals: Vec<f64>,
    /// How long latency is measured
    #[arg(long, default_value_t = 20)]
    seconds: usize,
    /// How many windows with fresh keys close
    #[arg(long, default_value_t = 100_000)]
    windows: usize,
}

#[derive(Clone, clap::ValueEnum)]
enum Subject {
    Checkpoints,
    Durability,
    Latency,
    Scaling,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let options = Options::parse();
    std::fs::create_dir_all(&options.data)?;
    for subject in &options.subjects {
        match subject {
            Subject::Checkpoints => checkpoints::measure(&options).await?,
            Subject::Durability => durability::measure(&options).await?,
            Subject::Latency => latency::measure(&options).await?,
            Subject::Scaling => scaling::measure(&options).await?,
        }
    }
    Ok(())
}
