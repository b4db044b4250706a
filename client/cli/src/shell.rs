//! `weir sql` as a shell.

use std::path::PathBuf;

use rustyline::{DefaultEditor, error::ReadlineError};
use weir_client::{Client, Script};
use weir_formats::Style;

use crate::{
    Failure, Result,
    history::may_hold_secret,
    say,
    session::{Session, split},
    sql::show,
};

const HELP: &str = "\
Statements end with a semicolon, and may span lines.
  CREATE [OR REPLACE] STREAM | VIEW | QUERY …    DROP STREAM | VIEW | QUERY | SINK name;
  CREATE SINK name FROM query WITH (…);          PAUSE | RESUME STREAM | QUERY | SINK name;
  ALTER STREAM | QUERY | SINK name SET (…);      ALTER QUERY | VIEW name AS SELECT …;
  SHOW STREAMS | QUERIES | CHECKPOINTS | NODES | TASKS;
  SHOW CREATE name;  DESCRIBE name;  EXPLAIN name;
  INSERT INTO stream VALUES (…);                 SELECT … FROM query;
  ADVANCE STREAM stream TO TIMESTAMP '…';        FINISH STREAM stream;
  SELECT * FROM system.selects;                  CANCEL id;
  SELECT * FROM system.objects;                  SELECT * FROM system.sinks;
  SET VARIABLE name = literal;                   SOURCE 'file or folder';
Ctrl-C drops what you are typing. Ctrl-D or quit leaves.";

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
