//! `weir apply`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use serde_json::{Value, json};
use weir_client::{ApplyOptions, ApplyStep, Client, Error, Plan, Script};
use weir_formats::printable;

use crate::{BRIEF_WAIT, Failure, Result, Server, Variables, count, load_scripts, say, scripts::with_files};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  weir apply queries/disks --dry-run
  weir apply queries/disks --prune --format json

The exit status is 3 if a dry run finds changes, and 4 if a step loses data and needs --force.")]
pub struct Apply {
    /// Files of CREATE statements, or folders whose .sql files are read in name order; - is standard input
    #[arg(required = true)]
    sql: Vec<PathBuf>,
    /// Print the steps, and take none
    #[arg(long)]
    dry_run: bool,
    /// Drop the definitions that the files do not have
    #[arg(long)]
    prune: bool,
    /// Take the steps even if some lose data
    #[arg(long)]
    force: bool,
    /// The format of the steps
    #[arg(long, default_value = "text")]
    format: PlanFormat,
    #[command(flatten)]
    variables: Variables,
    #[command(flatten)]
    server: Server,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PlanFormat {
    /// The steps that change something, for people
    Text,
    /// One object, with every step
    Json,
}

impl Apply {
    pub(crate) async fn execute(self) -> Result {
        let script = load_scripts(self.variables.script(), &self.sql)?;
        let client = self.server.connect(BRIEF_WAIT).await?;
        let options = ApplyOptions::default().dry_run(self.dry_run).prune(self.prune).force(self.force);
        let plan = apply(&client, script, options).await?;
        let output = match self.format {
            PlanFormat::Text => as_text(&plan),
            PlanFormat::Json => format!("{:#}\n", as_json(&plan)),
        };
        // The exit status must tell the outcome even if nobody reads the plan.
        if let Err(error) = io::stdout().write_all(output.as_bytes())
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            say(format_args!("warning: cannot print the plan: {error}"));
        }
        self.conclude(&plan)
    }

    /// Says what became of `plan`, and chooses the exit status.
    fn conclude(&self, plan: &Plan) -> Result {
        let changes = count(plan.changes().count() as u64, "change");
        if plan.changes().next().is_none() {
            say("nothing to change");
        } else if plan.applied {
            say(format_args!("applied {changes}"));
        } else if plan.loses_data() {
            let outcome = if self.dry_run { "this was a dry run" } else { "nothing was applied" };
            return Err(Failure::NeedsForce(format!("{outcome}; the plan loses data, and so needs --force")));
        } else if self.dry_run {
            return Err(Failure::Changes(format!("this was a dry run; the plan has {changes}")));
        } else {
            return Err(Failure::Error("the server did not apply the plan".into()));
        }
        Ok(())
    }
}

/// Applies `script` with the files of its static tables, and writes the warnings to standard error. A plan that needs
/// force is returned too, as not applied.
pub(crate) async fn apply(client: &Client, script: Script, options: ApplyOptions) -> Result<Plan> {
    let options = &options;
    let call = |script: Script| async move {
        match client.apply(script, options.clone()).await {
            Err(Error::NeedsForce(plan)) => Ok(plan),
            outcome => outcome,
        }
    };
    let plan = with_files(script, "".as_ref(), call).await?;
    for warning in &plan.warnings {
        say(format_args!("warning: {warning}"));
    }
    Ok(plan)
}

fn as_text(plan: &Plan) -> String {
    let mut lines = Vec::new();
    for ApplyStep { action, kind, name, changes, keeps, rebuilds, loses, .. } in plan.changes() {
        lines.push(format!("{action} {kind} {name}"));
        for (label, items) in [("changes", changes), ("keeps", keeps), ("rebuilds", rebuilds), ("LOSES", loses)] {
            for (index, line) in items.iter().flat_map(|item| item.lines()).enumerate() {
                lines.push(format!("  {:8}  {line}", if index == 0 { label } else { "" }));
            }
        }
    }
    let unchanged = plan.steps.len() - plan.changes().count();
    if unchanged > 0 {
        lines.push(format!("{} unchanged", count(unchanged as u64, "definition")));
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}

fn as_json(plan: &Plan) -> Value {
    let step = |step: &ApplyStep| {
        json!({
            "action": step.action, "kind": step.kind, "name": step.name,
            "changes": step.changes, "keeps": step.keeps, "rebuilds": step.rebuilds, "loses": step.loses,
        })
    };
    let steps: Vec<Value> = plan.steps.iter().map(step).collect();
    json!({"applied": plan.applied, "steps": steps, "warnings": plan.warnings})
}
