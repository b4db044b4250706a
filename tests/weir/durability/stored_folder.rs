//! A data folder of each format version, as `tests/stored` has it, must open and go on to the right results.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};

use super::{NEVER, Site, files_in};
use crate::support::{ROOT, Server};

pub(crate) const VERSION_1: &str = "tests/stored/1";

pub(crate) fn sql(server: &Server, step: &str) -> String {
    server.run(&Path::new(ROOT).join(VERSION_1), &["sql", "--format", "csv", "-f", &format!("{step}.sql")]).ok()
}

pub(crate) fn results(server: &Server) -> Vec<String> {
    let query = |sql: &str| server.run(ROOT.as_ref(), &["sql", "--format", "csv", sql]).ok();
    let names: Vec<String> =
        query("SHOW QUERIES").lines().skip(1).map(|line| line.split(',').next().unwrap().into()).collect();
    let mut lines = Vec::new();
    for name in &names {
        let rows = server.run(ROOT.as_ref(), &["subscribe", name, "--from", "0", "--format", "csv"]).ok();
        assert!(rows.lines().count() > 1, "{name} has results");
        lines.extend(rows.lines().map(|line| format!("{name}: {line}")));
    }
    lines.extend([query("SHOW STREAMS"), query("SHOW QUERIES"), query("SELECT kind, data FROM dropped.tumbling")]);
    lines.sort();
    lines
}

#[test]
fn version_1_opens_and_goes_on() {
    let (site, stored) = (Site::new(), Path::new(ROOT).join(VERSION_1).join("data"));
    for file in files_in(&stored) {
        let copy = site.path("data").join(file.strip_prefix(&stored).unwrap().with_extension(""));
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        io::copy(&mut GzDecoder::new(File::open(&file).unwrap()), &mut File::create(copy).unwrap()).unwrap();
    }
    let (restored, undisturbed) = (site.start(&NEVER), Server::start(&[]));
    ["1_define", "2_change", "3_log"].into_iter().for_each(|step| _ = sql(&undisturbed, step));
    for server in [&restored, &undisturbed] {
        sql(server, "4_finish");
    }
    assert_eq!(results(&restored), results(&undisturbed));
}

#[test]
#[ignore = "run once for each new format version, whose folder is then never written again"]
fn write_the_folder() {
    let (site, stored) = (Site::new(), Path::new(ROOT).join(VERSION_1).join("data"));
    assert!(!stored.exists());
    let server = site.start(&NEVER);
    // It has a full checkpoint, an incremental one, and a log after them.
    for step in ["1_define", "2_change"] {
        sql(&server, step);
        server.run(site.folder.path(), &["savepoint", step]).ok();
    }
    sql(&server, "3_log");
    drop(server);
    for file in files_in(&site.path("data")) {
        let copy = stored.join(file.strip_prefix(site.path("data")).unwrap().with_added_extension("gz"));
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        let mut packed = GzEncoder::new(File::create(copy).unwrap(), Compression::best());
        io::copy(&mut File::open(file).unwrap(), &mut packed).and_then(|_| packed.finish()).unwrap();
    }
}
