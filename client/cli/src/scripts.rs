//! SQL from files and folders.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use weir_client::{Client, Error, Outcome, Script};

use crate::{Failure, Result, is_stdin, pair, say};

/// The `--var` option.
#[derive(clap::Args)]
pub struct Variables {
    /// Override SET VARIABLE with an SQL literal, such as first_vault=1010 or "city='Oslo'"
    #[arg(long = "var", value_name = "NAME=LITERAL", value_parser = pair)]
    variables: Vec<(String, String)>,
}

impl Variables {
    /// Returns a script that has these variables, and no SQL yet.
    pub fn script(&self) -> Script {
        self.variables.iter().fold(Script::default(), |script, (name, literal)| script.variable(name, literal))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.variables.is_empty()
    }
}

/// Adds each of `paths` to `script`: a file, the `.sql` files of a folder in name order, or `-` for standard input.
pub fn load_scripts(mut script: Script, paths: &[PathBuf]) -> Result<Script> {
    for path in paths {
        if is_stdin(path) {
            script = script.source("", io::read_to_string(io::stdin())?);
            continue;
        }
        for file in sql_files(path)? {
            let sql = fs::read_to_string(&file).map_err(|error| Failure::file(&file, error))?;
            script = script.source(file.display().to_string(), sql);
        }
    }
    Ok(script)
}

/// Runs `script` as [`execute_with_warnings`] does, and writes the warnings to standard error.
pub async fn execute(client: &Client, script: Script, folder: &Path) -> Result<Vec<Outcome>> {
    let (outcomes, warnings) = execute_with_warnings(client, script, folder).await?;
    for warning in warnings {
        say(format_args!("warning: {warning}"));
    }
    Ok(outcomes)
}

/// Runs `script`, with the files of its static tables. Their paths are relative to `folder`.
pub async fn execute_with_warnings(
    client: &Client,
    script: Script,
    folder: &Path,
) -> Result<(Vec<Outcome>, Vec<String>)> {
    with_files(script, folder, |script: Script| client.execute_with_warnings(script)).await
}

/// Makes `call` with `script`. If the server needs the files of static tables, makes it again with those in `folder`.
pub(crate) async fn with_files<T, F: Future<Output = weir_client::Result<T>>>(
    mut script: Script,
    folder: &Path,
    call: impl Fn(Script) -> F,
) -> Result<T> {
    let missing = match call(script.clone()).await {
        // The server must not be able to fetch a local file that the user's SQL does not name.
        Err(Error::MissingFiles(paths)) if paths.iter().all(|path| script.has_string(path)) => paths,
        outcome => return Ok(outcome?),
    };
    for path in missing {
        let file = folder.join(&path);
        script = script.file(path, fs::read(&file).map_err(|error| Failure::file(&file, error))?);
    }
    Ok(call(script).await?)
}

fn sql_files(path: &Path) -> Result<Vec<PathBuf>> {
    let is_data = |extension: &std::ffi::OsStr| {
        ["csv", "tsv", "json", "jsonl", "parquet", "arrow", "gz", "zst", "zip"].iter().any(|known| extension == *known)
    };
    if path.extension().is_some_and(is_data) {
        return Err(Failure::Usage(format!(
            "{} is data, not SQL; each file of rows needs an --input STREAM=FILE of its own",
            path.display()
        )));
    } else if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(|error| Failure::file(path, error))?;
    let is_hidden = |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    files.retain(|file| {
        file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("sql")) && !is_hidden(file)
    });
    files.sort();
    if files.is_empty() { Err(Failure::file(path, "the folder has no .sql file")) } else { Ok(files) }
}
