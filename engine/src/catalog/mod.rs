//! The definitions in force, and what a script does to them.

mod connector;
mod definition;
mod dropped;
mod options;
mod script;
mod stream;
mod types;

use std::{fmt, sync::Arc};

use arrow::array::RecordBatch;
pub use connector::{KafkaSource, KafkaStart, MessageFormat, Metadata, SinkOptions, SinkPlace, Topic};
pub use definition::{Body, Definition, Query, View};
pub use dropped::{DROPPED_PREFIX, dropped_columns};
pub use options::{MAX_PARTITIONS, QueryOptions, Retention, StreamOptions, parse_duration, parse_size};
pub use stream::{Rejection, Stream};

pub use crate::plan::Select;
use crate::{
    Deployment, DistributedPlan, Error, ErrorKind, Result, Script, SqlVersion, Time, pipeline::Plan, plan::Relation,
    sql::Variables,
};

/// With its variables. A token takes some hundred bytes while it is planned.
const MAX_SCRIPT_MIB: usize = 1;
const MAX_DEFINITIONS: usize = 2000;

/// Streams, views and queries, which share one set of names. Each comes after all that it uses.
#[derive(Clone, Default)]
pub struct Catalog {
    definitions: Vec<Arc<Definition>>,
    is_of_cluster: bool,
}

/// Gives the admitted rows of the file of a static table, which is declared like a stream, or says why it cannot.
pub type Loader<'a> = dyn FnMut(&Stream) -> Result<RecordBatch, String> + 'a;

/// One statement, checked and planned. Names are spelled as in their definitions.
pub enum Command {
    /// It cannot fail.
    Change(Change),
    /// It can.
    Action(Action),
}

/// What a CREATE or a DROP does. It shows as what to tell the user afterwards.
#[derive(Clone)]
pub enum Change {
    /// Start this.
    Create(Arc<Definition>),
    /// Start this in the place of what has its name.
    Replace(Arc<Definition>),
    /// Stop this.
    Drop(Arc<Definition>),
    /// Nothing, for this reason.
    Nothing(String),
}

/// What any other statement does.
pub enum Action {
    /// Give these rows, which the catalog alone could make.
    Answer(RecordBatch),
    /// List the streams with their progress.
    ShowStreams,
    /// List the queries with their progress.
    ShowQueries,
    /// List the latest checkpoints.
    ShowCheckpoints,
    /// List a cluster's nodes.
    ShowNodes,
    /// List its tasks.
    ShowTasks,
    /// Run a plain SELECT.
    Select(Select),
    /// Append the rows of a SELECT, whose columns are named as in the stream.
    Insert(String, Select),
    /// Raise a stream's watermark.
    Advance(String, Time),
    /// End a stream.
    Finish(String),
}

impl Change {
    /// What it starts.
    pub fn made(&self) -> Option<&Arc<Definition>> {
        if let Self::Create(definition) | Self::Replace(definition) = self { Some(definition) } else { None }
    }

    /// SQL that makes it, and that does nothing if it has been made.
    pub fn statement(&self) -> Option<String> {
        match self {
            Self::Drop(definition) => Some(format!("DROP {} IF EXISTS `{}`", definition.kind(), definition.name())),
            _ => self.made().map(|definition| definition.sql.clone()),
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Create(definition) => write!(f, "created {}", definition.title()),
            Self::Replace(definition) => write!(f, "replaced {}", definition.title()),
            Self::Drop(definition) => write!(f, "dropped {}", definition.title()),
            Self::Nothing(reason) => f.write_str(reason),
        }
    }
}

impl Catalog {
    /// One whose EXPLAIN shows how a cluster runs a query. Each of `definitions` comes after all that it uses.
    pub fn of_cluster(definitions: Vec<Arc<Definition>>) -> Self {
        Self { definitions, is_of_cluster: true }
    }

    /// The commands of `scripts`, and the catalog after them. Nothing has changed until the caller carries them out.
    /// `variables` are names and SQL literals that override `SET VARIABLE`.
    pub fn plan(
        &self,
        scripts: &[Script],
        variables: &[(&str, &str)],
        load: &mut Loader,
    ) -> Result<(Self, Vec<Command>)> {
        let texts = scripts.iter().map(|script| script.sql).chain(variables.iter().map(|(_, value)| *value));
        if texts.map(str::len).sum::<usize>() > MAX_SCRIPT_MIB << 20 {
            let message =
                format!("a script has {MAX_SCRIPT_MIB} MiB at most; split it, and send rows with `weir ingest`");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        let (mut planner, mut variables) = (script::Planner::new(self.clone()), Variables::new(variables)?);
        for &script in scripts {
            planner.add_script(script, SqlVersion::CURRENT, &mut variables, load)?;
        }
        variables.check_overrides()?;
        planner.finish()
    }

    /// Plans stored statements, each under the SQL version with which it was first planned.
    pub fn plan_stored(&self, statements: &[(&str, SqlVersion)], load: &mut Loader) -> Result<(Self, Vec<Command>)> {
        let (mut planner, mut variables) = (script::Planner::new(self.clone()), Variables::new(&[])?);
        for &(sql, version) in statements {
            planner.add_script(Script { name: "", sql }, version, &mut variables, load)?;
        }
        planner.finish()
    }

    /// The definition of `name`, in any letter case.
    pub fn get(&self, name: &str) -> Result<&Arc<Definition>> {
        let found = self.definitions.iter().find(|definition| definition.name().to_lowercase() == name.to_lowercase());
        found.ok_or_else(|| Relation::not_found(name, self.definitions.iter().map(|definition| &definition.relation)))
    }

    /// The definition that was made last.
    pub fn newest(&self) -> Option<&Arc<Definition>> {
        self.definitions.last()
    }

    fn explain(&self, plan: &Plan) -> Vec<String> {
        if self.is_of_cluster { DistributedPlan::new(plan, Deployment::Cluster).explain() } else { plan.explain() }
    }

    fn relations(&self) -> Vec<Arc<Relation>> {
        self.definitions.iter().map(|definition| Arc::clone(&definition.relation)).collect()
    }

    /// The names of what uses `name` directly.
    fn users(&self, name: &str) -> Vec<String> {
        let users = self.definitions.iter().filter(|definition| definition.uses.iter().any(|used| used == name));
        users.map(|definition| definition.name().into()).collect()
    }

    fn remove(&mut self, name: &str) {
        self.definitions.retain(|definition| definition.name() != name);
    }
}
