//! Running a script.

use std::{path::Path, sync::Arc};

use arrow::array::RecordBatch;
use weir_engine::{Action, Catalog, Change, Command, END_OF_TIME, Script, Select};
use weir_proto::v1::{ExecuteRequest, ExecuteResponse, IngestStart, StatementResult, statement_result::Outcome};

use super::{Role, show, wire::Encoding};
use crate::{
    backend::{Backend, Ddl, Freshness},
    connector,
    error::{Error, Result},
    runtime::{AppendRequest, admission},
};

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

pub(super) async fn execute(backend: Arc<dyn Backend>, request: ExecuteRequest, role: Role) -> Result<ExecuteResponse> {
    let executor = Executor {
        backend: Arc::clone(&backend),
        encoding: Encoding::of(request.format)?,
        max_batch_rows: request.max_batch_rows as usize,
    };
    let mut ddl_lock = Some(backend.ddl_lock().lock().await);
    let mut catalog = backend.catalog().await;
    let base = catalog.clone();
    let folder = backend.resources().allowed_folder.clone();
    let (steps, missing_files) =
        backend.resources().workers.run(move || plan(&base, &request, role, folder.as_deref())).await?;
    if !missing_files.is_empty() {
        return Ok(ExecuteResponse { missing_files, ..ExecuteResponse::default() });
    }
    tracing::debug!(steps = steps.len(), "planned a script");
    let warnings = steps.iter().flat_map(Step::warnings).collect();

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
            Step::Act(action) => match executor.act(action).await {
                Ok(outcome) => outcomes.push(outcome),
                Err(error) if is_one_of_many => {
                    failure = Some(Error::InScript { number: outcomes.len() + 1, error: error.into() })
                }
                Err(error) => failure = Some(error),
            },
        }
    }
    let results = outcomes.into_iter().map(|outcome| StatementResult { outcome: Some(outcome) }).collect();
    failure.map_or(Ok(ExecuteResponse { results, missing_files, warnings }), Err)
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

/// Runs the statements that define nothing.
struct Executor {
    backend: Arc<dyn Backend>,
    encoding: Encoding,
    max_batch_rows: usize,
}

impl Executor {
    async fn act(&self, action: Action) -> Result<Outcome> {
        let backend = &self.backend;
        let rows = match action {
            Action::Answer(rows) => rows,
            Action::ShowStreams => show::streams(&backend.streams(None).await?)?,
            Action::ShowQueries => show::queries(&backend.queries(None, Freshness::CaughtUp).await?)?,
            Action::ShowCheckpoints => show::checkpoints(&backend.checkpoints().unwrap_or_default())?,
            Action::ShowNodes => show::nodes(&backend.nodes().await)?,
            Action::ShowTasks => show::tasks(&backend.tasks().await)?,
            Action::Select(select) => self.select(select).await?,
            Action::Insert(stream, select) => return self.insert(stream, self.select(select).await?).await,
            Action::Advance(name, watermark) => {
                backend.advance(&name, watermark).await?;
                return Ok(Outcome::Message(format!("advanced stream {name}")));
            }
            Action::Finish(name) => {
                backend.advance(&name, END_OF_TIME).await?;
                return Ok(Outcome::Message(format!("finished stream {name}")));
            }
        };
        let encoding = self.encoding;
        Ok(Outcome::Rows(backend.resources().workers.run(move || encoding.encode(&rows)).await?))
    }

    async fn select(&self, select: Select) -> Result<RecordBatch> {
        let mut results = Vec::new();
        for name in select.reads() {
            results.push(self.backend.logs(name, Freshness::CaughtUp).await?.current.retained().await?);
        }
        self.backend.resources().workers.run(move || Ok(select.run(&results)?)).await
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
