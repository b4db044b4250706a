//! A server that is killed and comes back.

use std::{fs, path::PathBuf, time::Duration};

use tempfile::TempDir;
use weir_client::Client;

use crate::support::{Server, weir};

/// A folder with a server's data in `data`. The server always comes back on the same port.
pub(crate) struct Site {
    pub(crate) folder: TempDir,
    pub(crate) address: String,
}

impl Site {
    pub(crate) fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), address: crate::support::unused_address() }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn serve(&self, arguments: &[&str]) -> std::process::Command {
        weir(self.folder.path(), &[&["serve", "--data-dir", "data", "--listen", &self.address], arguments].concat())
    }

    pub(crate) fn start(&self, arguments: &[&str]) -> Server {
        Server::of(self.serve(arguments))
    }

    /// SQL is not sent again over a connection that turns out to be broken, so `client` finds that out first.
    pub(crate) async fn start_for(&self, client: &Client, arguments: &[&str]) -> Server {
        let server = self.start(arguments);
        client.streams().await.unwrap();
        server
    }

    /// The files of the `id`th definition, oldest first.
    pub(crate) fn segments(&self, id: u64) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.path("data/logs").join(id.to_string())).unwrap();
        let mut files: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }
}

pub(crate) const OFTEN: [&str; 2] = ["--checkpoint-interval", "20ms"];
pub(crate) const NEVER: [&str; 2] = ["--checkpoint-interval", "1day"];

/// Polls until `is_done`, for work that the server does in the background.
pub(crate) async fn until(mut is_done: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !is_done().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), wait).await.expect("it never happened");
}
