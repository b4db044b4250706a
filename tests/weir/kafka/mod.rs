//! Against real Apache Kafka. Start a broker with `scripts/kafka 19092`, and run these with
//! `WEIR_TEST_KAFKA=127.0.0.1:19092 cargo test --workspace --test weir -- --ignored kafka::`.

mod broker;
mod cluster;
mod end_to_end;
mod rotation;
mod sink;
mod source;

use weir_client::Client;

use crate::{
    site::until,
    support::{message, select},
};

/// Waits until `sql` returns these rows.
async fn until_rows(client: &Client, sql: &str, rows: &[&str]) {
    let mut shown = Vec::new();
    until(async || {
        let found = select(client, sql).await;
        if found != std::mem::replace(&mut shown, found.clone()) {
            eprintln!("{sql}: {found:?}");
        }
        found == rows
    })
    .await;
}

/// Waits until a row of `sql` has `part` in it.
async fn until_shown(client: &Client, sql: &str, part: &str) {
    eprintln!("waiting for {part:?}, from {:?}", select(client, sql).await);
    until(async || select(client, sql).await.iter().any(|row| row.contains(part))).await;
}
