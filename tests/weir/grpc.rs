//! The API over a real socket, against the real binary.

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};
use weir_client::{Batch, Code, IngestOptions, Script, Start};
use weir_proto::v1::{self, subscribe_response::Message, weir_client::WeirClient};

use crate::support::{COUNTS, Server, assert_status, receive, select, send, send_csv};

async fn channel(server: &Server) -> Channel {
    Channel::from_shared(server.url.clone()).unwrap().connect().await.unwrap()
}

#[tokio::test]
async fn health_and_reflection_answer() {
    let server = Server::start(&[]);
    let health =
        HealthClient::new(channel(&server).await).check(HealthCheckRequest { service: "weir.v1.Weir".into() }).await;
    assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);

    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::FileContainingSymbol("weir.v1.Weir".into())),
    };
    let answers =
        ServerReflectionClient::new(channel(&server).await).server_reflection_info(stream::iter([request])).await;
    let answer = answers.unwrap().into_inner().message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::FileDescriptorResponse(files)) = answer else { panic!("{answer:?}") };
    assert!(String::from_utf8_lossy(&files.file_descriptor_proto[0]).contains("IngestStart"));
}

#[tokio::test]
async fn a_generated_client_gets_json_with_watermarks_and_an_end() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    send_csv(&client, 0, "ts,v\n1,1\n2,1\n12,1\n").await;
    assert_eq!(client.query("q").await.unwrap().watermark, Some(12_000_000));
    client.execute("FINISH STREAM e").await.unwrap();

    let request = v1::SubscribeRequest { query: "Q".into(), format: v1::Format::Json.into(), ..Default::default() };
    let responses = WeirClient::new(channel(&server).await).subscribe(request).await.unwrap().into_inner();
    let shown = responses.map_ok(|response| match response.message.unwrap() {
        Message::Start(start) => {
            start.columns.iter().map(|column| format!("{} {},", column.name, column.r#type)).collect()
        }
        Message::Rows(rows) => format!("{} {}", rows.offset, String::from_utf8_lossy(&rows.data).trim()),
        Message::Watermark(time) => format!("watermark {}", time / 1_000_000),
        other => format!("{other:?}"),
    });
    let expected = [
        "start BIGINT,n BIGINT,",
        r#"0 {"start":0,"n":2}"#,
        "watermark 12",
        r#"1 {"start":10,"n":1}"#,
        "End(EndOfStream { next_offset: 2 })",
    ];
    assert_eq!(shown.try_collect::<Vec<String>>().await.unwrap(), expected);
}

#[tokio::test]
async fn acknowledgements_carry_warnings_and_rejected_rows_with_their_lines() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let batches = vec![
        Batch::csv("v,ts\n1,1\n").source("a.csv", true),
        Batch::csv("many,2\n\n1,99999999999\n1,3\n").source("a.csv", false),
        Batch::csv("ts\n4\n").source("b.csv", true),
        Batch::json("{\"ts\": 5}\n{\n").source("c.json", true),
    ];
    let acks = send(&client, IngestOptions::default(), batches).await.unwrap();
    let counts: Vec<_> =
        acks.iter().map(|ack| (ack.sequence, ack.accepted, ack.rejected, ack.warnings.len())).collect();
    assert_eq!(counts, [(1, 1, 0, 0), (2, 1, 2, 0), (3, 1, 0, 1), (4, 1, 1, 0)]);
    let rejected = acks
        .iter()
        .flat_map(|ack| &ack.rejected_rows)
        .map(|row| format!("{}:{} {} {}", row.source, row.line, row.column, row.value));
    assert_eq!(rejected.collect::<Vec<_>>(), ["a.csv:3 v many", "a.csv:5 ts 5138-11-16 09:46:39", "c.json:2  {"]);
    let stream = client.stream("e").await.unwrap();
    assert_eq!((stream.accepted, stream.rejected, stream.watermark), (4, 3, Some(5_000_000)));
}

#[tokio::test]
async fn a_batch_that_is_sent_again_counts_once() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let from = |sequence| IngestOptions::default().producer("p", sequence);
    let batches = |count| vec![Batch::csv("ts,v\n1,1\n"); count];
    send(&client, from(1), batches(2)).await.unwrap();
    assert_eq!(client.ingest("e", from(3), stream::empty()).await.unwrap().last_sequence(), 2);
    let acks = send(&client, from(2), batches(2)).await.unwrap();
    assert_eq!(acks.iter().map(|ack| (ack.duplicate, ack.accepted)).collect::<Vec<_>>(), [(true, 1), (false, 1)]);
    assert_status(send(&client, from(5), batches(1)).await, Code::FailedPrecondition, "from 4");
    assert_eq!(select(&client, "FINISH STREAM e; SELECT n FROM q").await, ["3"]);
}

#[tokio::test]
async fn a_backfill_holds_the_watermark_until_its_call_ends() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let (sender, mut batches) = mpsc::channel(1);
    let batches = stream::poll_fn(move |context| batches.poll_recv(context));
    let mut acks = client.ingest("e", IngestOptions::default().backfill(true), batches).await.unwrap();
    for text in ["ts,v\n25,1\n", "1,1\n"] {
        sender.send(Batch::csv(text)).await.unwrap();
        assert_eq!(acks.next().await.unwrap().unwrap().watermark, None);
    }
    assert_eq!(client.query("q").await.unwrap().detail, "waits for the backfill of e to end");
    drop(sender);
    assert!(acks.next().await.unwrap().is_none());
    assert_eq!(select(&client, "SELECT * FROM q").await, ["0 1"]);
}

#[tokio::test]
async fn a_backfill_that_fails_closes_no_window() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let backfill = || IngestOptions::default().backfill(true);
    let batches = vec![Batch::csv("ts,v\n1,1\n25,1\n"), Batch::csv("v\n1\n").source("other", true)];
    assert_status(send(&client, backfill(), batches).await, Code::InvalidArgument, "no column ts");
    send(&client, backfill(), vec![Batch::csv("ts,v\n12,1\n2,1\n")]).await.unwrap();
    assert_eq!(select(&client, "SELECT * FROM q").await, ["0 2"]);
}

#[tokio::test]
async fn each_fault_has_its_status_code() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    let plain = IngestOptions::default;
    assert_status(
        client.execute(Script::default().source("a.sql", "\nSELEC 1")).await,
        Code::InvalidArgument,
        "a.sql:2:1",
    );
    assert_status(client.execute("CREATE QUERY x AS SELECT count(*) FROM e").await, Code::Unimplemented, "TUMBLE");
    assert_status(client.execute("CREATE QUERY q AS SELECT v FROM e").await, Code::AlreadyExists, "CREATE OR REPLACE");
    assert_status(client.execute("DROP STREAM e").await, Code::FailedPrecondition, "used by q");
    assert_status(client.query("e").await, Code::NotFound, "only the stream e");
    assert_status(client.subscribe("q", Start::Offset(5)).await, Code::OutOfRange, "the earliest is 0");
    assert_status(send(&client, plain().partition(1), vec![]).await, Code::InvalidArgument, "no partition 1");
    assert_status(send(&client, plain(), vec![Batch::csv("v\n1\n")]).await, Code::InvalidArgument, "no column ts");

    let mut generated = WeirClient::new(channel(&server).await);
    let start = v1::ingest_request::Message::Start(v1::IngestStart { stream: "e".into(), ..Default::default() });
    let noise = v1::ingest_request::Message::Batch(v1::IngestBatch { data: "not Arrow".into(), ..Default::default() });
    let requests =
        |messages: Vec<_>| stream::iter(messages).map(|message| v1::IngestRequest { message: Some(message) });
    assert_eq!(generated.ingest(requests(vec![noise.clone()])).await.unwrap_err().code(), Code::InvalidArgument);
    let acks = generated.ingest(requests(vec![start, noise])).await.unwrap().into_inner();
    assert_eq!(acks.try_collect::<Vec<_>>().await.unwrap_err().code(), Code::InvalidArgument);

    client.execute("FINISH STREAM e").await.unwrap();
    assert_status(send(&client, plain(), vec![Batch::csv("1,1")]).await, Code::FailedPrecondition, "finished");
}

#[tokio::test]
async fn the_server_opens_no_file_for_a_static_table() {
    let server = Server::start(&[]);
    let client = server.client("").await;
    let script = Script::from("CREATE TABLE t (id INT) WITH (connector = 'file', path = 'tests/sql/labels.csv')");
    let missing = client.execute(script.clone()).await.unwrap_err();
    assert!(
        matches!(&missing, weir_client::Error::MissingFiles(paths) if paths == &["tests/sql/labels.csv"]),
        "{missing}"
    );
    client.execute(script.file("tests/sql/labels.csv", "id\n7\n")).await.unwrap();
    assert_eq!(select(&client, "SELECT * FROM t").await, ["7"]);
}

#[tokio::test]
async fn deep_sql_is_refused_or_runs_but_never_ends_the_server() {
    let server = Server::start(&[]);
    let client = server.client(COUNTS).await;
    assert_status(client.execute(format!("SELECT 1{}", "+1".repeat(100_000))).await, Code::InvalidArgument, "tokens");
    assert_status(
        client.execute(format!("SELECT {}1{}", "(".repeat(500), ")".repeat(500))).await,
        Code::InvalidArgument,
        "nested",
    );
    assert_status(
        client.execute(format!("SELECT 1{}", " UNION SELECT 1".repeat(5000))).await,
        Code::InvalidArgument,
        "UNION",
    );
    assert_eq!(select(&client, &format!("SELECT 'x' IN ({})", vec!["'y'"; 5000].join(","))).await, ["false"]);
}

#[tokio::test]
async fn a_private_namespace_touches_no_other_and_goes_with_its_client() {
    let server = Server::start(&[]);
    let shared = server.client(COUNTS).await;
    let private = shared.private().await.unwrap();
    private.execute(COUNTS).await.unwrap();
    send_csv(&private, 0, "ts,v\n1,1\n10,1\n").await;
    let mut subscription = private.subscribe("q", Start::Earliest).await.unwrap();
    assert_eq!(receive(&mut subscription, 1).await, ["0 1"]);
    assert_eq!(shared.stream("e").await.unwrap().accepted, 0);

    drop(private);
    let end = async {
        loop {
            subscription.next().await?;
        }
    };
    assert_status::<()>(end.await, Code::NotFound, "dropped");
}
