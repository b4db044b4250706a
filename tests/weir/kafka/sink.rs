//! Writing to a topic.

use std::{fs, process::Command, time::Duration};

use rdkafka::producer::Producer;
use weir_client::{Client, QueryState};

use super::{
    broker::{Topic, WAIT},
    message, until_shown,
};
use crate::{
    site::{NEVER, OFTEN, Site, until},
    support::{select, service},
};

fn copying(topic: &Topic, more: &str) -> String {
    format!("CREATE STREAM e (k TEXT, v TEXT); CREATE QUERY q WITH ({}{more}) AS SELECT * FROM e;", topic.options())
}

async fn finish(client: &Client) {
    client.execute("FINISH STREAM e").await.unwrap();
    until(async || client.queries().await.unwrap()[0].state() == QueryState::Finished).await;
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn rows_have_their_key_and_their_exact_text() {
    for (format, expected) in
        [("json", [r#"a={"k":"a","v":"=1\n2"}"#, r#"{"k":null,"v":"b"}"#]), ("csv", ["a=a,\"=1\n2\"", ",b"])]
    {
        let topic = Topic::new(1).await;
        let client = service(&copying(&topic, &format!(", key = 'K', format = '{format}'")), |_| {}).await;
        client.execute("INSERT INTO e VALUES ('a', '=1\n2'), (NULL, 'b')").await.unwrap();
        finish(&client).await;
        assert_eq!(topic.read(), expected);
    }
}

/// Without a checkpoint, Weir records no commit: each kill falls between Kafka's commit and Weir's, or before both.
#[tokio::test]
#[ignore = "needs Kafka"]
async fn each_result_is_there_once_whenever_the_server_is_killed() {
    let topic = Topic::new(1).await;
    let site = Site::new();
    let mut rng = fastrand::Rng::with_seed(7);
    let mut server = site.start(&NEVER);
    let client = server.client(&copying(&topic, ", format = 'csv'")).await;
    for round in 0..12 {
        client.execute(format!("INSERT INTO e SELECT 'k', {round} * 3000 + unnest(range(3000))")).await.unwrap();
        match round % 3 {
            0 => until(async || topic.read().len() >= (round + 1) * 3000).await,
            _ => tokio::time::sleep(Duration::from_millis(rng.u64(..400))).await,
        }
        drop(server);
        server = site.start_for(&client, if round < 8 { &NEVER } else { &OFTEN }).await;
    }
    finish(&client).await;
    assert!(topic.read().into_iter().eq((0..36_000).map(|number| format!("k,{number}"))));
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn results_wait_for_their_topic_and_for_room_in_it() {
    let topic = Topic::unmade();
    let site = Site::new();
    let server = site.start(&[&OFTEN[..], &["--retention", "1ms"]].concat());
    let client = server.client(&copying(&topic, ", format = 'csv'")).await;
    client.execute("INSERT INTO e VALUES ('a', 'small'), ('b', repeat('x', 2000000)), ('c', 'small')").await.unwrap();
    until_shown(&client, "SHOW QUERIES", "3 results for its sink: Kafka has no topic").await;
    until(async || site.segments(2).len() > 1).await;
    drop(server);

    let _server = site.start_for(&client, &[]).await;
    topic.make(1).await;
    until_shown(&client, "SHOW QUERIES", "raise the topic's max.message.bytes").await;
    topic.set(&[("max.message.bytes", "3000000")]).await;
    finish(&client).await;
    assert_eq!(topic.read().iter().map(String::len).collect::<Vec<_>>(), [7, 2_000_002, 7]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_hanging_transaction_is_named_as_the_cause() {
    let topic = Topic::new(1).await;
    let site = Site::new();
    let server = site.start(&NEVER);
    let client = server.client(&copying(&topic, ", format = 'csv'")).await;
    client.execute("INSERT INTO e VALUES ('k', 'first')").await.unwrap();
    until(async || topic.sink_group().is_some()).await;
    drop(server);

    // Fencing does not end a stranger's transaction, so that stands in for one whose marker a broker has lost.
    let stranger = topic.leave_offset_pending(&topic.sink_group().unwrap());
    let _server = site.start_for(&client, &NEVER).await;
    until_shown(&client, "SHOW QUERIES", "a broker has lost the end of a transaction").await;
    stranger.abort_transaction(WAIT).unwrap();
    client.execute("INSERT INTO e VALUES ('k', 'second')").await.unwrap();
    finish(&client).await;
    assert_eq!(topic.read(), ["k,first", "k,second"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_drop_tells_of_results_that_were_not_delivered() {
    let client = service(&format!("{} INSERT INTO e VALUES ('a', 'b')", copying(&Topic::unmade(), "")), |_| {}).await;
    assert_eq!(
        message(&client, "DROP QUERY q").await,
        "dropped query q; 1 of its results may not have reached its sink; that discarded 1 retained result, \
         which ALTER would keep"
    );
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn an_older_copy_of_the_data_folder_skips_no_result() {
    let topic = Topic::new(1).await;
    let site = Site::new();
    let server = site.start(&[]);
    let client = server.client(&copying(&topic, ", format = 'csv'")).await;
    server.terminate();
    assert!(Command::new("cp").arg("-r").args([site.path("data"), site.path("copy")]).status().unwrap().success());
    for value in ["first", "second"] {
        let server = site.start_for(&client, &[]).await;
        client.execute(format!("INSERT INTO e VALUES ('k', '{value}')")).await.unwrap();
        finish(&client).await;
        drop(server);
        fs::remove_dir_all(site.path("data")).unwrap();
        let _ = fs::rename(site.path("copy"), site.path("data"));
    }
    assert_eq!(topic.read(), ["k,first", "k,second"]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn batches_shrink_until_the_topic_takes_them() {
    let topic = Topic::new(1).await;
    topic.set(&[("max.message.bytes", "20000")]).await;
    let client = service(&copying(&topic, ", format = 'csv'"), |_| {}).await;
    client.execute("INSERT INTO e SELECT 'k', unnest(range(50000))").await.unwrap();
    finish(&client).await;
    assert!(topic.read().into_iter().eq((0..50_000).map(|number| format!("k,{number}"))));
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_result_that_the_topic_refuses_is_named_or_dropped() {
    let rows = "INSERT INTO e VALUES ('a', '1'), (NULL, '2'), ('c', repeat('x', 2000000)), ('d', '4'); FINISH STREAM e";
    let topic = Topic::new(1).await;
    topic.set(&[("cleanup.policy", "compact")]).await;
    let client = service(&format!("{}{rows}", copying(&topic, ", key = 'k'")), |_| {}).await;
    until_shown(&client, "SHOW QUERIES", "the result at offset 1: its key is NULL").await;

    let site = Site::new();
    let server = site.start(&OFTEN);
    let client =
        server.client(&format!("{}{rows}", copying(&topic, ", key = 'k', format = 'csv', on_error = 'drop'"))).await;
    finish(&client).await;
    server.terminate();
    let _server = site.start_for(&client, &[]).await;
    assert_eq!(topic.read(), ["a=a,1", "d=d,4"]);
    let dropped = select(&client, "SELECT kind, line, left(data, 10) FROM dropped.q ORDER BY line").await;
    assert_eq!(dropped, [r#"undelivered 1 {"k":null,"#, r#"undelivered 2 {"k":"c",""#]);
}

#[tokio::test]
#[ignore = "needs Kafka"]
async fn a_new_topic_gets_nothing_that_the_old_one_has_had() {
    let (old, new) = (Topic::new(1).await, Topic::new(1).await);
    let site = Site::new();
    let brokers = site.path("brokers");
    std::fs::write(&brokers, &old.brokers).unwrap();
    let arguments = [&NEVER[..], &["--secrets-dir", "."]].concat();
    let server = site.start(&arguments);
    let sql = format!(
        "CREATE STREAM e (v INT); CREATE QUERY q AS SELECT v FROM e;
         CREATE SINK s FROM q WITH (connector = 'kafka', brokers = SECRET 'brokers', topic = '{}', format = 'csv');
         INSERT INTO e VALUES (1), (2)",
        old.name
    );
    let client = server.client(&sql).await;
    until(async || old.read().len() == 2).await;
    drop(server);

    // The sink cannot ask Kafka how far it had come before its topic changes.
    std::fs::write(&brokers, crate::support::unused_address()).unwrap();
    let _server = site.start_for(&client, &arguments).await;
    client.execute(format!("ALTER SINK s SET (topic = '{}'); INSERT INTO e VALUES (3)", new.name)).await.unwrap();
    std::fs::write(&brokers, &old.brokers).unwrap();
    until(async || !new.read().is_empty()).await;
    assert_eq!([old.read(), new.read()], [&["1", "2"][..], &["3"]]);
}
