//! HTTP on the server's port: rows, SQL, events, metrics, and who is let in.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use serde_json::{Value, json};

use crate::support::{COUNTS, ROOT, Server, weir};

/// Returns the status, and a reader of the body. The request is HTTP/1.0, so that the body is not chunked.
fn open(server: &Server, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> (u16, BufReader<TcpStream>) {
    let address = server.url.trim_start_matches("http://");
    let host = (!headers.iter().any(|header| header.starts_with("Host"))).then(|| format!("Host: {address}"));
    let headers: String = host.as_deref().iter().chain(headers).map(|header| format!("{header}\r\n")).collect();
    let mut socket = TcpStream::connect(address).unwrap();
    let head = format!("{request} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n", body.as_ref().len());
    socket.write_all(&[head.as_bytes(), body.as_ref()].concat()).unwrap();
    let mut response = BufReader::new(socket);
    let head: Vec<String> = (&mut response).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    (head[0][9..12].parse().unwrap(), response)
}

fn call(server: &Server, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> (u16, String) {
    let (status, mut response) = open(server, request, headers, body);
    let mut text = String::new();
    response.read_to_string(&mut text).unwrap();
    (status, text)
}

#[track_caller]
fn post(server: &Server, route: &str, body: &str) -> Value {
    let (status, text) = call(server, &format!("POST {route}"), &[], body);
    assert_eq!(status, 200, "{text}");
    serde_json::from_str(&text).unwrap()
}

fn counting() -> Server {
    let server = Server::start(&[]);
    post(&server, "/v1/sql", COUNTS);
    server
}

fn metric(server: &Server, series: &str) -> Option<f64> {
    let (_, text) = call(server, "GET /metrics", &[], "");
    text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[test]
fn rows_go_in_as_csv_or_json_and_sql_gives_them_back() {
    let server = counting();
    let ack = post(&server, "/v1/streams/e", "v,ts\n1,1\nx,2\n");
    assert_eq!((&ack["accepted"], &ack["rejected_rows"][0]["line"]), (&json!(1), &json!(3)));
    assert_eq!(post(&server, "/v1/streams/e", "[{\"ts\": 3},\n {\"ts\": 4}]")["accepted"], 2);
    let twice = [(); 2].map(|()| post(&server, "/v1/streams/e?producer=p&sequence=1", "{\n \"ts\": 5\n}"));
    assert_eq!(twice.map(|ack| ack["duplicate"] == true), [false, true]);

    let sql = "FINISH STREAM e; SELECT n, 9007199254740993 AS big FROM q";
    let (_, text) = call(&server, "POST /v1/sql", &[], sql);
    assert!(text.contains(r#""rows":[{"n":4,"big":9007199254740993}]"#), "{text}");
    assert!(call(&server, "GET /v1/queries", &[], "").1.contains(r#""state":"finished""#));
    assert!(call(&server, "GET /v1/streams", &[], "").1.contains(r#""rejected":1"#));
}

#[test]
fn sql_has_warnings_only_if_it_earns_them() {
    let server = counting();
    assert_eq!(post(&server, "/v1/sql", "SELECT sum(n) FROM q").get("warnings"), None);
    let warnings = &post(&server, "/v1/sql", "SELECT sum(n) / count(*) FROM q")["warnings"];
    assert!(warnings[0].as_str().unwrap().contains("the fraction is dropped"), "{warnings}");
}

#[test]
fn the_console_s_list_of_queries_names_a_far_ahead_row() {
    let server = counting();
    post(&server, "/v1/sql", "INSERT INTO e VALUES (86400, 1), (1, 1), (2, 1), (3, 1); SELECT * FROM q");
    let (_, text) = call(&server, "GET /v1/queries", &[], "");
    assert!(text.contains("or later; in e, one row at 1970-01-02 00:00:00 is far ahead"), "{text}");
}

#[test]
fn errors_have_a_status_and_a_message() {
    let server = counting();
    for (request, body, status, part) in [
        ("POST /v1/sql", "SELECT 1 +", 400, "line 1"),
        ("POST /v1/streams/nope", "1,1", 404, "nope"),
        ("POST /v1/streams/e?partiton=1", "1,1", 400, "partition"),
        ("POST /v1/streams/e?sequence=1", "1,1", 400, "needs a producer"),
        ("GET /v1/queries/q/results?from=7", "", 416, "not retained"),
        ("GET /v2", "", 404, "no route"),
        ("GET /console/../Cargo.toml", "", 404, "no such file"),
    ] {
        let (found, text) = call(&server, request, &[], body);
        let message = serde_json::from_str::<Value>(&text).unwrap()["error"]["message"].to_string();
        assert!(found == status && message.contains(part), "{request}: {found} {text}");
    }
}

#[test]
fn events_resume_after_the_last_id() {
    let server = counting();
    post(&server, "/v1/sql", "INSERT INTO e VALUES (1, 0), (11, 0), (12, 0), (21, 0); FINISH STREAM e");
    let fields = |headers: &[&str], name: &str| -> Vec<String> {
        let (_, text) = call(&server, "GET /v1/queries/q/results", headers, "");
        let events = text.split("\n\n").filter(|event| !event.contains("event:"));
        events.flat_map(str::lines).filter_map(|line| Some(line.strip_prefix(name)?.to_owned())).collect()
    };
    let resumed = fields(&[&format!("Last-Event-ID: {}", fields(&[], "id: ")[0])], "data: ");
    assert_eq!(resumed, [r#"{"start":10,"n":2}"#, r#"{"start":20,"n":1}"#]);
    assert_eq!(call(&server, "GET /v1/queries/q/results", &["Last-Event-ID: 0-abc"], "").0, 409);
}

#[test]
fn metrics_follow_rows_subscribers_and_definitions() {
    let server = counting();
    let mut events = open(&server, "GET /v1/queries/q/results", &[], "").1.lines().map(Result::unwrap);
    events.find(|line| line == "event: start").unwrap();
    post(&server, "/v1/streams/e", "1,1\n2,x\n11,1\n3,1\n");
    events.find(|line| line == "event: watermark").unwrap();
    post(&server, "/v1/sql", "SHOW QUERIES");
    for (series, value) in [
        (r#"weir_stream_rows_total{stream="e"}"#, 3.0),
        (r#"weir_stream_rejected_rows_total{stream="e"}"#, 1.0),
        (r#"weir_stream_received_bytes_total{stream="e"}"#, 17.0),
        (r#"weir_stream_watermark_timestamp_seconds{stream="e"}"#, 11.0),
        (r#"weir_query_input_rows_total{query="q"}"#, 3.0),
        (r#"weir_query_late_rows_total{query="q"}"#, 1.0),
        (r#"weir_query_subscribers{query="q"}"#, 1.0),
        (r#"weir_query_latency_seconds_count{query="q"}"#, 1.0),
    ] {
        assert_eq!(metric(&server, series), Some(value), "{series}");
    }
    assert!(metric(&server, r#"weir_query_state_bytes{query="q"}"#) > Some(0.0));

    // A result that waited for its subscriber to come says nothing of the server.
    post(
        &server,
        "/v1/sql",
        "DROP QUERY q; CREATE QUERY r AS SELECT v FROM e; INSERT INTO e VALUES (12, 1); FINISH STREAM e",
    );
    assert!(call(&server, "GET /v1/queries/r/results", &[], "").1.contains(r#"{"v":1}"#));
    assert_eq!(metric(&server, r#"weir_query_latency_seconds_count{query="r"}"#), Some(0.0));
    assert_eq!(metric(&server, r#"weir_query_rows_total{query="q"}"#), None);
}

#[test]
fn another_origin_or_host_name_is_turned_away() {
    let server = counting();
    let own = format!("Origin: {}", server.url);
    for (header, status) in [
        (own.as_str(), 200),
        ("Host: localhost:1", 200),
        ("Host: [::1]:1", 200),
        ("Origin: http://127.0.0.1:1", 403),
        ("Origin: null", 403),
        ("Sec-Fetch-Site: same-site", 403),
        ("Host: localhost.example", 403),
    ] {
        assert_eq!(call(&server, "POST /v1/sql", &[header], "SHOW QUERIES").0, status, "{header}");
    }
    assert_eq!(call(&server, "POST /weir.v1.Weir/Execute", &["Origin: http://127.0.0.1:1"], "").0, 403);
}

#[test]
fn only_the_console_s_files_need_no_token() {
    let mut serve = weir(ROOT.as_ref(), &["serve", "--in-memory", "--listen", "127.0.0.1:0"]);
    serve.env("WEIR_TOKENS", "read:0123456789abcdef");
    let server = Server::of(serve);
    let token = ["Authorization: Bearer 0123456789abcdef"];
    assert!(call(&server, "GET /", &[], "").1.contains("<html"));
    for route in ["/metrics", "/healthz", "/readyz", "/v1/streams", "/v1/queries"] {
        let statuses = [&[], &token[..]].map(|headers| call(&server, &format!("GET {route}"), headers, "").0);
        assert_eq!(statuses, [401, 200], "{route}");
    }
    assert_eq!(call(&server, "POST /v1/sql", &token, COUNTS).0, 403);
    assert_eq!(call(&server, "POST /v1/streams/e", &token, "1,1").0, 403);
}

#[test]
fn a_subscriber_that_is_cut_off_before_the_first_row_misses_none() {
    let server = counting();
    let (_, events) = open(&server, "GET /v1/queries/q/results?from=latest", &[], "");
    let id = events.lines().find_map(|line| Some(line.unwrap().strip_prefix("id: ")?.to_owned())).unwrap();
    post(&server, "/v1/sql", "INSERT INTO e VALUES (1, 0); FINISH STREAM e; SELECT * FROM q");
    let (_, text) = call(&server, "GET /v1/queries/q/results?from=latest", &[&format!("Last-Event-ID: {id}")], "");
    assert!(text.contains(r#"{"start":0,"n":1}"#), "{text}");
}

#[test]
fn a_body_may_be_gzip_within_the_limit() {
    let server = counting();
    let post = |body: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(body).unwrap();
        call(&server, "POST /v1/sql", &["Content-Encoding: gzip"], encoder.finish().unwrap())
    };
    assert!(post(b"SELECT 7 AS n").1.contains(r#""rows":[{"n":7}]"#));
    assert_eq!(post(&vec![b' '; (64 << 20) + 1]).0, 413);
    assert_eq!(call(&server, "POST /v1/sql", &["Content-Encoding: gzip"], "SELECT 7").0, 400);
}

#[test]
fn open_probes_need_no_token_and_open_nothing_else() {
    for (flags, expected) in [(&[][..], 401), (&["--open-probes"], 200)] {
        let mut serve = weir(ROOT.as_ref(), &[&["serve", "--in-memory", "--listen", "127.0.0.1:0"], flags].concat());
        serve.env("WEIR_TOKENS", "admin:0123456789abcdef");
        let server = Server::of(serve);
        let statuses = ["/healthz", "/readyz", "/metrics", "/v1/queries"]
            .map(|path| call(&server, &format!("GET {path}"), &[], "").0);
        assert_eq!(statuses, [expected, expected, 401, 401]);
    }
}
