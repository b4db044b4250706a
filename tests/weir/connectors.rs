//! What connectors do without a broker: their options, their secrets, and the file sink.

use std::{fs, time::Duration};

use weir_client::{Batch, Client, Code, IngestOptions, QueryState};

use crate::{
    site::{NEVER, OFTEN, Site, until},
    support::{assert_status, run, select, send, service, unused_address},
};

const STREAM: &str = "CREATE STREAM e (v TEXT);";

fn to_file(name: &str, path: &str) -> String {
    format!("CREATE QUERY {name} WITH (connector = 'file', path = '{path}') AS SELECT v FROM e;")
}

async fn finish(client: &Client) {
    client.execute("FINISH STREAM e").await.unwrap();
    until(async || client.queries().await.unwrap()[0].state() == QueryState::Finished).await;
}

#[tokio::test]
async fn wrong_options_are_refused_with_the_way_out() {
    let client = service(STREAM, |_| {}).await;
    let kafka = format!("connector = 'kafka', brokers = '{}'", unused_address());
    let stream = |columns: &str, more: &str| format!("CREATE STREAM s ({columns}) WITH ({kafka}, topic = 't'{more})");
    for (sql, part) in [
        (format!("CREATE STREAM s (v INT) WITH ({kafka})"), "needs the option topic"),
        ("CREATE STREAM s (v INT) WITH (topic = 't')".into(), "needs another connector"),
        ("CREATE STREAM s (v INT METADATA FROM 'key')".into(), "needs connector = 'kafka'"),
        (stream("v INT METADATA FROM 'offset'", ""), "of the type BIGINT"),
        (stream("v INT", ", format = 'avro', avro_schema = '{'"), "cannot use the avro_schema"),
        (stream("v INT", "").replace("brokers = '", "brokers = '127.0.0.1:70000, "), "must be at most 65535"),
        (stream("v INT", ", start = 5"), "'latest' or a TIMESTAMP"),
        (stream("v INT", ", 'properties.plugin.library.paths' = 'x'"), "cannot be set"),
        (stream("v INT", ", 'properties.security.protocol' = 'x'"), "security.protocol is wrong"),
        (stream("v INT", ", 'properties.security.protocol' = 'sasl_ssl'"), "needs the Kafka property sasl.mechanism"),
        (stream("v INT", ", 'properties.ssl.ca.location' = 'ca.pem'"), "--allow-dir"),
        (format!("CREATE QUERY q WITH ({kafka}, topic = 't', key = 'w') AS SELECT v FROM e"), "not a column"),
        (to_file("q", "out.csv"), "--allow-dir"),
    ] {
        assert_status(client.execute(sql).await, Code::InvalidArgument, part);
    }
}

#[tokio::test]
async fn a_password_is_never_shown() {
    let options = format!("connector = 'kafka', brokers = '{}', topic = 't'", unused_address());
    let sql = format!(
        "SET VARIABLE word = 'hunter2';
         CREATE STREAM s (v INT) WITH ('properties.sasl.password' = concat($word, 'x'), {options})"
    );
    let client = service(&sql, |_| {}).await;
    until(async || client.stream("s").await.unwrap().connector_fails).await;
    let shown = format!("{:?} {:?}", select(&client, "SHOW CREATE s").await, client.streams().await.unwrap());
    assert!(!shown.contains("hunter2") && shown.contains("'properties.sasl.password' = '***', connector"), "{shown}");
    for secret in ["$$hunter2$$", "$a$hunter2$a$"] {
        let error =
            client.execute(format!("CREATE STREAM t (v INT) WITH ('properties.sasl.password'={secret} x)")).await;
        assert!(!error.unwrap_err().to_string().contains("hunter2"));
    }
    assert!(shown.contains("keeps trying: cannot reach the topic t"), "{shown}");
}

#[cfg(unix)]
#[tokio::test]
async fn no_path_leads_out_of_the_allowed_folder() {
    let site = Site::new();
    fs::create_dir(site.path("out")).unwrap();
    std::os::unix::fs::symlink("..", site.path("out/up")).unwrap();
    std::os::unix::fs::symlink("../new.csv", site.path("out/link.csv")).unwrap();
    let client = service(STREAM, |config| config.allowed_folder = Some(site.path("out"))).await;
    for path in ["../x.csv", "up/x.csv", "link.csv", site.path("x.csv").to_str().unwrap()] {
        assert_status(client.execute(to_file("q", path)).await, Code::InvalidArgument, "cannot use the file");
    }
    client.execute(to_file("q", site.path("out/x.csv").to_str().unwrap())).await.unwrap();
    assert!(site.path("out/x.csv").exists());
}

#[tokio::test]
async fn a_file_gets_each_result_once_whenever_the_server_is_killed() {
    let site = Site::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let path = site.path("out.csv");
    let arguments = |round| [["--allow-dir", "."], if round < 6 { NEVER } else { OFTEN }].concat();
    fs::write(&path, "v\nbefore\n").unwrap();
    let mut server = site.start(&arguments(0));
    let client = server.client(&format!("{STREAM}{}", to_file("q", "out.csv"))).await;
    for round in 0..10 {
        client.execute(format!("INSERT INTO e SELECT {round} * 500 + unnest(range(500))")).await.unwrap();
        tokio::time::sleep(Duration::from_millis(rng.u64(..60))).await;
        drop(server);
        // As after a loss of power: the unsynced end is cut off, or reads as zeros.
        let mut bytes = fs::read(&path).unwrap();
        if round < 4 && bytes.len() > 100 {
            bytes.truncate(bytes.len() - 7);
            fs::write(&path, [bytes, vec![0; round % 2 * 20]].concat()).unwrap();
        }
        server = site.start_for(&client, &arguments(round)).await;
    }
    finish(&client).await;
    let numbers: String = (0..5000).map(|number| format!("{number}\n")).collect();
    assert!(fs::read_to_string(path).unwrap() == format!("v\nbefore\n{numbers}"));
}

#[tokio::test]
async fn a_file_that_is_someone_else_s_is_left_alone() {
    let site = Site::new();
    fs::write(site.path("other.csv"), "a,b\n1,2\n").unwrap();
    let client = service(STREAM, |config| config.allowed_folder = Some(site.path(""))).await;
    for (name, path) in [("first", "out.json"), ("second", "out.json"), ("third", "other.csv")] {
        client.execute(to_file(name, path)).await.unwrap();
    }
    let is_shown = async |query: &str, cause: &str| {
        let query = client.query(query).await.unwrap();
        query.connector_fails && query.detail.contains(cause)
    };
    until(async || is_shown("second", "another query writes to it").await).await;
    // The second query is dropped, or it would take the file over while the first query is between two tries.
    client.execute("DROP QUERY second").await.unwrap();
    fs::write(site.path("out.json"), "theirs\n").unwrap();
    client.execute("INSERT INTO e VALUES ('x')").await.unwrap();
    until(async || is_shown("first", "something else has changed it").await).await;
    until(async || is_shown("third", "it has other columns").await).await;
    assert_eq!(
        ["out.json", "other.csv"].map(|name| fs::read_to_string(site.path(name)).unwrap()),
        ["theirs\n", "a,b\n1,2\n"]
    );
}

#[test]
fn run_waits_for_its_sinks_and_gives_up_on_a_broker_that_is_away() {
    let site = Site::new();
    fs::write(site.path("in.csv"), "v\n=1\n").unwrap();
    fs::write(site.path("q.sql"), format!("{STREAM}{}", to_file("q", "out.csv"))).unwrap();
    run(site.folder.path(), &["run", "q.sql", "--input", "e=in.csv"]).ok();
    assert_eq!(fs::read_to_string(site.path("out.csv")).unwrap(), "v\n'=1\n");
    let replay = ["replay", "in.csv", "--brokers", &unused_address(), "--topic", "t", "--wait", "0"];
    run(site.folder.path(), &replay).says(1, "cannot reach the topic t");
}

#[test]
fn replay_warns_of_what_it_had_to_guess() {
    let site = Site::new();
    fs::write(site.path("in.csv"), "day\n01/02/2024\n").unwrap();
    let replay = ["replay", "in.csv", "--brokers", &unused_address(), "--topic", "t", "--wait", "0"];
    run(site.folder.path(), &replay).says(1, "warning: day and month cannot be told apart in day");
}

#[tokio::test(flavor = "multi_thread")]
async fn no_row_falls_between_a_query_and_its_replacement() {
    let site = Site::new();
    let query = |round: usize| {
        to_file("q", "out.csv").replace("CREATE", "CREATE OR REPLACE").replace(';', &format!(" WHERE v <> 'x{round}'"))
    };
    let client = service(&format!("{STREAM}{}", query(0)), |config| config.allowed_folder = Some(site.path(""))).await;
    let batches = (0..3000).map(|number| Batch::csv(format!("v\n{number}\n"))).collect();
    let replace = async {
        for round in 1..8 {
            client.execute(query(round)).await.unwrap();
        }
    };
    tokio::join!(send(&client, IngestOptions::default(), batches), replace).0.unwrap();
    finish(&client).await;
    assert_eq!(fs::read_to_string(site.path("out.csv")).unwrap().lines().count(), 3001);
}
