//! A password is rotated and the broker moves, while rows flow from a topic to a topic.

use std::fs;

use weir_client::QueryState;

use super::{
    broker::{Broker, Topic, unused_ports},
    until_shown,
};
use crate::{
    site::{Site, until},
    support::select,
};

const ROWS_A_PHASE: usize = 3000;

fn topic(broker: &Broker, name: &str) -> Topic {
    Topic { brokers: broker.address(), name: name.into() }
}

fn secure_address(broker: &Broker) -> String {
    format!("brokers = 'localhost:{}'", broker.port + 2)
}

fn send(broker: &Broker, phase: usize) {
    topic(broker, "in")
        .send((phase * ROWS_A_PHASE..(phase + 1) * ROWS_A_PHASE).map(|v| (0, format!(r#"{{"v": {v}}}"#))));
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn each_result_arrives_once_through_a_new_password_and_a_new_address() {
    let mut broker = Broker::new();
    for name in ["in", "out", "copy"] {
        topic(&broker, name).make(1).await;
    }
    let site = Site::new();
    fs::create_dir(site.path("secrets")).unwrap();
    fs::write(site.path("secrets/kafka"), format!("{}\n", broker.password)).unwrap();
    let options = format!(
        "connector = 'kafka', {}, 'properties.security.protocol' = 'SASL_SSL', 'properties.ssl.ca.pem' = '{}',
         'properties.sasl.mechanism' = 'PLAIN', 'properties.sasl.username' = 'weir',
         'properties.sasl.password' = SECRET 'kafka'",
        secure_address(&broker),
        fs::read_to_string(broker.authority()).unwrap()
    );
    let server = site.start(&["--secrets-dir", "secrets"]);
    let sql = format!(
        "CREATE STREAM e (v INT) WITH ({options}, topic = 'in');
         CREATE QUERY q WITH ({options}, topic = 'out', format = 'csv') AS SELECT v FROM e;
         CREATE SINK copy FROM q WITH ({options}, topic = 'copy', format = 'csv')"
    );
    let client = server.client(&sql).await;
    let until_read = async |rows: usize| until(async || client.stream("e").await.unwrap().accepted > rows as u64).await;
    send(&broker, 0);
    until_read(0).await;

    broker.kill();
    broker.password = "rotated-password";
    broker.start();
    send(&broker, 1);
    until_shown(&client, "SHOW STREAMS", "Authentication failed").await;
    fs::write(site.path("secrets/kafka"), broker.password).unwrap();
    until_read(ROWS_A_PHASE).await;

    broker.kill();
    broker.port = unused_ports();
    broker.start();
    send(&broker, 2);
    let moved =
        ["STREAM e", "QUERY q", "SINK copy"].map(|name| format!("ALTER {name} SET ({});", secure_address(&broker)));
    client.execute(moved.concat()).await.unwrap();
    until_read(3 * ROWS_A_PHASE - 1).await;

    client.execute("FINISH STREAM e").await.unwrap();
    until(async || client.query("q").await.unwrap().state() == QueryState::Finished).await;
    until(async || select(&client, "SELECT sum(undelivered) FROM system.sinks").await == ["0"]).await;
    let expected = Vec::from_iter((0..3 * ROWS_A_PHASE).map(|value| value.to_string()));
    for name in ["out", "copy"] {
        let arrived = topic(&broker, name).read();
        assert!(arrived == expected, "{} rows are in {name}", arrived.len());
    }
    let stored = fs::read(site.path("data/store.redb")).unwrap();
    for password in ["weir-secret", broker.password] {
        assert!(memchr::memmem::find(&stored, password.as_bytes()).is_none() && !server.has_logged(password));
    }
}
