//! The modules of the server and of the engine are layers: each may import only those below it.

use std::{collections::HashMap, fs, path::Path};

use regex::Regex;

use crate::support::ROOT;

/// The top layer comes first. The modules of one layer may import each other.
const SERVER: &[&[&str]] = &[
    &["transport"],
    &["service"],
    &["backend"],
    &["connector"],
    &["runtime"],
    &["log"],
    &["storage"],
    &["base"],
    &["error"],
];
const ENGINE: &[&[&str]] = &[
    &["catalog"],
    &["plan"],
    &["sql"],
    &["cutover"],
    &["distributed"],
    &["pipeline"],
    &["operator"],
    &["aggregate"],
    &["state"],
    &["batch"],
    &["session", "function"],
    &["time"],
    &["arrival"],
    &["rows"],
    &["parallel"],
    &["cpu_clock"],
    &["floats", "interrupt"],
    &["error"],
    &["types"],
];

/// Returns the path and the text of each Rust file in `folder`. The paths begin below the folder.
fn sources(folder: &Path) -> Vec<(String, String)> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            files.extend(sources(&entry.path()).into_iter().map(|(path, text)| (format!("{name}/{path}"), text)));
        } else if name.ends_with(".rs") {
            files.push((name, fs::read_to_string(entry.path()).unwrap()));
        }
    }
    files
}

/// Returns the first name of each path in a use tree, such as `a` and `c` for `{a::{b, d}, c}`.
fn heads(tree: &str) -> Vec<String> {
    let name = |text: &str| text.trim_start().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect();
    let mut names: Vec<String> = vec![name(tree.strip_prefix('{').unwrap_or(tree))];
    let mut depth = 0;
    for (index, character) in tree.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        if depth == 0 {
            break;
        } else if depth == 1 && character == ',' {
            names.push(name(&tree[index + 1..]));
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// Returns the names that `text` uses after `prefix`, outside its comments.
fn used_after(prefix: &str, text: &str) -> Vec<String> {
    let code = Regex::new(r"(?m)^\s*//.*").unwrap().replace_all(text, "");
    Regex::new(&format!(r"\b{prefix}"))
        .unwrap()
        .find_iter(&code)
        .flat_map(|found| heads(&code[found.end()..]))
        .collect()
}

fn upward_imports(files: &[(String, String)], layers: &[&[&str]]) -> Vec<String> {
    let layer_of = |module: &str| layers.iter().position(|layer| layer.contains(&module));
    // A name that lib.rs re-exports counts as the module that defines it.
    let (_, root) = files.iter().find(|(path, _)| path == "lib.rs").unwrap();
    let mut modules = HashMap::new();
    for &module in layers.iter().copied().flatten() {
        modules.insert(module.to_owned(), module);
        for export in Regex::new(&format!(r"pub use {module}::([^;]*);")).unwrap().captures_iter(root) {
            modules
                .extend(export[1].split(|c: char| !c.is_alphanumeric() && c != '_').map(|name| (name.into(), module)));
        }
    }
    let mut found = Vec::new();
    for (path, text) in files.iter().filter(|(path, _)| path != "lib.rs") {
        let segments: Vec<&str> = path.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect();
        let own = layer_of(segments[0]).unwrap_or_else(|| panic!("{path} is in no layer"));
        // Inside a file's tests, `super` is the file itself.
        let before_tests = text.split("mod tests {").next().unwrap();
        for name in [used_after("crate::", text), used_after(&"super::".repeat(segments.len()), before_tests)].concat()
        {
            let module = modules.get(&name).unwrap_or_else(|| panic!("{path} uses {name}, which is in no layer"));
            if layer_of(module).unwrap() < own {
                found.push(format!("{path} uses {module}"));
            }
        }
    }
    found
}

#[test]
fn no_import_goes_up() {
    for (folder, layers) in [("server/src", SERVER), ("engine/src", ENGINE)] {
        assert_eq!(upward_imports(&sources(&Path::new(ROOT).join(folder)), layers), [""; 0], "in {folder}");
    }
}

#[test]
fn the_two_backends_know_nothing_of_each_other() {
    for (own, other) in [("local", "cluster"), ("cluster", "local")] {
        let mention = Regex::new(&format!(r"\b{other}::")).unwrap();
        for (path, text) in sources(&Path::new(ROOT).join("server/src/backend").join(own)) {
            assert!(!mention.is_match(&text), "{own}/{path} uses {other}");
        }
    }
}

#[test]
fn every_way_to_import_upwards_is_found() {
    let files = [
        ("lib.rs", "pub use high::{Exported, inner as renamed};"),
        ("high/mod.rs", "use crate::low::Fine;"),
        ("low/mod.rs", "use super::high;\n/// A link to [`crate::high`] is no import."),
        ("low/group.rs", "use crate::{low::{a, b}, high::c};"),
        ("low/export.rs", "use crate::renamed;"),
        ("low/path.rs", "fn f() { super::super::high::g() }"),
    ];
    let found = upward_imports(&files.map(|(path, text)| (path.into(), text.into())), &[&["high"], &["low"]]);
    assert_eq!(found, ["mod", "group", "export", "path"].map(|file| format!("low/{file}.rs uses high")));
}
