//! Tokens, roles and TLS, against the real binary.

use std::fs;

use futures::stream;
use tempfile::TempDir;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use weir_client::{ApplyOptions, Client, Code, ConnectOptions, IngestOptions, Script, Start};

use crate::support::{COUNTS, Finished, ROOT, Server, assert_status, finish, run, weir};

const ROLES: [&str; 3] = ["read", "write", "admin"];
const SERVE: [&str; 3] = ["serve", "--listen", "127.0.0.1:0"];

fn token(role: &str) -> String {
    format!("{role}-0123456789abcdef")
}

fn guarded(folder: &TempDir, arguments: &[&str]) -> Server {
    let mut serve = weir(folder.path(), &[&SERVE, arguments].concat());
    serve.env("WEIR_TOKENS", ROLES.map(|role| format!("{role}:{}", token(role))).join(","));
    Server::of(serve)
}

async fn client(server: &Server, token: &str) -> Client {
    Client::connect_with(&server.url, ConnectOptions::default().token(token)).await.unwrap()
}

/// Writes `NAME.pem` and `NAME.key`, and returns the certificate.
fn make_certificate(folder: &TempDir, name: &str) -> String {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    fs::write(folder.path().join(format!("{name}.pem")), made.cert.pem()).unwrap();
    fs::write(folder.path().join(format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
    made.cert.pem()
}

#[tokio::test]
async fn each_role_may_do_its_own_work_and_that_of_the_lower() {
    let folder = TempDir::new().unwrap();
    let server = guarded(&folder, &[]);
    client(&server, &token("admin")).await.execute(COUNTS).await.unwrap();
    let statements = [
        (0, "SHOW QUERIES; SELECT * FROM q; SELECT * FROM dropped.e; EXPLAIN q; SHOW CREATE q; SHOW CHECKPOINTS"),
        (1, "SELECT 1; INSERT INTO e VALUES (1, 1)"),
        (1, "ADVANCE STREAM e TO TIMESTAMP '1970-01-01'"),
        (2, "INSERT INTO e VALUES (2, 1); CREATE VIEW w AS SELECT 1"),
        (2, "CREATE OR REPLACE QUERY q AS SELECT v FROM e"),
        (2, "DROP QUERY q; CREATE QUERY q AS SELECT v FROM e"),
    ];
    for (rank, role) in ROLES.into_iter().enumerate() {
        let client = client(&server, &token(role)).await;
        let check = |needed: usize, outcome: weir_client::Result<()>| match rank >= needed {
            true => outcome.unwrap(),
            false => assert_status(outcome, Code::PermissionDenied, &format!("the role {}", ROLES[needed])),
        };
        for (needed, sql) in statements {
            check(needed, client.execute(sql).await.map(drop));
        }
        check(0, client.queries().await.and(client.subscribe("q", Start::Earliest).await).map(drop));
        check(1, client.ingest("e", IngestOptions::default(), stream::empty()).await.map(drop));
        check(2, client.apply("CREATE VIEW applied AS SELECT 1", ApplyOptions::default()).await.map(drop));
        check(2, client.private().await.map(drop));
        let mut savepoint = weir(folder.path(), &["savepoint", role, "--server", &server.url]);
        let saved = finish(savepoint.env("WEIR_TOKEN", token(role)).spawn().unwrap(), "");
        if rank == 2 {
            saved.says(0, "wrote a savepoint")
        } else {
            saved.says(1, "the role admin")
        };
        // A script that is refused does nothing.
        assert_eq!(client.stream("e").await.unwrap().accepted, [0, 1, 3][rank]);
    }
    assert_status(
        client(&server, &token("read")).await.execute("FINISH STREAM e").await,
        Code::PermissionDenied,
        "write",
    );
}

#[tokio::test]
async fn every_call_needs_a_known_token() {
    let folder = TempDir::new().unwrap();
    let server = guarded(&folder, &["--in-memory"]);
    let admin = token("admin");
    for wrong in ["", &admin[..admin.len() - 1], &format!("{admin}0"), &admin.to_uppercase()] {
        assert_status(client(&server, wrong).await.streams().await, Code::Unauthenticated, "token");
    }
    server.run(folder.path(), &["sql", "SHOW STREAMS"]).says(1, "WEIR_TOKEN");
    let channel = tonic::transport::Channel::from_shared(server.url.clone()).unwrap().connect().await.unwrap();
    assert_eq!(
        HealthClient::new(channel).check(HealthCheckRequest::default()).await.unwrap_err().code(),
        Code::Unauthenticated
    );
}

#[test]
fn a_server_does_not_start_open_by_mistake() {
    let folder = TempDir::new().unwrap();
    run(folder.path(), &["serve", "--listen", "0.0.0.0:0"]).says(2, "--insecure");
    for (text, error) in
        [("# none\n", "no token"), ("admin:hunter2", "16 or more"), ("hunter2hunter2hunter2", "must begin with")]
    {
        fs::write(folder.path().join("tokens"), text).unwrap();
        let outcome = run(folder.path(), &[&SERVE[..], &["--tokens", "tokens"]].concat()).says(1, error);
        assert!(!outcome.errors.contains("hunter2"));
    }
}

#[test]
fn tls_works_only_with_a_certificate_that_the_client_trusts() {
    let folder = TempDir::new().unwrap();
    make_certificate(&folder, "own");
    make_certificate(&folder, "other");
    fs::write(folder.path().join("token"), token("admin") + "\n").unwrap();
    let server = guarded(&folder, &["--in-memory", "--tls-cert", "own.pem", "--tls-key", "own.key"]);
    let sql = |more: &[&str]| -> Finished {
        server.run(folder.path(), &[&["sql", "SELECT 1 AS n", "--format=csv", "--token-file=token"], more].concat())
    };
    assert!(server.url.starts_with("https://"));
    assert_eq!(sql(&["--tls-ca", "own.pem"]).ok(), "n\n1\n");
    sql(&["--tls-ca", "other.pem", "--wait", "600"]).says(1, "cannot speak TLS");
    sql(&["--server", &server.url.replace("https", "http")]).says(1, "error");
    run(folder.path(), &[&SERVE[..], &["--in-memory", "--tls-cert", "own.pem", "--tls-key", "other.key"]].concat())
        .says(1, "cannot use the TLS certificate");
}

#[tokio::test]
async fn no_error_repeats_a_secret() {
    let server = Server::start(&[]);
    let client = server.client("").await;
    let stream = |options: &str| Script::from(format!("CREATE STREAM e (v INT) WITH ({options})"));
    let scripts = [
        stream("'sasl.password' = 'hunter2'"),
        stream("partitons = 2, API_KEY='it''s hunter2'"),
        stream("password 'hunter2'"),
        stream("secret = hunter2"),
        stream("password = 'hunter2"),
        stream("password = $password").variable("password", "hunter2"),
    ];
    for script in scripts {
        let message = client.execute(script).await.unwrap_err().to_string();
        assert!(!message.contains("hunter"), "{message}");
    }
}

#[test]
fn no_name_becomes_a_path() {
    let mut run = weir(ROOT.as_ref(), &["run", "-", "--out", "/dev/null/none"]);
    finish(run.spawn().unwrap(), "CREATE STREAM e (v INT); CREATE QUERY `../q` AS SELECT v FROM e")
        .says(1, "a name has");
}

#[tokio::test]
async fn a_private_client_cannot_apply_to_the_shared_namespace() {
    let server = Server::start(&[]);
    let shared = server.client("").await;
    let outcome = shared.private().await.unwrap().apply(COUNTS, ApplyOptions::default()).await;
    assert_status(outcome, Code::FailedPrecondition, "private namespace");
    assert!(shared.streams().await.unwrap().is_empty());
}

#[cfg(unix)]
mod reloading {
    use std::{
        io::{BufRead, BufReader},
        net::TcpStream,
    };

    use weir_client::Error;

    use super::*;
    use crate::{
        site::until,
        support::{receive, signal, unused_address},
    };

    /// Sends SIGHUP, and waits until the server has logged `message`, which it must not have logged before.
    async fn reload(server: &Server, message: &str) {
        assert!(!server.has_logged(message));
        server.signal("HUP");
        until(async || server.has_logged(message)).await;
    }

    #[tokio::test]
    async fn new_calls_need_the_new_tokens_and_a_bad_file_changes_nothing() {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("tokens");
        fs::write(&path, format!("admin:{}", token("old"))).unwrap();
        let server = guarded(&folder, &["--in-memory", "--tokens", "tokens"]);
        let old = client(&server, &token("old")).await;
        let new = client(&server, &token("new")).await;
        old.execute(COUNTS).await.unwrap();
        let mut results = old.subscribe("q", Start::Earliest).await.unwrap();

        fs::write(&path, "admin:hunter2").unwrap();
        reload(&server, "16 or more").await;
        assert!(!server.has_logged("hunter2"));
        fs::remove_file(&path).unwrap();
        reload(&server, "No such file").await;
        old.streams().await.unwrap();
        assert_status(new.streams().await, Code::Unauthenticated, "token");

        fs::write(&path, format!("admin:{}", token("new"))).unwrap();
        reload(&server, "reloaded the tokens").await;
        assert_status(old.streams().await, Code::Unauthenticated, "token");
        new.execute("INSERT INTO e VALUES (1, 1); FINISH STREAM e").await.unwrap();
        assert_eq!(receive(&mut results, usize::MAX).await, ["0 1"]);
    }

    #[tokio::test]
    async fn new_connections_get_the_new_certificate_and_a_bad_one_changes_nothing() {
        let folder = TempDir::new().unwrap();
        let old = make_certificate(&folder, "own");
        let server = guarded(&folder, &["--in-memory", "--tls-cert", "own.pem", "--tls-key", "own.key"]);
        let connect = async |trusted: &str| {
            let options = ConnectOptions::default().token(token("read")).certificate_authority(trusted);
            Client::connect_with(&server.url, options).await
        };
        let early = connect(&old).await.unwrap();

        let new = make_certificate(&folder, "next");
        let install = |from: &str, to: &str| fs::rename(folder.path().join(from), folder.path().join(to)).unwrap();
        install("next.pem", "own.pem");
        reload(&server, "cannot reload the TLS certificate").await;
        connect(&old).await.unwrap().streams().await.unwrap();

        install("next.key", "own.key");
        reload(&server, "reloaded the TLS certificate").await;
        connect(&new).await.unwrap().streams().await.unwrap();
        assert!(matches!(connect(&old).await, Err(Error::Tls(_))));
        early.streams().await.unwrap();
    }

    #[tokio::test]
    async fn a_server_that_is_starting_and_has_nothing_to_reload_lives_on() {
        let address = unused_address();
        // The server binds its port, and then cannot finish starting until its script has ended.
        let mut server = weir(ROOT.as_ref(), &["serve", "-", "--in-memory", "--listen", &address]).spawn().unwrap();
        until(async || TcpStream::connect(&address).is_ok()).await;
        signal(&server, "HUP");
        drop(server.stdin.take());
        let mut log = BufReader::new(server.stderr.take().unwrap()).lines().map(Result::unwrap);
        let is_awaited = |line: &String| line.contains("nothing to reload") || line.contains("listening on");
        let awaited = log.by_ref().filter(is_awaited).take(2).count();
        signal(&server, "TERM");
        let status = server.wait().unwrap();
        assert!(awaited == 2 && status.success(), "{status}");
    }
}
