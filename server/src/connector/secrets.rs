//! Reading the value of `SECRET 'name'`. It is read for each connection, and kept nowhere else.

use std::{
    env,
    fs::File,
    io::{ErrorKind, Read},
};

use weir_engine::Setting;

use crate::{
    error::{Error, Result},
    runtime::Environment,
};

const MAX_SECRET_BYTES: u64 = 1 << 20;

/// Returns the value of `setting` as it is now.
pub(super) fn resolve(setting: &Setting, environment: &Environment) -> Result<String> {
    let name = match setting {
        Setting::Text(text) => return Ok(text.clone()),
        Setting::Secret(name) => name,
    };
    let unreadable = |why: &dyn std::fmt::Display| Error::BadRequest(format!("cannot read the secret {name}: {why}"));
    let variable = format!("WEIR_SECRET_{}", name.to_uppercase().replace(['-', '.'], "_"));
    let mut text = String::new();
    match environment.secrets_folder.as_ref().map(|folder| File::open(folder.join(name))) {
        Some(Ok(file)) => {
            _ = file.take(MAX_SECRET_BYTES + 1).read_to_string(&mut text).map_err(|it| unreadable(&it))?
        }
        Some(Err(error)) if error.kind() != ErrorKind::NotFound => return Err(unreadable(&error)),
        _ => {
            let missing = format!("give the server a file of that name in --secrets-dir, or the variable {variable}");
            text = env::var(&variable).map_err(|_| unreadable(&missing))?;
        }
    }
    // Editors end a file with a line end, and some begin it with a byte order mark.
    let line = text.strip_suffix('\n').map_or(text.as_str(), |line| line.strip_suffix('\r').unwrap_or(line));
    match line.trim_start_matches('\u{feff}') {
        "" => Err(unreadable(&"it is empty")),
        _ if text.len() as u64 > MAX_SECRET_BYTES => Err(unreadable(&"it is larger than 1 MiB")),
        value => Ok(value.into()),
    }
}
