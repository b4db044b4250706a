//! Every sqllogictest file, with those of the packs, on three nodes that take turns with the statements.

use std::path::{Path, PathBuf};

use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};
use weir_client::{
    Client, Outcome, Script,
    cli::{Failure, execute, load_scripts},
};

use super::{Cluster, ONE_AT_A_TIME, sorted};
use crate::sql_files::slt_files;

struct Nodes {
    clients: [Client; 3],
    folder: PathBuf,
    prelude: Script,
}

#[tonic::async_trait]
impl AsyncDB for Nodes {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Failure> {
        let script = match sql.strip_prefix("SOURCE ") {
            Some(path) => load_scripts(self.prelude.clone(), &[self.folder.join(path.trim_matches('\''))])?,
            None => self.prelude.clone().source("", sql),
        };
        self.clients.rotate_left(1);
        let last = execute(&self.clients[0], script, &self.folder).await?.pop();
        if sql.starts_with("SET ") {
            self.prelude = self.prelude.clone().source("", sql);
        }
        let Some(Outcome::Rows(rows)) = last else { return Ok(DBOutput::StatementComplete(0)) };
        let shown = |cell: Option<String>| {
            cell.map_or("NULL".into(), |text| if text.is_empty() { "(empty)".into() } else { text })
        };
        let cells = weir_formats::cells(&rows)?.into_iter().map(|row| row.into_iter().map(shown).collect());
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; rows.num_columns()], rows: cells.collect() })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn every_file_passes() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut failures = Vec::new();
    for file in slt_files() {
        let ((_nodes, clients), folder) = (Cluster::new().start(&[]).await, Path::new(&file).parent().unwrap());
        let nodes = || Nodes { clients: clients.clone(), folder: folder.into(), prelude: Script::default() };
        let mut runner = Runner::new(|| std::future::ready(Ok(nodes())));
        // Rows of different keys come in any order.
        runner.with_validator(|normal, rows, expected| {
            sorted(rows.iter().map(|row| normal(&row.join(" "))).collect())
                == sorted(expected.iter().map(normal).collect())
        });
        let is_plan = |record: &Record<_>| matches!(record, Record::Query { sql, .. } if sql.starts_with("EXPLAIN"));
        for record in sqllogictest::parse_file(&file).unwrap().into_iter().filter(|record| !is_plan(record)) {
            failures.extend(runner.run_async(record).await.err().map(|error| error.display(false).to_string()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
