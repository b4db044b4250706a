//! Every sqllogictest file, with those of the packs, on three nodes that take turns with the statements.

use std::path::Path;

use sqllogictest::{Record, Runner};

use super::{Cluster, ONE_AT_A_TIME, sorted};
use crate::sql_files::{Clients, slt_files};

#[tokio::test]
#[ignore = "needs Kafka"]
async fn every_file_passes() {
    let _turn = ONE_AT_A_TIME.lock().await;
    let mut failures = Vec::new();
    for file in slt_files() {
        let (_nodes, clients): ([_; 3], _) = Cluster::new().start(&[]).await;
        let nodes = || Clients::new(clients.to_vec(), Path::new(&file));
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
