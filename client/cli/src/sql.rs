//! `weir sql`.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use weir_client::Outcome;
use weir_formats::Style;

use crate::{
    BRIEF_WAIT, Failure, Result, Server, Variables, execute, load_scripts,
    output::{Format, Text, print},
    say, shell,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir sql -f queries/disks --var first_vault=1010
  weir sql 'SHOW QUERIES'
  weir sql 'SELECT * FROM temperature_1d WHERE vault_id = 1005' --format csv
  weir sql")]
pub struct Sql {
    /// Statements to run; without them or -f, a shell opens
    statement: Option<String>,
    /// Files of SQL, or folders whose .sql files apply in name order; - is standard input
    #[arg(short, long, value_name = "SQL", num_args = 1.., conflicts_with = "statement")]
    file: Vec<PathBuf>,
    /// The format of rows
    #[arg(long, default_value = "table")]
    format: Format,
    #[command(flatten)]
    text: Text,
    #[command(flatten)]
    variables: Variables,
    #[command(flatten)]
    server: Server,
}

impl Sql {
    pub(crate) async fn execute(self) -> Result {
        let script = self.variables.script();
        let style = self.format.style(self.text, None);
        let script = match self.statement.as_deref() {
            Some(statement) if statement != "-" => script.source("", statement),
            None if !self.file.is_empty() => load_scripts(script, &self.file)?,
            None if io::stdin().is_terminal() && self.variables.is_empty() => {
                return shell::open(self.server.connect(BRIEF_WAIT).await?, style).await;
            }
            None if io::stdin().is_terminal() => {
                return Err(Failure::Usage("--var needs a statement or -f; in the shell, use SET VARIABLE".into()));
            }
            _ => load_scripts(script, &["-".into()])?,
        };
        show(execute(&self.server.connect(BRIEF_WAIT).await?, script, "".as_ref()).await?, style)
    }
}

pub(crate) fn show(outcomes: Vec<Outcome>, style: Style) -> Result {
    for outcome in outcomes {
        match outcome {
            Outcome::Message(message) => say(message),
            Outcome::Rows(rows) => print(&rows, style)?,
            // `Outcome` is non-exhaustive.
            _ => {}
        }
    }
    Ok(())
}
