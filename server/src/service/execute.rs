//! Running a script.

use std::{path::Path, sync::Arc};

use arrow::array::RecordBatch;
use tokio::sync::watch;
use weir_engine::{Action, Catalog, Change, Command, END_OF_TIME, Script, Select};
use weir_proto::v1::{ExecuteRequest, ExecuteResponse, IngestStart, StatementResult, statement_result::Outcome};

use super::{
    Role,
    select::{Answer, Selects},
    show,
    wire::Encoding,
};
use crate::{
    backend::{Backend, Ddl, Freshness},
    connector,
    error::{Error, Result},
    runtime::{AppendRequest, admission},
};

const INCOMPLETE_KEY: &str = "weir.incomplete";

/// One statement of a script, or consecutive changes, which are one DDL transaction.
enum Step {
    Define(Vec<Change>),
    Act(Action),
}

impl Step {
    fn changes(&self) -> &[Change] {
        if let Self::Define(changes) = self { changes } else { &[] }
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = match self {
            Self::Act(Action::Select(select) | Action::Insert(_, select)) => select.warnings().to_vec(),
            _ => Vec::new(),
        };
        for definition in self.changes().iter().filter_map(Change::made) {
            warnings.extend(definition.warnings.iter().map(|warning| format!("{}: {warning}", definition.title())));
        }
        warnings
    }
}

/// Runs the statements of one request.
pub(super) struct Executor {
    backend: Arc<dyn Backend>,
    selects: Arc<Selects>,
    encoding: Encoding,
    max_batch_rows: usize,
    /// This channel closes when the client goes.
    departure: watch::Receiver<()>,
    warnings: Vec<String>,
}

impl Executor {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        selects: Arc<Selects>,
        request: &ExecuteRequest,
        departure: watch::Receiver<()>,
    ) -> Result<Self> {
        let encoding = Encoding::of(request.format)?;
        let max_batch_rows = request.max_batch_rows as usize;
        Ok(Self { backend, selects, encoding, max_batch_rows, departure, warnings: Vec::new() })
    }

    pub(super) async fn run(mut self, request: ExecuteRequest, role: Role) -> Result<ExecuteResponse> {
        let backend = Arc::clone(&self.backend);
        let request = Arc::new(request);
        let plan_against = |catalog: Catalog| {
            let request = Arc::clone(&request);
            let folder = backend.resources().allowed_folder.clone();
            backend.resources().workers.run(move || plan(&catalog, &request, role, folder.as_deref()))
        };
        // Only a script that defines something takes the lock. It is planned again if another came first.
        let mut catalog = backend.catalog().await;
        let (mut steps, mut missing_files) = plan_against(catalog.clone()).await?;
        let mut ddl_lock = None;
        let changes: Vec<&Change> = steps.iter().flat_map(Step::changes).collect();
        if missing_files.is_empty() && !changes.is_empty() {
            ddl_lock = Some(backend.ddl_lock().lock(&changes).await);
            let latest = backend.catalog().await;
            if !latest.is_same(&catalog) {
                catalog = latest;
                (steps, missing_files) = plan_against(catalog.clone()).await?;
            }
        }
        if !missing_files.is_empty() {
            return Ok(ExecuteResponse { missing_files, ..ExecuteResponse::default() });
        }
        tracing::debug!(steps = steps.len(), "planned a script");
        self.warnings.extend(steps.iter().flat_map(Step::warnings));

        let is_one_of_many = steps.len() > 1;
        let mut ddl_steps_left = steps.iter().filter(|step| matches!(step, Step::Define(_))).count();
        let mut has_defined = false;
        let mut outcomes = Vec::new();
        let mut failure = None;
        let mut steps = steps.into_iter();
        while let Some(step) = steps.next() {
            ddl_lock.take_if(|_| ddl_steps_left == 0);
            match step {
                Step::Define(changes) => {
                    let later: Vec<&Change> = steps.as_slice().iter().flat_map(Step::changes).collect();
                    let ddl = Ddl { base: &catalog, changes: &changes, later: &later, follows_others: has_defined };
                    outcomes.extend(backend.define(ddl).await?.into_iter().map(Outcome::Message));
                    for change in &changes {
                        tracing::debug!("{change}");
                        catalog.apply(change);
                    }
                    has_defined = true;
                    ddl_steps_left -= 1;
                }
                // After a failure only the definitions go on, since they apply all or none.
                Step::Act(_) if failure.is_some() => {}
                Step::Act(action) => match self.act(action).await {
                    Ok(outcome) => outcomes.push(outcome),
                    Err(error) if is_one_of_many => {
                        failure = Some(Error::InScript { number: outcomes.len() + 1, error: error.into() })
                    }
                    Err(error) => failure = Some(error),
                },
            }
        }
        let results = outcomes.into_iter().map(|outcome| StatementResult { outcome: Some(outcome) }).collect();
        failure.map_or(Ok(ExecuteResponse { results, missing_files, warnings: self.warnings }), Err)
    }

    /// Runs a statement that defines nothing.
    async fn act(&mut self, action: Action) -> Result<Outcome> {
        let backend = &self.backend;
        let rows = match action {
            Action::Answer(rows) => rows,
            Action::ShowStreams => show::streams(&backend.streams(None).await?)?,
            Action::ShowQueries => show::queries(&backend.queries(None, Freshness::CaughtUp).await?)?,
            Action::ShowCheckpoints => show::checkpoints(&backend.checkpoints().unwrap_or_default())?,
            Action::ShowNodes => show::nodes(&backend.nodes().await)?,
            Action::ShowTasks => show::tasks(&backend.tasks().await)?,
            Action::Select(select) => {
                let mut departure = self.departure.clone();
                tokio::select! {
                    rows = self.select(select) => rows?,
                    // The rest of the script still runs, as its client may count on that.
                    _ = departure.changed() => return Ok(Outcome::Message("the client has gone".into())),
                }
            }
            Action::Insert(stream, select) => {
                let rows = self.select(select).await?;
                return self.insert(stream, rows).await;
            }
            Action::Advance(name, watermark) => {
                backend.advance(&name, watermark).await?;
                return Ok(Outcome::Message(format!("advanced stream {name}")));
            }
            Action::Finish(name) => {
                backend.advance(&name, END_OF_TIME).await?;
                return Ok(Outcome::Message(format!("finished stream {name}")));
            }
            Action::Cancel(id) => {
                self.selects.cancel(&**backend, id)?;
                return Ok(Outcome::Message(format!("cancelled select {id}")));
            }
        };
        let encoding = self.encoding;
        Ok(Outcome::Rows(self.selects.workers.run(move || encoding.encode(&rows)).await?))
    }

    /// An answer that may lack rows says so twice: in a warning, and in its schema for a client that ignores warnings.
    async fn select(&mut self, select: Select) -> Result<RecordBatch> {
        let Answer { mut rows, shortfall } = self.selects.run(&*self.backend, select).await?;
        if let Some(shortfall) = shortfall {
            self.warnings.push(format!("the answer may be incomplete: {shortfall}"));
            rows.schema_metadata_mut().insert(INCOMPLETE_KEY.to_owned(), shortfall);
        }
        Ok(rows)
    }

    /// Unlike a file, a statement is taken whole or not at all.
    async fn insert(&self, stream: String, rows: RecordBatch) -> Result<Outcome> {
        let writer = Arc::clone(&self.backend).partition_writer(&IngestStart { stream, ..Default::default() }).await?;
        let _in_flight = writer.announce(0);
        let stream = Arc::clone(writer.stream());
        let admit = move || admission::admit(&stream, admission::target(&stream).conform(&rows)?);
        let decoded = self.backend.resources().workers.run(admit).await?;
        if let Some(row) = decoded.rejected.described().first() {
            return Err(Error::BadRequest(format!("nothing was inserted: row {}", admission::describe(row))));
        }
        let request =
            AppendRequest { max_batch_rows: self.max_batch_rows, ..AppendRequest::new(0, decoded, "".into(), 1) };
        let count = request.row_count();
        writer.append(&request, 0..count).await?;
        writer.close_batch();
        writer.committed().await?;
        Ok(Outcome::Message(format!("inserted {count} {}", if count == 1 { "row" } else { "rows" })))
    }
}

/// Returns the steps of the request's scripts, and the files that it lacks, for which empty tables were planned.
fn plan(
    catalog: &Catalog,
    request: &ExecuteRequest,
    role: Role,
    allowed_folder: Option<&Path>,
) -> Result<(Vec<Step>, Vec<String>)> {
    let scripts: Vec<Script> =
        request.scripts.iter().map(|script| Script { name: &script.name, sql: &script.sql }).collect();
    let variables: Vec<(&str, &str)> =
        request.variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let mut missing_files = Vec::new();
    let (_, commands) = catalog.plan(&scripts, &variables, &mut |table| {
        let path = table.options().path.clone().unwrap_or_default();
        let file = request.files.get(&path).filter(|_| role == Role::Admin).cloned();
        if file.is_none() {
            missing_files.push(path.clone());
        }
        admission::table(table, file.unwrap_or_default()).map_err(|error| format!("cannot read {path}: {error}"))
    })?;
    role.check(commands.iter().map(Role::needed_for).max().unwrap_or(Role::Read))?;
    let mut steps = Vec::new();
    for command in commands {
        if let Command::Change(Change::Create(definition) | Change::Replace(definition)) = &command {
            let named = |error| Error::BadRequest(format!("the {}: {error}", definition.title()));
            connector::check(definition, allowed_folder).map_err(named)?;
        }
        match (command, steps.last_mut()) {
            (Command::Change(change), Some(Step::Define(changes))) => changes.push(change),
            (Command::Change(change), _) => steps.push(Step::Define(vec![change])),
            (Command::Action(action), _) => steps.push(Step::Act(action)),
        }
    }
    Ok((steps, missing_files))
}
