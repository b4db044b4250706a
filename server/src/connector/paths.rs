//! The only way from SQL to a file of the server.

use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};

/// Resolves `path`, which is relative to the `allowed` folder or begins with it. The file need not exist.
pub(super) fn inside(allowed: Option<&Path>, path: &str) -> Result<PathBuf> {
    let refused = |why: &str| Error::BadRequest(format!("cannot use the file {path}: {why}"));
    let allowed = allowed.ok_or_else(|| refused("SQL reaches no file of this server; start it with --allow-dir"))?;
    let outside = || refused("it is outside the folder that SQL may use, which --allow-dir names");
    let folder = allowed.canonicalize().map_err(|error| refused(&format!("the allowed folder: {error}")))?;
    // The path is checked before it is resolved, so that no error reveals what exists outside the folder.
    let joined = folder
        .join(Path::new(path).strip_prefix(allowed).ok().filter(|_| allowed.is_absolute()).unwrap_or(path.as_ref()));
    if !joined.starts_with(&folder) || joined.components().any(|component| component == Component::ParentDir) {
        return Err(outside());
    }
    let real = match (joined.symlink_metadata(), joined.parent().zip(joined.file_name())) {
        (Err(_), Some((parent, name))) => parent.canonicalize().map(|parent| parent.join(name)),
        _ => joined.canonicalize(),
    };
    match real.map_err(|error| refused(&error.to_string()))? {
        real if !real.starts_with(&folder) => Err(outside()),
        real if real.exists() && !real.is_file() => Err(refused("it is not a plain file")),
        real => Ok(real),
    }
}
