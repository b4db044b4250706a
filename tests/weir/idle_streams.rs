//! The two options that bring in the clock, end to end. Their rules are tested beside their code, with a clock that
//! is moved by hand.

use weir_client::Start;

use crate::support::{COUNTS, receive, send_csv, service};

#[tokio::test]
async fn a_quiet_stream_closes_its_window() {
    let client = service(&COUNTS.replace("'s')", "'s', idle_timeout = '20 milliseconds')"), |_| {}).await;
    send_csv(&client, 0, "9.9,1\n").await;
    assert_eq!(receive(&mut client.subscribe("q", Start::Earliest).await.unwrap(), 1).await, ["0 1"]);
}

#[tokio::test]
async fn an_empty_partition_holds_windows_back_unless_it_may_be_idle() {
    let waiting = service(&COUNTS.replace("'s')", "'s', partitions = 2)"), |_| {}).await;
    send_csv(&waiting, 0, "1,1\n25,1\n").await;
    assert_eq!(waiting.query("q").await.unwrap().detail, "waits for a first row in partition 1 of e");
    send_csv(&waiting, 1, "5,1\n").await;
    assert_eq!(
        waiting.query("q").await.unwrap().detail,
        "waits for a row in partition 1 of e at 1970-01-01 00:00:10 or later"
    );

    let going_on =
        service(&COUNTS.replace("'s')", "'s', partitions = 2, partition_idle_timeout = '20 ms')"), |_| {}).await;
    send_csv(&going_on, 0, "1,1\n25,1\n").await;
    assert_eq!(receive(&mut going_on.subscribe("q", Start::Earliest).await.unwrap(), 1).await, ["0 1"]);
    send_csv(&going_on, 1, "5,1\n21,1\n").await;
    assert_eq!(going_on.query("q").await.unwrap().late, 1);
}
