//! The data folder: restarts, kills, disks that fail and files that are damaged.

mod damage;
mod definitions;
#[cfg(target_os = "linux")]
mod disk_faults;
mod kills;
mod memory_limit;
mod restarts;
mod retention;
mod sql_files;
pub(crate) mod stored_folder;

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::site::{NEVER, OFTEN, Site, until};

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}
