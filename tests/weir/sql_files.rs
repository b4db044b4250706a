//! The sqllogictest files of the project and of its packs, and the SQL in the manual.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType};
use weir_cli::{Failure, execute, load_scripts};
use weir_client::{Client, Outcome, Script};

use crate::support::{ROOT, Server, finish, run};

fn files(folder: &Path, extension: &str) -> Vec<String> {
    let paths: Vec<PathBuf> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    let inside = |path: &PathBuf| match path.extension() {
        _ if path.is_dir() => files(path, extension),
        Some(found) if found == extension => vec![path.display().to_string()],
        _ => Vec::new(),
    };
    paths.iter().flat_map(inside).collect()
}

pub(crate) fn slt_files() -> Vec<String> {
    ["tests/sql", "queries"].map(|folder| files(&Path::new(ROOT).join(folder), "slt")).concat()
}

/// Runs the records of one file as `weir test` does, on clients that take turns.
pub(crate) struct Clients {
    clients: Vec<Client>,
    folder: PathBuf,
    prelude: Script,
    errors: Arc<Mutex<Vec<String>>>,
}

impl Clients {
    pub(crate) fn new(clients: Vec<Client>, file: &Path) -> Self {
        Self { clients, folder: file.parent().unwrap().into(), prelude: Script::default(), errors: Arc::default() }
    }

    pub(crate) fn keeping_errors(self, errors: Arc<Mutex<Vec<String>>>) -> Self {
        Self { errors, ..self }
    }
}

#[tonic::async_trait]
impl AsyncDB for Clients {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Failure> {
        let script = match sql.strip_prefix("SOURCE ") {
            Some(path) => load_scripts(self.prelude.clone(), &[self.folder.join(path.trim_matches('\''))])?,
            None => self.prelude.clone().source("", sql),
        };
        self.clients.rotate_left(1);
        let outcome = execute(&self.clients[0], script, &self.folder).await;
        let last = outcome.inspect_err(|error| self.errors.lock().push(error.to_string()))?.pop();
        if sql.starts_with("SET ") {
            self.prelude = self.prelude.clone().source("", sql);
        }
        let Some(Outcome::Rows(rows)) = last else { return Ok(DBOutput::StatementComplete(0)) };
        let shown = |cell: Option<String>| {
            cell.map_or("NULL".into(), |text| if text.is_empty() { "(empty)".into() } else { text })
        };
        let cells = weir_formats::cells(&rows)?.into_iter().map(|row| row.into_iter().map(shown).collect());
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; rows.num_columns()], rows: cells.collect() })
    }

    async fn shutdown(&mut self) {}
}

fn test_all(options: &[&str]) {
    let files = slt_files();
    let arguments: Vec<&str> =
        ["test"].into_iter().chain(options.iter().copied()).chain(files.iter().map(String::as_str)).collect();
    assert_eq!(run(ROOT.as_ref(), &arguments).ok().matches("ok  ").count(), files.len());
}

#[test]
fn every_file_passes() {
    test_all(&[]);
}

#[test]
fn every_file_passes_row_by_row() {
    test_all(&["--batch-rows", "1"]);
}

#[test]
fn every_file_passes_when_all_state_is_spilled() {
    test_all(&["--memory-limit", "1B", "--workers", "3"]);
    test_all(&["--memory-limit", "1B", "--batch-rows", "1"]);
}

#[test]
fn the_sql_of_each_page_runs_from_top_to_bottom() {
    let mut blocks_run = 0;
    for page in files(&Path::new(ROOT).join("docs"), "md").into_iter().chain([format!("{ROOT}/README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let blocks: Vec<&str> = text.split("```sql\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
        if !blocks.is_empty() {
            let server = Server::start(&[]);
            let outcome = finish(server.command(ROOT.as_ref(), &["sql", "-f", "-"]), &blocks.join(";\n"));
            assert_eq!(outcome.status, 0, "{page}: {}", outcome.errors);
            blocks_run += blocks.len();
        }
    }
    assert!(blocks_run > 0);
}
