//! SQL that comes piece by piece, as in the shell and in tests.
//!
//! The server forgets variables after each script and reads no files, so a session sends its `SET`s again with each
//! piece, and carries out `SOURCE 'path'` itself.

use std::path::PathBuf;

use weir_client::{Client, Outcome, Script};

use crate::{Result, execute, load_scripts};

pub(crate) struct Session {
    client: Client,
    /// The folder that the paths of `SOURCE` and of static tables are relative to.
    folder: PathBuf,
    /// The script that each piece is appended to. It collects the session's `SET` statements.
    prelude: Script,
}

impl Session {
    pub(crate) fn new(client: Client, folder: PathBuf, prelude: Script) -> Self {
        Self { client, folder, prelude }
    }

    pub(crate) async fn execute(&mut self, sql: &str) -> Result<Vec<Outcome>> {
        let (mut statements, rest) = split(sql);
        statements.extend(Some(rest).filter(|rest| !rest.is_empty()));
        if let [statement] = statements.as_slice()
            && let Some(path) = after_word(statement, "source")
        {
            let path = self.folder.join(path.trim().trim_matches('\''));
            return execute(&self.client, load_scripts(self.prelude.clone(), &[path])?, &self.folder).await;
        }
        let outcomes = execute(&self.client, self.prelude.clone().source("", sql), &self.folder).await?;
        for set in statements.iter().filter(|statement| after_word(statement, "set").is_some()) {
            self.prelude = std::mem::take(&mut self.prelude).source("", set);
        }
        Ok(outcomes)
    }
}

fn after_word<'a>(statement: &'a str, word: &str) -> Option<&'a str> {
    let (first, rest) = statement.split_once(char::is_whitespace)?;
    first.eq_ignore_ascii_case(word).then_some(rest)
}

/// Returns the statements of `sql` that end in a semicolon, and the text after the last one, all without comments.
pub(crate) fn split(sql: &str) -> (Vec<String>, String) {
    let mut statements = Vec::new();
    let mut current = String::new();
    let mut rest = sql;
    while let Some(first) = rest.chars().next() {
        let until = |end: &str, from: usize| rest[from..].find(end).map(|at| from + at + end.len());
        let (length, is_comment) = match first {
            '-' if rest.starts_with("--") => (until("\n", 2).unwrap_or(rest.len()), true),
            '/' if rest.starts_with("/*") => until("*/", 2).map_or((rest.len(), false), |length| (length, true)),
            '\'' | '"' | '`' => (until(&rest[..1], 1).unwrap_or(rest.len()), false),
            _ => (first.len_utf8(), false),
        };
        match &rest[..length] {
            ";" => statements.push(std::mem::take(&mut current).trim().into()),
            text => current.push_str(if is_comment { " " } else { text }),
        }
        rest = &rest[length..];
    }
    (statements, current.trim().into())
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn a_semicolon_ends_a_statement_only_outside_quotes_and_comments() {
        assert_eq!(
            split("SELECT ';', \"a;\" -- b;\n/* c; */; SET x"),
            (vec!["SELECT ';', \"a;\"".into()], "SET x".into())
        );
        assert_eq!(split("SELECT 'it''s;"), (vec![], "SELECT 'it''s;".into()));
        assert_eq!(split("SHOW QUERIES; -- done"), (vec!["SHOW QUERIES".into()], String::new()));
    }
}
