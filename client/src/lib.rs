//! The Rust client of Weir.
//!
//! ```no_run
//! use weir_client::{Batch, Client, Event, IngestOptions, Start};
//!
//! # async fn example() -> weir_client::Result<()> {
//! let client = Client::connect("http://127.0.0.1:7878").await?;
//! client
//!     .execute(
//!         "CREATE STREAM clicks (at TIMESTAMP, page TEXT, WATERMARK FOR at AS at);
//!          CREATE QUERY per_minute AS
//!          SELECT window_start, page, count(*) AS clicks
//!          FROM TUMBLE(clicks, at, INTERVAL '1' MINUTE) GROUP BY window_start, page",
//!     )
//!     .await?;
//!
//! let batch = Batch::csv("at,page\n2024-01-01 09:00:05,/home\n2024-01-01 09:01:10,/shop\n");
//! let mut acks = client.ingest("clicks", IngestOptions::default(), futures::stream::iter([batch])).await?;
//! while let Some(ack) = acks.next().await? {
//!     println!("{} rows accepted, {} rejected", ack.accepted, ack.rejected);
//! }
//!
//! let mut results = client.subscribe("per_minute", Start::Earliest).await?;
//! while let Some(event) = results.next().await? {
//!     if let Event::Rows { rows, .. } = event {
//!         println!("{rows:?}");
//!     }
//! }
//! # Ok(())
//! # }
//! ```

mod apply;
mod client;
mod connection;
mod error;
mod ingest;
mod outbox;
mod retry;
mod subscribe;

pub use apply::{ApplyOptions, Plan};
pub use client::{Client, Outcome, Script};
pub use connection::ConnectOptions;
pub use error::{Error, Result};
pub use ingest::{Acks, Batch, IngestOptions};
// For weir-cli only; not stable.
#[doc(hidden)]
pub use subscribe::Position;
pub use subscribe::{Event, Start, Subscription};
pub use tonic::Code;
pub use weir_proto::v1::{ApplyStep, Column, IngestResponse as Ack, QueryInfo, QueryState, RejectedRow, StreamInfo};
