//! `weir dump`.

use std::io::{self, Write};

use crate::{BRIEF_WAIT, Failure, Result, Server, say, system_table};

/// The server shows this in place of a literal password.
const REDACTED: &str = "'***'";

#[derive(clap::Args)]
#[command(after_help = "Example:
  weir dump > pipeline.sql
  weir apply pipeline.sql --dry-run")]
pub struct Dump {
    #[command(flatten)]
    server: Server,
}

impl Dump {
    pub(crate) async fn execute(self) -> Result {
        let client = self.server.connect(BRIEF_WAIT).await?;
        let select = "SELECT `kind`, `name`, `paused`, `sql`, `detail` FROM system.objects ORDER BY `position`";
        let too_old = || Failure::Error("the server is too old to list its definitions; upgrade it".into());
        let mut statements = Vec::new();
        for [kind, name, paused, sql, detail] in system_table::read::<5>(&client, select).await?.ok_or_else(too_old)? {
            if sql.contains(REDACTED) {
                say(format_args!(
                    "warning: the {kind} {name} has {REDACTED} in place of a password, so this script cannot create \
                     or change it; write SECRET 'name' there"
                ));
            }
            if paused == "true" {
                say(format_args!("warning: the {kind} {name} is paused, which this script does not record"));
            }
            if !detail.is_empty() {
                say(format_args!(
                    "warning: the {kind} {name} {detail}, so this script would not create it as it is; name its \
                     columns in place of *"
                ));
            }
            statements.push(format!("{};\n", sql.trim()));
        }
        Ok(io::stdout().write_all(statements.join("\n").as_bytes())?)
    }
}
