//! Running a script.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tokio::sync::watch;
use weir_engine::{Action, Catalog, Change, Command, END_OF_TIME, Select, SystemTable};
use weir_proto::v1::{ExecuteRequest, ExecuteResponse, IngestStart, StatementResult, statement_result::Outcome};

use super::{
    Role,
    define::{self, Definer, Scripts, load_table},
    losses::Holdings,
    select::{Answer, Selects},
    show, system,
    wire::Encoding,
};
use crate::{
    backend::{Backend, Freshness},
    connector,
    error::{Error, Result},
    runtime::{AppendRequest, Environment, admission},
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
        match self {
            Self::Act(Action::Select(select) | Action::Insert(_, select)) => select.warnings().to_vec(),
            _ => define::warnings(self.changes()),
        }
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
            let environment = backend.resources().environment.clone();
            backend.resources().workers.run(move || plan(&catalog, &request, role, &environment))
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
                    let holdings = Holdings::before(&changes, &*self.backend).await?;
                    let defined = self.definer(role).define(&catalog, &changes, &later, has_defined, &holdings).await;
                    let messages = match defined {
                        Err(error @ (Error::CannotAlter { .. } | Error::AlterCancelled)) if has_defined => {
                            // The definitions that were to follow must not be made at the next start either.
                            self.definer(role).define(&catalog, &[], &[], true, &holdings).await?;
                            return Err(Error::AfterDefinitions(error.into()));
                        }
                        messages => messages?,
                    };
                    outcomes.extend(messages.into_iter().map(Outcome::Message));
                    for change in &changes {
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

    fn definer(&self, role: Role) -> Definer<'_> {
        Definer { backend: &*self.backend, selects: &self.selects, role, departure: self.departure.clone() }
    }

    /// Runs a statement that defines nothing.
    async fn act(&mut self, action: Action) -> Result<Outcome> {
        let backend = &self.backend;
        let rows = match action {
            Action::Answer(rows) => rows,
            Action::ShowStreams => show::streams(&backend.streams(None).await?)?,
            Action::ShowQueries => show::queries(&backend.queries(None, Freshness::CaughtUp).await?)?,
            Action::ShowSinks => system::rows(SystemTable::Sinks, &**backend, &[]).await?,
            Action::ExplainAnalyze(query) => {
                let queries = system::measured_queries(&**backend).await?;
                let status = queries.iter().find(|status| status.definition.name() == query.name());
                let status = status.ok_or_else(|| Error::NotFound(format!("{} was dropped", query.name())))?;
                show::analyzed_plan(&backend.catalog().await, status)?
            }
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
                return Ok(Outcome::Message(format!("cancelled statement {id}")));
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
        let stream = writer.stream();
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
    environment: &Environment,
) -> Result<(Vec<Step>, Vec<String>)> {
    let Scripts { scripts, variables } = Scripts::new(&request.scripts, &request.variables);
    let files = (role == Role::Admin).then_some(&request.files);
    let mut missing_files = Vec::new();
    let (_, commands) =
        catalog.plan(&scripts, &variables, &mut |table| load_table(table, files, &mut missing_files))?;
    role.check(commands.iter().map(Role::needed_for).max().unwrap_or(Role::Read))?;
    let mut steps = Vec::new();
    for command in commands {
        match (command, steps.last_mut()) {
            (Command::Change(change), Some(Step::Define(changes))) => changes.push(change),
            (Command::Change(change), _) => steps.push(Step::Define(vec![change])),
            (Command::Action(action), _) => steps.push(Step::Act(action)),
        }
    }
    for step in &steps {
        if let Step::Define(changes) = step {
            connector::check(changes, Some(environment))?;
        }
    }
    Ok((steps, missing_files))
}
