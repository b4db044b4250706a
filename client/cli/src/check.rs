//! `weir check`: SQL is parsed and planned by a service in this process, and nothing runs.

use std::{collections::HashSet, path::PathBuf};

use weir_client::{ApplyOptions, Client};

use crate::{Result, Variables, apply::apply, count, load_scripts, say};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir check queries/disks
  weir check streams.sql alerts.sql --var threshold=5")]
pub struct Check {
    /// Files of SQL, or folders whose .sql files are read in name order; - is standard input
    #[arg(required = true)]
    sql: Vec<PathBuf>,
    #[command(flatten)]
    variables: Variables,
}

impl Check {
    pub(crate) async fn execute(self, local: Client) -> Result {
        let script = load_scripts(self.variables.script(), &self.sql)?;
        let plan = apply(&local, script, ApplyOptions::default().check(true)).await?;
        // A script may change one definition several times.
        let definitions: HashSet<_> = plan.steps.iter().map(|step| (&step.kind, step.name.to_lowercase())).collect();
        let definitions = count(definitions.len() as u64, "definition");
        say(format_args!("checked {definitions}: no errors, {}", count(plan.warnings.len() as u64, "warning")));
        Ok(())
    }
}
