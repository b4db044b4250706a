//! The query packs, which are in the binary, and `weir init`.

use std::{fs, path::PathBuf};

use include_dir::{Dir, File, include_dir};
use weir_cli::{Failure, Result, count, say};
use weir_client::Script;

static PACKS: Dir = include_dir!("$CARGO_MANIFEST_DIR/queries");

/// Returns a script of the pack's SQL files, in name order.
pub(crate) fn script(pack: &str) -> Script {
    let Some(folder) = PACKS.get_dir(pack) else { return Script::default() };
    let mut files: Vec<&File> =
        folder.files().filter(|file| file.path().extension().is_some_and(|end| end == "sql")).collect();
    files.sort_by_key(|file| file.path());
    let add = |script: Script, file: &&File| {
        script.source(file.path().display().to_string(), String::from_utf8_lossy(file.contents()))
    };
    files.iter().fold(Script::default(), add)
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  weir init
  weir test queries/disks/disks.slt")]
pub(crate) struct Init {
    /// Where the folder queries goes
    #[arg(default_value = ".", value_name = "DIR")]
    folder: PathBuf,
}

impl Init {
    pub(crate) fn execute(self) -> Result {
        let folder = self.folder.join("queries");
        let files: Vec<_> = files(&PACKS).into_iter().map(|file| (folder.join(file.path()), file.contents())).collect();
        if let Some((path, _)) = files.iter().find(|(path, ours)| fs::read(path).is_ok_and(|theirs| theirs != *ours)) {
            return Err(Failure::file(path, "it has been changed, so nothing was written; name another folder"));
        }
        for (path, contents) in &files {
            let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, contents));
            written.map_err(|error| Failure::file(path, error))?;
        }
        say(format_args!(
            "Wrote {} to {}. Each pack has a README.",
            count(files.len() as u64, "file"),
            folder.display()
        ));
        Ok(())
    }
}

fn files(folder: &'static Dir) -> Vec<&'static File<'static>> {
    folder.files().chain(folder.dirs().flat_map(files)).collect()
}
