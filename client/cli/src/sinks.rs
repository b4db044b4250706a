//! The sinks of a command's own script. They write to real topics and files, so the command names them.

use weir_client::{Client, Script};

use crate::{Result, say, system_table};

/// The `--no-sinks` option.
#[derive(clap::Args)]
pub(crate) struct NoSinks {
    /// Leave out the sinks of the SQL, so that nothing is written to their topics and files
    #[arg(long)]
    no_sinks: bool,
}

impl NoSinks {
    /// Returns `script`, with its later sinks turned off if the option is set.
    pub(crate) fn apply(&self, script: Script) -> Script {
        if self.no_sinks { turned_off(script) } else { script }
    }
}

/// Returns `script` with a statement that turns off the sinks of all the SQL after it.
pub(crate) fn turned_off(script: Script) -> Script {
    // A server that is too old refuses the statement, and its error then points at this name.
    script.source("--no-sinks", "SET sinks = 'off'")
}

/// A row of `system.sinks`.
pub(crate) struct Sink {
    pub(crate) name: String,
    pub(crate) query: String,
    pub(crate) connector: String,
    /// A phrase such as `the file out.csv`.
    pub(crate) destination: String,
    pub(crate) paused: bool,
    pub(crate) delivered: u64,
    pub(crate) undelivered: u64,
}

impl Sink {
    /// Lists the sinks, or returns `None` if the server is too old to list them.
    pub(crate) async fn list(client: &Client) -> Result<Option<Vec<Self>>> {
        let select = "SELECT `name`, `query`, `connector`, `destination`, `state`, `delivered`, `undelivered` \
                      FROM system.sinks ORDER BY `name`";
        let sink = |[name, query, connector, destination, state, delivered, undelivered]: [String; 7]| Self {
            name,
            query,
            connector,
            destination,
            paused: state == "paused",
            delivered: delivered.parse().unwrap_or(0),
            undelivered: undelivered.parse().unwrap_or(0),
        };
        Ok(system_table::read::<7>(client, select).await?.map(|rows| rows.into_iter().map(sink).collect()))
    }

    /// Says on standard error where the sink writes.
    pub(crate) fn announce(&self) {
        say(format_args!("the results of {} go to {}; --no-sinks turns that off", self.query, self.destination));
    }
}
