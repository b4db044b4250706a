//! The active definitions, and what a script does to them.

mod amendments;
mod change;
mod connector;
mod definition;
mod differences;
mod dropped;
mod options;
mod query;
mod script;
mod stream;
mod system;
mod types;

use std::{collections::BTreeMap, sync::Arc};

pub use amendments::Amendments;
use arrow::array::RecordBatch;
pub use change::{Alteration, Change, StoredStatement};
pub use connector::{ConnectorOptions, Connectors, Direction, Setting};
pub use definition::{Body, Definition, Sink, Unplannable, View};
pub use dropped::{DROPPED_PREFIX, dropped_columns};
pub use options::{
    MAX_PARTITIONS, QueryOptions, Retention, SinkStart, StreamOptions, must_be, parse_duration, parse_size,
};
pub use query::Query;
pub use stream::{Rejection, Stream};
pub use system::SystemTable;

use self::script::{Mode, Planner};
pub use crate::plan::{Select, SelectMemory, SelectReservation, SelectSource};
use crate::{
    Deployment, DistributedPlan, Error, ErrorKind, OperatorMetrics, Result, Script, SqlVersion, Time, pipeline::Plan,
    plan::Relation, sql::Variables,
};

/// The bound on a script, with its variables. A token takes some hundred bytes while it is planned.
const MAX_SCRIPT_MIB: usize = 1;
const MAX_DEFINITIONS: usize = 2000;

/// Streams, views, queries and sinks, which share one set of names. Each comes after all that it uses.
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

/// Returns the admitted rows of the file of a static table, which is declared like a stream, or says why it cannot.
pub type Loader<'a> = dyn FnMut(&Stream) -> Result<RecordBatch, String> + 'a;

/// One statement, checked and planned. Names are spelled as in their definitions.
pub enum Command {
    /// A change of definitions, which has been checked in full.
    Change(Change),
    /// Any other statement, which can still fail when it runs.
    Action(Action),
}

/// What any other statement does.
pub enum Action {
    /// Return these rows, which the catalog alone could make.
    Answer(RecordBatch),
    /// List the streams with their progress.
    ShowStreams,
    /// List the queries with their progress.
    ShowQueries,
    /// List the sinks with their progress.
    ShowSinks,
    /// Show the plan of this query, with the figures of each operator.
    ExplainAnalyze(Arc<Definition>),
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

/// How [`Catalog::plan_apply`] treats the definitions that exist.
#[derive(Clone, Default)]
pub struct ApplyOptions {
    /// Whether to drop those that the scripts do not have.
    pub prune: bool,
    /// The names of those to replace rather than alter, each with the reason. The planner adds its own.
    pub replaced: BTreeMap<String, String>,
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
        for definition in change.altered() {
            self.swap(definition);
        }
    }

    /// Puts `new` in the place of its earlier form. If it now uses a later definition, it moves to the end, and so does
    /// all that depends on it.
    fn swap(&mut self, new: &Arc<Definition>) {
        let Some(index) = self.definitions.iter().position(|old| old.name() == new.name()) else { return };
        self.definitions[index] = Arc::clone(new);
        if self.definitions[index..].iter().any(|later| new.uses.iter().any(|used| used == later.name())) {
            for moved in [Arc::clone(new)].into_iter().chain(self.dependents(new.name())) {
                self.remove(moved.name());
                self.definitions.push(moved);
            }
        }
    }

    /// Returns all definitions, each after those that it uses.
    pub fn definitions(&self) -> &[Arc<Definition>] {
        &self.definitions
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
        self.plan_scripts(Mode::Execute, scripts, variables, load)?.finish()
    }

    /// Returns the changes that make the catalog's definitions equal to the CREATE statements of `scripts`.
    pub fn plan_apply(
        &self,
        scripts: &[Script],
        variables: &[(&str, &str)],
        options: &mut ApplyOptions,
        load: &mut Loader,
    ) -> Result<Vec<Change>> {
        let mut planner = self.plan_scripts(Mode::Apply(options.replaced.clone()), scripts, variables, load)?;
        if options.prune {
            planner.prune()?;
        }
        if let Mode::Apply(replaced) = &planner.mode {
            options.replaced.clone_from(replaced);
        }
        changes(planner.finish()?.1)
    }

    fn plan_scripts(
        &self,
        mode: Mode,
        scripts: &[Script],
        variables: &[(&str, &str)],
        load: &mut Loader,
    ) -> Result<Planner> {
        let texts = scripts.iter().map(|script| script.sql).chain(variables.iter().map(|(_, value)| *value));
        if texts.map(str::len).sum::<usize>() > MAX_SCRIPT_MIB << 20 {
            let message =
                format!("a script has {MAX_SCRIPT_MIB} MiB at most; split it, and send rows with `weir ingest`");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        let mut planner = Planner::new(self.clone(), mode);
        let mut variables = Variables::new(variables)?;
        for &script in scripts {
            planner.add_script(script, SqlVersion::CURRENT, &mut variables, load)?;
        }
        variables.check_overrides()?;
        Ok(planner)
    }

    /// Plans stored statements, and returns the change that each makes.
    pub fn plan_stored(&self, statements: &[StoredStatement]) -> Result<Vec<Change>> {
        let mut planner = Planner::new(self.clone(), Mode::Execute);
        let mut variables = Variables::new(&[])?;
        for StoredStatement { sql, sql_version, table_rows, amendments } in statements {
            planner.mode = Mode::Restore(amendments.clone());
            let mut load = |_: &Stream| table_rows.clone().ok_or("the rows of a static table are missing".into());
            planner.add_script(Script { name: "", sql }, *sql_version, &mut variables, &mut load)?;
        }
        changes(planner.finish()?.1)
    }

    /// Plans one stored CREATE. If that fails, as when a function is missing, the result is a [`Body::Unplannable`].
    pub fn restore(&self, statement: &StoredStatement) -> Result<Arc<Definition>> {
        match self.plan_stored(std::slice::from_ref(statement)) {
            Ok(changes) => {
                let made = changes.first().and_then(Change::made).cloned();
                made.ok_or_else(|| Error::internal("a stored definition defines nothing"))
            }
            Err(error) => statement.unplannable(error.message()),
        }
    }

    /// Says why the text of `definition` would not make it again, as after a column was added under its `SELECT *`.
    pub fn drift(&self, definition: &Definition) -> Option<String> {
        let pinned = &definition.amendments.pinned_columns;
        let has_same_columns = |afresh: Definition| afresh.columns() == definition.columns();
        if pinned.is_empty() || definition.planned_again(Amendments::default(), self).is_ok_and(has_same_columns) {
            return None;
        }
        let seen = pinned.iter().map(|(name, columns)| format!("{name} ({})", columns.join(", ")));
        Some(format!("sees only the earlier columns of {}", Vec::from_iter(seen).join(" and ")))
    }

    /// Returns the definition of `name`, in any letter case.
    pub fn get(&self, name: &str) -> Result<&Arc<Definition>> {
        let found = self.definitions.iter().find(|definition| definition.name().to_lowercase() == name.to_lowercase());
        found.ok_or_else(|| Relation::not_found(name, self.definitions.iter().map(|definition| &definition.relation)))
    }

    /// Returns the plan of `query`, with a line for each operator's `metrics`.
    pub fn explain_analyze(&self, query: &Query, metrics: &[OperatorMetrics]) -> Vec<String> {
        self.explain(&query.plan, metrics)
    }

    fn explain(&self, plan: &Plan, metrics: &[OperatorMetrics]) -> Vec<String> {
        match self.deployment {
            Deployment::SingleServer => plan.explain(metrics),
            Deployment::Cluster => DistributedPlan::new(plan, Deployment::Cluster).explain(metrics),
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

    /// Returns all that uses `name`, directly or not, in the catalog's order.
    fn dependents(&self, name: &str) -> Vec<Arc<Definition>> {
        let mut dependents: Vec<Arc<Definition>> = Vec::new();
        for definition in &self.definitions {
            if definition.uses.iter().any(|used| used == name || dependents.iter().any(|other| other.name() == used)) {
                dependents.push(Arc::clone(definition));
            }
        }
        dependents
    }

    fn remove(&mut self, name: &str) {
        self.definitions.retain(|definition| definition.name() != name);
    }
}

fn changes(commands: Vec<Command>) -> Result<Vec<Change>> {
    let change = |command| match command {
        Command::Change(change) => Ok(change),
        Command::Action(_) => Err(Error::invalid("a stored statement changes no definition")),
    };
    commands.into_iter().map(change).collect()
}
