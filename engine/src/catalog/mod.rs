//! The active definitions, and what a script does to them.

mod connector;
mod definition;
mod dropped;
mod options;
mod script;
mod stream;
mod system;
mod types;

use std::{fmt, sync::Arc};

use arrow::array::RecordBatch;
pub use connector::{ConnectorOptions, Connectors, Direction};
pub use definition::{Body, Definition, Query, Unplannable, View};
pub use dropped::{DROPPED_PREFIX, dropped_columns};
pub use options::{MAX_PARTITIONS, QueryOptions, Retention, StreamOptions, must_be, parse_duration, parse_size};
pub use stream::{Rejection, Stream};
pub use system::{RunningSelect, running_selects};

pub use crate::plan::{Select, SelectMemory, SelectReservation, SelectSource};
use crate::{
    Deployment, DistributedPlan, Error, ErrorKind, Result, Script, SqlVersion, Time,
    pipeline::Plan,
    plan::Relation,
    sql::{self, Statement, Variables},
};

/// The bound on a script, with its variables. A token takes some hundred bytes while it is planned.
const MAX_SCRIPT_MIB: usize = 1;
const MAX_DEFINITIONS: usize = 2000;

/// Streams, views and queries, which share one set of names. Each comes after all that it uses.
#[derive(Clone)]
pub struct Catalog {
    definitions: Vec<Arc<Definition>>,
    connectors: &'static dyn Connectors,
    /// Decides which plan EXPLAIN shows.
    deployment: Deployment,
}

impl Default for Catalog {
    fn default() -> Self {
        Self::new(&connector::NoConnectors, Deployment::SingleServer)
    }
}

/// A CREATE or a DROP as it is stored, with all that is needed to plan it again.
#[derive(Clone)]
pub struct StoredStatement {
    /// The statement, with the values of its variables.
    pub sql: String,
    /// The rules under which the statement was first planned.
    pub sql_version: SqlVersion,
    /// The rows of the static table that the statement creates, if it does.
    pub table_rows: Option<RecordBatch>,
}

/// Returns the admitted rows of the file of a static table, which is declared like a stream, or says why it cannot.
pub type Loader<'a> = dyn FnMut(&Stream) -> Result<RecordBatch, String> + 'a;

/// One statement, checked and planned. Names are spelled as in their definitions.
pub enum Command {
    /// A change of definitions, which has been checked in full.
    Change(Change),
    /// Any other statement, which can still fail when it runs.
    Action(Action),
}

/// What a CREATE or a DROP does. `Display` shows the message for the user.
#[derive(Clone)]
pub enum Change {
    /// Start this definition.
    Create(Arc<Definition>),
    /// Start this definition in place of the one with its name.
    Replace(Arc<Definition>),
    /// Stop this definition.
    Drop(Arc<Definition>),
    /// Do nothing, for this reason.
    Nothing(String),
}

/// What any other statement does.
pub enum Action {
    /// Return these rows, which the catalog alone could make.
    Answer(RecordBatch),
    /// List the streams with their progress.
    ShowStreams,
    /// List the queries with their progress.
    ShowQueries,
    /// List the latest checkpoints.
    ShowCheckpoints,
    /// List a cluster's nodes.
    ShowNodes,
    /// List a cluster's tasks.
    ShowTasks,
    /// Run a plain SELECT.
    Select(Select),
    /// Append the rows of a SELECT, whose columns are named as in the stream.
    Insert(String, Select),
    /// Raise a stream's watermark.
    Advance(String, Time),
    /// End a stream.
    Finish(String),
    /// End the running SELECT with this id.
    Cancel(u64),
}

impl Change {
    /// Returns the definition that the change starts.
    pub fn made(&self) -> Option<&Arc<Definition>> {
        if let Self::Create(definition) | Self::Replace(definition) = self { Some(definition) } else { None }
    }

    /// Returns a statement that makes the change, and that does nothing if the change has been made.
    pub fn statement(&self) -> Option<StoredStatement> {
        match self {
            Self::Create(definition) | Self::Replace(definition) => Some(StoredStatement {
                sql: definition.sql.clone(),
                sql_version: definition.sql_version,
                table_rows: if let Body::Table(rows) = &definition.body { Some(rows.clone()) } else { None },
            }),
            Self::Drop(definition) => Some(StoredStatement {
                sql: format!("DROP {} IF EXISTS `{}`", definition.kind(), definition.name()),
                sql_version: SqlVersion::CURRENT,
                table_rows: None,
            }),
            Self::Nothing(_) => None,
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
    /// Returns an empty catalog, whose statements can name these `connectors`.
    pub fn new(connectors: &'static dyn Connectors, deployment: Deployment) -> Self {
        Self { definitions: Vec::new(), connectors, deployment }
    }

    /// Makes a change that was planned against this catalog.
    pub fn apply(&mut self, change: &Change) {
        if let Change::Replace(definition) | Change::Drop(definition) = change {
            self.definitions.retain(|old| old.name().to_lowercase() != definition.name().to_lowercase());
        }
        self.definitions.extend(change.made().cloned());
    }

    /// Returns whether both catalogs have the very same definitions, so that a plan made for one holds for the other.
    pub fn is_same(&self, other: &Self) -> bool {
        self.definitions.iter().map(Arc::as_ptr).eq(other.definitions.iter().map(Arc::as_ptr))
    }

    /// Returns the catalog after `scripts`, and their commands. Nothing has changed until the caller carries them out.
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
        let mut planner = script::Planner::new(self.clone());
        let mut variables = Variables::new(variables)?;
        for &script in scripts {
            planner.add_script(script, SqlVersion::CURRENT, &mut variables, load)?;
        }
        variables.check_overrides()?;
        planner.finish()
    }

    /// Plans stored statements, and returns the change that each makes.
    pub fn plan_stored(&self, statements: &[StoredStatement]) -> Result<Vec<Change>> {
        let mut planner = script::Planner::new(self.clone());
        let mut variables = Variables::new(&[])?;
        for StoredStatement { sql, sql_version, table_rows } in statements {
            let mut load = |_: &Stream| table_rows.clone().ok_or("the rows of a static table are missing".into());
            planner.add_script(Script { name: "", sql }, *sql_version, &mut variables, &mut load)?;
        }
        let (_, commands) = planner.finish()?;
        let change = |command| match command {
            Command::Change(change) => Ok(change),
            Command::Action(_) => Err(Error::invalid("a stored statement is neither CREATE nor DROP")),
        };
        commands.into_iter().map(change).collect()
    }

    /// Plans one stored CREATE. If that fails, as when a function is missing, the result is a [`Body::Unplannable`].
    pub fn restore(&self, statement: &StoredStatement) -> Result<Arc<Definition>> {
        let error = match self.plan_stored(std::slice::from_ref(statement)) {
            Ok(changes) => {
                let made = changes.first().and_then(Change::made).cloned();
                return made.ok_or_else(|| Error::internal("a stored definition defines nothing"));
            }
            Err(error) => error,
        };
        let mut unplannable = None;
        let script = Script { name: "", sql: &statement.sql };
        sql::for_each_statement(script, statement.sql_version, &mut Variables::new(&[])?, |parsed, text| {
            if let Statement::Create(create) = parsed {
                unplannable = Some(Definition::unplannable(create, text, statement, error.message()));
            }
            Ok(())
        })?;
        unplannable.map(Arc::new).ok_or(error)
    }

    /// Returns the definition of `name`, in any letter case.
    pub fn get(&self, name: &str) -> Result<&Arc<Definition>> {
        let found = self.definitions.iter().find(|definition| definition.name().to_lowercase() == name.to_lowercase());
        found.ok_or_else(|| Relation::not_found(name, self.definitions.iter().map(|definition| &definition.relation)))
    }

    fn explain(&self, plan: &Plan) -> Vec<String> {
        match self.deployment {
            Deployment::SingleServer => plan.explain(),
            Deployment::Cluster => DistributedPlan::new(plan, Deployment::Cluster).explain(),
        }
    }

    fn relations(&self) -> Vec<Arc<Relation>> {
        self.definitions.iter().map(|definition| Arc::clone(&definition.relation)).collect()
    }

    /// Returns the names of what uses `name` directly.
    fn users(&self, name: &str) -> Vec<String> {
        let users = self.definitions.iter().filter(|definition| definition.uses.iter().any(|used| used == name));
        users.map(|definition| definition.name().into()).collect()
    }

    fn remove(&mut self, name: &str) {
        self.definitions.retain(|definition| definition.name() != name);
    }
}
