//! `weir sql` as a shell.

use std::path::PathBuf;

use rustyline::{DefaultEditor, error::ReadlineError};
use weir_client::{Client, Script};
use weir_formats::Style;

use crate::{
    Failure, Result, say,
    session::{Session, split},
    sql::show,
};

const HELP: &str = "\
Statements end with a semicolon, and may span lines.
  CREATE [OR REPLACE] STREAM | VIEW | QUERY …    DROP STREAM | VIEW | QUERY name;
  SHOW STREAMS | QUERIES | CHECKPOINTS | NODES | TASKS;
  SHOW CREATE name;  DESCRIBE name;  EXPLAIN name;
  INSERT INTO stream VALUES (…);                 SELECT … FROM query;
  ADVANCE STREAM stream TO TIMESTAMP '…';        FINISH STREAM stream;
  SELECT * FROM system.selects;                  CANCEL id;
  SET VARIABLE name = literal;                   SOURCE 'file or folder';
Ctrl-C drops what you are typing. Ctrl-D or quit leaves.";

/// A statement with one of these words stays out of the history.
const SECRET_WORDS: [&str; 8] = ["password", "passwd", "secret", "token", "jaas", "credential", "api_key", "key.pem"];

/// Returns whether `sql` has an option whose name suggests a secret, or sets a variable, which may go into one.
fn may_hold_secret(sql: &str) -> bool {
    let sql = sql.to_lowercase();
    let has_word = |word| sql.split(|character: char| !character.is_alphanumeric()).any(|part| part == word);
    has_word("variable") || (sql.contains(['=', '\'']) && SECRET_WORDS.iter().any(|word| sql.contains(word)))
}

pub(crate) async fn open(client: Client, style: Style) -> Result {
    let failed = |error: ReadlineError| Failure::Error(format!("cannot read from the terminal: {error}"));
    let mut editor = DefaultEditor::new().map_err(failed)?;
    let history = std::env::home_dir().map(|home| home.join(".weir_history"));
    // The shell works without its history, so failures to read or write that file are ignored.
    if let Some(path) = &history {
        let _ = editor.load_history(path);
    }
    say("Weir SQL. Type help for help.");

    let mut session = Session::new(client, PathBuf::new(), Script::default());
    let mut typed = String::new();
    loop {
        match tokio::task::block_in_place(|| editor.readline(if typed.is_empty() { "weir> " } else { "  ... " })) {
            Ok(line) => typed += &line,
            Err(ReadlineError::Interrupted) => typed.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(failed(error)),
        }
        match (typed.trim().trim_end_matches(';').to_lowercase().as_str(), split(&typed)) {
            ("quit" | "exit" | "\\q", _) => return Ok(()),
            ("help" | "\\?", _) => say(HELP),
            (_, (_, unfinished)) if !unfinished.is_empty() => {
                typed.push('\n');
                continue;
            }
            (_, (statements, _)) if statements.is_empty() => {}
            _ => {
                if !may_hold_secret(&typed) {
                    let _ = editor.add_history_entry(&typed);
                    if let Some(path) = &history {
                        let _ = editor.append_history(path);
                    }
                }
                let outcome = tokio::select! {
                    outcome = session.execute(&typed) => outcome,
                    _ = tokio::signal::ctrl_c() => Err(Failure::Error("interrupted; the server may still carry it out".into())),
                };
                match outcome {
                    Ok(outcomes) => show(outcomes, style)?,
                    Err(failure) => _ = failure.report(),
                }
            }
        }
        typed.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_that_may_hold_a_secret_are_told_from_others() {
        assert!(may_hold_secret("CREATE STREAM k (x INT) WITH ('properties.SASL.Password' = 'word');"));
        assert!(may_hold_secret("CREATE STREAM k (x INT) WITH ('properties.sasl.password': 'word');"));
        assert!(may_hold_secret("set variable pw = 'word';"));
        assert!(!may_hold_secret("SELECT token FROM q;"));
        assert!(!may_hold_secret("SELECT variables FROM q WHERE n = 1;"));
    }
}
