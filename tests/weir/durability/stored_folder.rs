//! A data folder of each format version, as `tests/stored` has it, must open and go on to the right results.

use std::{
    fs::{self, File},
    io,
    path::Path,
    time::Duration,
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};

use super::{NEVER, OFTEN, Site, files_in};
use crate::support::{ROOT, Server, finish};

pub(crate) const VERSION_1: &str = "tests/stored/1";
pub(crate) const VERSION_2: &str = "tests/stored/2";
/// A folder whose definitions would have other types or other state under a later SQL version.
const SQL_VERSION_1: &str = "tests/stored/sql_1";

/// Changes of version 1's definitions that alter no result. The query is rebuilt from the migrated log.
pub(crate) const SAME_RESULTS: &str = "
    ALTER STREAM e SET (retention = '1000 days');
    ALTER QUERY top AS SELECT window_end, v FROM tens WHERE v IS NULL OR v < 1000 ORDER BY v DESC LIMIT 2";

pub(crate) fn run_step(server: &Server, stored: &str, step: &str) -> String {
    server.run(&Path::new(ROOT).join(stored), &["sql", "--format", "csv", "-f", &format!("{step}.sql")]).ok()
}

/// Compares the rows, the types and the counts with `STORED.results`, which has those of an undisturbed run of the
/// release that wrote the folder.
pub(crate) fn assert_results(server: &Server, stored: &str) {
    let lines = results(server);
    let expected = fs::read_to_string(format!("{ROOT}/{stored}.results")).unwrap();
    for (line, expected) in lines.iter().zip(expected.lines()) {
        assert_eq!(line, expected);
    }
    assert_eq!(lines.len(), expected.lines().count());
}

fn results(server: &Server) -> Vec<String> {
    let query = |sql: &str| server.run(ROOT.as_ref(), &["sql", "--format", "csv", sql]).ok();
    let mut lines = Vec::new();
    for name in query("SHOW QUERIES").lines().skip(1).map(|line| line.split(',').next().unwrap()) {
        let rows = server.run(ROOT.as_ref(), &["subscribe", name, "--from", "0", "--format", "csv"]).ok();
        lines.extend((rows + &query(&format!("DESCRIBE {name}"))).lines().map(|line| format!("{name}: {line}")));
    }
    for sql in ["SHOW STREAMS", "SHOW QUERIES", "SELECT kind, data FROM dropped.tumbling"] {
        lines.extend(query(sql).lines().map(String::from));
    }
    lines.sort();
    lines
}

fn unpack(stored: &str) -> Site {
    let site = Site::new();
    let stored = Path::new(ROOT).join(stored).join("data");
    for file in files_in(&stored) {
        let copy = site.path("data").join(file.strip_prefix(&stored).unwrap().with_extension(""));
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        io::copy(&mut GzDecoder::new(File::open(&file).unwrap()), &mut File::create(copy).unwrap()).unwrap();
    }
    site
}

#[test]
fn each_version_opens_and_goes_on() {
    for version in [VERSION_1, VERSION_2] {
        let site = unpack(version);
        let server = site.start(&NEVER);
        run_step(&server, version, "4_finish");
        assert_results(&server, version);
    }
}

/// A savepoint has the files of a data folder.
#[test]
fn version_1_is_restored_as_a_savepoint() {
    let (savepoint, site) = (unpack(VERSION_1), Site::new());
    let server = site.start(&["--restore", savepoint.path("data").to_str().unwrap()]);
    run_step(&server, VERSION_1, "4_finish");
    assert_results(&server, VERSION_1);
}

#[test]
fn version_1_migrates_through_kills_and_can_then_be_altered() {
    let site = unpack(VERSION_1);
    for millis in [20, 40, 80, 160, 320, 640] {
        let mut starting = site.serve(&OFTEN).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(millis));
        starting.kill().and_then(|()| starting.wait()).unwrap();
    }
    let server = site.start(&NEVER);
    server.run(ROOT.as_ref(), &["sql", SAME_RESULTS]).ok();
    drop(server);
    let server = site.start(&NEVER);
    run_step(&server, VERSION_1, "4_finish");
    assert_results(&server, VERSION_1);
}

#[test]
fn a_row_of_version_1_is_quoted_with_its_own_columns() {
    let site = unpack(VERSION_1);
    let server = site.start(&NEVER);
    let sql = "ALTER STREAM e ADD COLUMN more INT;
               CREATE QUERY failing WITH (start = 'earliest') AS SELECT k::INT FROM e WHERE v = -9;
               SELECT data FROM dropped.failing";
    let quoted = server.run(ROOT.as_ref(), &["sql", "--format", "csv", sql]).ok();
    assert!(quoted.contains(r#"""k"":""a"",""v"":-9,"#), "{quoted}");
}

#[test]
fn definitions_keep_their_sql_version_and_their_script_changes_nothing() {
    let site = unpack(SQL_VERSION_1);
    let server = site.start(&NEVER);
    let script = fs::read_to_string(format!("{ROOT}/{SQL_VERSION_1}/1_define.sql")).unwrap();
    for script in [script.replace("CREATE ", "CREATE OR REPLACE "), script] {
        let said = finish(server.command(ROOT.as_ref(), &["sql", "-f", "-"]), &script);
        assert_eq!((said.status, said.errors.matches("unchanged").count()), (0, 7), "{said:#?}");
    }

    // A new query has the present version, and the view that it reads keeps its own.
    let new = "CREATE QUERY new AS SELECT taxed, quarter * 1.25 AS exact FROM priced";
    server.run(ROOT.as_ref(), &["sql", new]).ok();
    drop(server);
    let server = site.start(&NEVER);
    let types = server.run(ROOT.as_ref(), &["sql", "--format", "csv", "DESCRIBE new; DROP QUERY new"]).ok();
    assert!(types.contains("taxed,DOUBLE") && types.contains("exact,\"DECIMAL(18, 8)\""), "{types}");

    run_step(&server, SQL_VERSION_1, "3_finish");
    assert_results(&server, SQL_VERSION_1);
}

#[test]
#[ignore = "run once for each new format version, whose folder is then never written again"]
fn write_the_folder() {
    let site = Site::new();
    let stored = Path::new(ROOT).join(VERSION_2).join("data");
    assert!(!stored.exists());
    let undisturbed = Server::start(&[]);
    for step in ["1_define", "2_change", "3_log", "4_finish"] {
        run_step(&undisturbed, VERSION_2, step);
    }
    fs::write(format!("{ROOT}/{VERSION_2}.results"), results(&undisturbed).join("\n") + "\n").unwrap();

    let server = site.start(&NEVER);
    // The folder has a full checkpoint, an incremental one, and a log after them.
    for step in ["1_define", "2_change"] {
        run_step(&server, VERSION_2, step);
        server.run(site.folder.path(), &["savepoint", step]).ok();
    }
    run_step(&server, VERSION_2, "3_log");
    drop(server);
    fs::remove_file(site.path("data/reserve")).unwrap();
    for file in files_in(&site.path("data")) {
        let copy = stored.join(file.strip_prefix(site.path("data")).unwrap().with_added_extension("gz"));
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        let mut packed = GzEncoder::new(File::create(copy).unwrap(), Compression::best());
        io::copy(&mut File::open(file).unwrap(), &mut packed).and_then(|_| packed.finish()).unwrap();
    }
}
