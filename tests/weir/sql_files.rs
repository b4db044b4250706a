//! The sqllogictest files of the project and of its packs, and the SQL in the manual.

use std::{
    fs,
    path::{Path, PathBuf},
};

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
