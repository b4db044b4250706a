//! `weir demo --serve`: the demo on a server that keeps running, with a temporary data folder.

use std::time::Duration;

use tokio::net::TcpListener;
use weir_cli::{Result, say, stop_signal};
use weir_client::{Client, IngestOptions, Start};
use weir_server::{Access, Config, Service, StorageConfig};

use crate::packs;

const DAY: Duration = Duration::from_secs(2);

pub(super) async fn serve(chunks: impl Iterator<Item = String> + Send + 'static) -> Result {
    // The default port is tried first, so that the other commands need no --server.
    let listener = match TcpListener::bind("127.0.0.1:7878").await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind("127.0.0.1:0").await?,
    };
    let url = format!("http://{}", listener.local_addr()?);
    let folder = tempfile::tempdir()?;
    let stop = stop_signal()?;
    let service = Service::open(Config::default(), StorageConfig::new(folder.path())).await?;
    let client = Client::in_process(service.clone());
    client.execute(packs::script("disks")).await?;
    let serving = weir_server::serve(service.clone(), listener, Access::default())?;
    say(format_args!(
        "The console is at {url}/\nMade-up disks report a day every two seconds. Ctrl-C stops it, and keeps nothing."
    ));

    let options = IngestOptions::default().paced(Duration::from_hours(24).div_duration_f64(DAY), DAY);
    tokio::select! {
        outcome = serving => outcome?,
        Err(failure) = super::produce(&client, options, chunks) => say(format_args!("The readings have stopped: {failure}")),
        Err(error) = follow(&client) => say(format_args!("The subscriber has stopped: {error}")),
        () = stop => {}
    }
    Ok(service.shut_down().await?)
}

/// Latency is measured up to a subscriber, so the console needs one to show it.
async fn follow(client: &Client) -> Result {
    let mut results = client.subscribe("temperature_1d", Start::Earliest).await?;
    while results.next().await?.is_some() {}
    Ok(())
}
