//! `weir test`: sqllogictest files, each in an empty namespace of a service in this process.

use std::{
    collections::HashSet,
    fs,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};
use weir_client::{Client, Outcome, Script};

use crate::{
    BatchRows, Failure, Result, count,
    session::Session,
    sinks::{NoSinks, Sink},
};

#[derive(clap::Args)]
#[command(after_help = "Example, with daily.slt beside daily.sql:
  weir test daily.slt

  statement ok
  SOURCE 'daily.sql'

  statement ok
  INSERT INTO readings VALUES ('2024-01-01 08:00', 20), ('2024-01-01 16:00', 30);
  ADVANCE STREAM readings TO TIMESTAMP '2024-01-02'

  query TR
  SELECT window_start, mean FROM daily
  ----
  2024-01-01 00:00:00 25.0")]
pub struct Test {
    /// The files to run
    #[arg(required = true, value_name = "FILE.slt")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    sinks: NoSinks,
    #[command(flatten)]
    batch_rows: BatchRows,
    #[command(flatten)]
    pub(crate) service: crate::LocalService,
}

impl Test {
    pub(crate) async fn execute(self, client: Client) -> Result {
        let mut failed = 0;
        for path in &self.files {
            let outcome = self.run_file(path, client.private().await?).await;
            failed += u64::from(outcome.is_err());
            let line = match outcome {
                Ok(()) => format!("ok     {}", path.display()),
                Err(difference) => format!("FAILED {}\n{}\n", path.display(), difference.trim_end()),
            };
            // The exit status must tell the outcome even if nobody reads this.
            let _ = writeln!(io::stdout(), "{line}");
        }
        if failed == 0 {
            Ok(())
        } else {
            Err(Failure::Error(format!("{failed} of {} failed", count(self.files.len() as u64, "file"))))
        }
    }

    async fn run_file(&self, path: &Path, client: Client) -> Result<(), String> {
        // sqllogictest panics on a file that it cannot read.
        fs::read_to_string(path).map_err(|error| error.to_string())?;
        let name = path.to_str().ok_or("the path is not UTF-8")?;
        let folder = path.parent().unwrap_or(path);
        let prelude = self.sinks.apply(Script::default().max_batch_rows(self.batch_rows.cap()));
        let mut runner = Runner::new(|| {
            let session = Session::new(client.clone(), folder.into(), prelude.clone());
            std::future::ready(Ok(Database { session, client: client.clone(), announced: HashSet::new() }))
        });
        runner.run_file_async(name).await.map_err(|error| error.display(io::stdout().is_terminal()).to_string())
    }
}

/// The session of one file.
struct Database {
    session: Session,
    client: Client,
    /// The query and the destination of each sink that has been named on standard error.
    announced: HashSet<(String, String)>,
}

impl Database {
    /// Names the sinks that `sql` has added. Most statements cannot add one, and those are spared the lookup.
    async fn announce_sinks(&mut self, sql: &str) -> Result {
        let sql = sql.to_lowercase();
        if ["source", "connector", "alter"].iter().any(|word| sql.contains(word)) {
            for sink in Sink::list(&self.client).await?.unwrap_or_default() {
                if self.announced.insert((sink.query.clone(), sink.destination.clone())) {
                    sink.announce();
                }
            }
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl AsyncDB for Database {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let last = self.session.execute(sql).await?.pop();
        self.announce_sinks(sql).await?;
        let Some(Outcome::Rows(rows)) = last else {
            return Ok(DBOutput::StatementComplete(0));
        };
        let shown = |cell: Option<String>| match cell {
            None => "NULL".into(),
            Some(text) if text.is_empty() => "(empty)".into(),
            Some(text) => text,
        };
        let types = vec![DefaultColumnType::Any; rows.num_columns()];
        Ok(DBOutput::Rows {
            types,
            rows: weir_formats::cells(&rows)?.into_iter().map(|row| row.into_iter().map(shown).collect()).collect(),
        })
    }

    async fn shutdown(&mut self) {}

    fn engine_name(&self) -> &str {
        "weir"
    }
}
