//! `weir savepoint`.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Component, Path, PathBuf},
};

use futures::TryStreamExt;
use indicatif::HumanBytes;
use weir_client::Error;

use crate::{BRIEF_WAIT, Failure, Result, Server, output::sync_parent, say};

#[derive(clap::Args)]
#[command(after_help = "Example:
  weir savepoint monday
  weir serve --restore monday --data-dir elsewhere")]
pub struct Savepoint {
    /// The folder to write, on this machine; it must not exist
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    server: Server,
}

impl Savepoint {
    pub(crate) async fn execute(self) -> Result {
        let client = self.server.connect(BRIEF_WAIT).await?;
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::AlreadyExists => Failure::file(&self.folder, "it exists already; name a new folder"),
            _ => Failure::file(&self.folder, error),
        };
        let is_new = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
        let new_folders: Vec<&Path> = self.folder.ancestors().take_while(is_new).collect();
        self.folder
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| create_private(&self.folder))
            .and_then(|()| new_folders.into_iter().try_for_each(sync_parent))
            .map_err(failed)?;
        let receive = async {
            let mut chunks = client.savepoint().await?;
            let mut files = Files { folder: &self.folder, current: None, bytes: 0 };
            while let Some(chunk) = chunks.try_next().await.map_err(Error::from)? {
                tokio::task::block_in_place(|| files.write(&chunk.path, &chunk.data)).map_err(failed)?;
            }
            files.finish().map_err(failed)?;
            Ok::<_, Failure>(files.bytes)
        };
        // A kill skips this cleanup, but --restore refuses a savepoint that lacks its last file.
        let bytes = receive.await.inspect_err(|_| _ = fs::remove_dir_all(&self.folder))?;
        say(format_args!("wrote a savepoint of {} to {}", HumanBytes(bytes), self.folder.display()));
        Ok(())
    }
}

struct Files<'a> {
    folder: &'a Path,
    current: Option<(PathBuf, File)>,
    bytes: u64,
}

impl Files<'_> {
    fn write(&mut self, name: &str, data: &[u8]) -> io::Result<()> {
        if !Path::new(name).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(io::Error::other(format!("the server sent a file for outside it: {name}")));
        }
        let path = self.folder.join(name);
        if self.current.as_ref().is_none_or(|(current, _)| *current != path) {
            self.finish()?;
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            self.current = Some((path.clone(), File::create(path)?));
        }
        self.bytes += data.len() as u64;
        if let Some((_, file)) = &mut self.current {
            file.write_all(data)?;
        }
        Ok(())
    }

    /// Syncs the current file, and the folders that lead to it.
    fn finish(&mut self) -> io::Result<()> {
        let Some((path, file)) = self.current.take() else { return Ok(()) };
        file.sync_all()?;
        path.ancestors().take_while(|name| name.starts_with(self.folder)).try_for_each(sync_parent)
    }
}

/// Creates a folder that only its owner can read, because definitions can contain passwords.
fn create_private(folder: &std::path::Path) -> std::io::Result<()> {
    let mut private = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut private, 0o700);
    private.create(folder)
}
