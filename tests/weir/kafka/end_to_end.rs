//! With a broker of its own: the disk pack through kills, and SASL over TLS.

use std::fs;

use serde_json::Value;
use weir_client::QueryState;

use super::{
    broker::{Broker, Topic},
    until_rows, until_shown,
};
use crate::{
    site::{Site, until},
    support::{ROOT, Server, finish, run, select, service, weir},
};

/// Floats agree to rounding. A sketch depends on the order of its rows, so of those only the extremes are kept.
fn comparable(rows: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let comparable = |row: &str| {
        let mut row: serde_json::Map<String, Value> = serde_json::from_str(row).unwrap();
        row.retain(|name, _| !["p25", "p50", "p75", "median"].contains(&name.as_str()));
        row.values_mut()
            .filter(|value| value.is_f64())
            .for_each(|value| *value = format!("{:.6}", value.as_f64().unwrap()).into());
        Value::from(row).to_string()
    };
    let mut rows: Vec<String> = rows.into_iter().map(|row| comparable(row.as_ref())).collect();
    rows.sort();
    rows
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn the_disk_pack_gives_the_rows_of_the_file_run_through_kills() {
    let mut broker = Broker::new();
    let site = Site::new();
    let pack = format!("{ROOT}/queries/disks");
    let folder = site.folder.path();
    let brokers = broker.address();
    run(folder, &["demo", "--disks", "3000", "--days", "8", "--save", "disks.csv"]).ok();
    run(folder, &["run", &pack, "--input", "disks=disks.csv", "--out", "expected", "--format", "json"]).ok();
    let topic = |name: &str| Topic { brokers: brokers.clone(), name: name.into() };
    let expected: Vec<_> = fs::read_dir(site.path("expected")).unwrap().map(|entry| entry.unwrap().path()).collect();
    let outputs: Vec<Topic> = expected.iter().map(|file| topic(file.file_stem().unwrap().to_str().unwrap())).collect();
    topic("disks").make(4).await;
    for output in &outputs {
        output.make(1).await;
    }

    let sinks = format!("{pack}/to_kafka");
    let variable = format!("brokers='{brokers}'");
    let serve = [&pack, &sinks, "--var", "connector='kafka'", "--var", &variable, "--checkpoint-interval", "1s"];
    let mut server = site.start(&serve);
    let client = server.client("").await;
    let replay = ["replay", "disks.csv", "--brokers", &brokers, "--topic", "disks", "--key", "serial_number"];
    let replay = weir(folder, &[&replay[..], &["--speed", "43200", "--jitter", "1.5", "--wait", "120"]].concat())
        .spawn()
        .unwrap();
    for (step, rows) in [4000, 10_000, 16_000].into_iter().enumerate() {
        until(async || client.streams().await.unwrap()[0].accepted > rows).await;
        if step == 1 {
            broker.kill();
            until_shown(&client, "SHOW STREAMS", "keeps trying").await;
            broker.start();
        } else {
            drop(server);
            server = site.start_for(&client, &serve).await;
        }
    }
    finish(replay, "").says(0, "disks: 24,000 rows sent");
    until(async || client.execute("FINISH STREAM disks").await.is_ok()).await;
    until(async || client.queries().await.unwrap().iter().all(|query| query.state() == QueryState::Finished)).await;

    assert_eq!(outputs.len(), 11);
    for (output, file) in outputs.iter().zip(expected) {
        let expected = comparable(fs::read_to_string(file).unwrap().lines());
        assert!(!expected.is_empty());
        assert_eq!(comparable(output.read()), expected, "{}", output.name);
    }
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn sasl_and_tls_settings_pass_through_and_stay_secret() {
    let broker = Broker::new();
    let plain = Topic { brokers: broker.address(), name: "t".into() };
    plain.make(1).await;
    let options = |mechanism: &str, password: &str, authority: &str| {
        format!(
            "connector = 'kafka', brokers = 'localhost:{}', topic = 't', 'properties.security.protocol' = 'SASL_SSL', {authority},
             'properties.sasl.mechanism' = '{mechanism}', 'properties.sasl.username' = 'weir', 'properties.sasl.password' = '{password}'",
            broker.port + 2
        )
    };
    let pem = format!("'properties.ssl.ca.pem' = '{}'", fs::read_to_string(broker.authority()).unwrap());
    let sql = format!(
        "CREATE STREAM e (v INT); CREATE QUERY to_kafka WITH ({}) AS SELECT * FROM e; INSERT INTO e VALUES (7);
         CREATE STREAM back (v INT) WITH ({}); CREATE QUERY q AS SELECT * FROM back",
        options("PLAIN", "weir-secret", &pem),
        options("SCRAM-SHA-256", "weir-secret", "'properties.ssl.ca.location' = 'ca.pem'")
    );
    let server = Server::start(&["--allow-dir", broker.authority().parent().unwrap().to_str().unwrap()]);
    until_rows(&server.client(&sql).await, "SELECT * FROM q", &["7"]).await;

    let client =
        service(&format!("CREATE STREAM e (v INT) WITH ({})", options("PLAIN", "hunter2", &pem)), |_| {}).await;
    until_shown(&client, "SHOW STREAMS", "Authentication failed").await;
    assert!(!select(&client, "SHOW STREAMS").await.concat().contains("hunter2"));
}
