//! Carrying out a script.

use std::{path::Path, sync::Arc, time::Instant};

use arrow::array::RecordBatch;
use weir_engine::{Action, Catalog, Change, Command, END_OF_TIME, Script, Select};
use weir_proto::v1::{ExecuteRequest, ExecuteResponse, IngestStart, StatementResult, statement_result::Outcome};

use crate::{
    access::Role,
    connector,
    error::{Error, Result},
    intake::{Intake, StreamIntake},
    reading, show,
    space::Space,
    stream::Delivery,
    wire::Encoding,
};

/// The commands of a script, with neighbouring changes taken together.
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
        for change in self.changes() {
            if let Change::Create(definition) | Change::Replace(definition) = change {
                warnings.extend(definition.warnings.iter().map(|warning| format!("{}: {warning}", definition.title())));
            }
        }
        warnings
    }
}

pub(crate) async fn execute(space: Space, request: ExecuteRequest, role: Role) -> Result<ExecuteResponse> {
    let run =
        Execution { encoding: Encoding::of(request.format)?, max_batch_rows: request.max_batch_rows as usize, space };
    let defining = Arc::clone(run.space.defining()).lock_owned().await;
    let (before, folder) = (run.space.catalog().await, run.space.resources().allowed_folder.clone());
    let (catalog, steps, missing_files) =
        run.space.resources().workers.run(move || plan(&before, &request, role, folder.as_deref())).await?;
    if !missing_files.is_empty() {
        return Ok(ExecuteResponse { missing_files, ..ExecuteResponse::default() });
    }
    let warnings = steps.iter().flat_map(Step::warnings).collect();

    let mut last_definition =
        steps.iter().rposition(|step| matches!(step, Step::Define(_))).map(|index| (index, catalog, defining));
    let (mut outcomes, mut failure, is_one_of_many) = (Vec::new(), None, steps.len() > 1);
    let (mut steps, mut has_defined) = (steps.into_iter(), false);
    for index in 0.. {
        let Some(step) = steps.next() else { break };
        match step {
            Step::Define(changes) => {
                let later: Vec<&Change> = steps.as_slice().iter().flat_map(Step::changes).collect();
                let messages = match &run.space {
                    Space::Local(namespace) => {
                        namespace.define(&changes, &later, std::mem::replace(&mut has_defined, true)).await?
                    }
                    Space::Cluster(cluster) => cluster.define(&changes, later.is_empty()).await?,
                };
                outcomes.extend(messages.into_iter().map(Outcome::Message));
            }
            // After a failure only the definitions go on, since they apply all or none.
            Step::Act(_) if failure.is_some() => {}
            Step::Act(action) => match run.act(action).await {
                Ok(outcome) => outcomes.push(outcome),
                Err(error) if is_one_of_many => {
                    failure = Some(Error::InScript { number: outcomes.len() + 1, error: error.into() })
                }
                Err(error) => failure = Some(error),
            },
        }
        if let Some((_, catalog, _defining)) = last_definition.take_if(|(last, ..)| *last == index)
            && let Space::Local(namespace) = &run.space
        {
            namespace.set_catalog(catalog);
        }
    }
    let results = outcomes.into_iter().map(|outcome| StatementResult { outcome: Some(outcome) }).collect();
    failure.map_or(Ok(ExecuteResponse { results, missing_files, warnings }), Err)
}

/// The catalog after the script, its steps, and the files that the request lacks, for which it planned empty tables.
fn plan(
    catalog: &Catalog,
    request: &ExecuteRequest,
    role: Role,
    allowed_folder: Option<&Path>,
) -> Result<(Catalog, Vec<Step>, Vec<String>)> {
    let scripts: Vec<Script> =
        request.scripts.iter().map(|script| Script { name: &script.name, sql: &script.sql }).collect();
    let variables: Vec<(&str, &str)> =
        request.variables.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
    let mut missing_files = Vec::new();
    let (catalog, commands) = catalog.plan(&scripts, &variables, &mut |rules| {
        let path = rules.options().path.clone().unwrap_or_default();
        let file = request.files.get(&path).filter(|_| role == Role::Admin).cloned();
        missing_files.extend(file.is_none().then(|| path.clone()));
        reading::table(rules, file.unwrap_or_default()).map_err(|error| format!("cannot read {path}: {error}"))
    })?;
    let needed =
        |command: &Command| if let Command::Action(action) = command { Role::needed_for(action) } else { Role::Admin };
    role.check(commands.iter().map(needed).max().unwrap_or(Role::Read))?;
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
    Ok((catalog, steps, missing_files))
}

struct Execution {
    space: Space,
    encoding: Encoding,
    max_batch_rows: usize,
}

impl Execution {
    async fn act(&self, action: Action) -> Result<Outcome> {
        let space = &self.space;
        let rows = match action {
            Action::Answer(rows) => rows,
            Action::ShowStreams => show::streams(&space.streams(None).await?)?,
            Action::ShowQueries => show::queries(&space.queries(None, true).await?)?,
            Action::ShowCheckpoints => show::checkpoints(space.resources().persistence.as_deref())?,
            Action::ShowNodes => show::nodes(&space.nodes().await)?,
            Action::ShowTasks => show::tasks(&space.tasks().await)?,
            Action::Select(select) => self.select(select).await?,
            Action::Insert(stream, select) => {
                let (rows, start) = (self.select(select).await?, IngestStart { stream, ..IngestStart::default() });
                return match space {
                    Space::Local(namespace) => self.insert(StreamIntake::open(namespace, &start).await?, rows).await,
                    Space::Cluster(cluster) => self.insert(cluster.intake(&start).await?, rows).await,
                };
            }
            Action::Advance(name, watermark) => {
                space.advance(&name, watermark).await?;
                return Ok(Outcome::Message(format!("advanced stream {name}")));
            }
            Action::Finish(name) => {
                space.advance(&name, END_OF_TIME).await?;
                return Ok(Outcome::Message(format!("finished stream {name}")));
            }
        };
        let encoding = self.encoding;
        Ok(Outcome::Rows(space.resources().workers.run(move || encoding.encode(&rows)).await?))
    }

    async fn select(&self, select: Select) -> Result<RecordBatch> {
        let mut results = Vec::new();
        for name in select.reads() {
            results.push(self.space.readable(name, true).await?.log.retained().await?);
        }
        self.space.resources().workers.run(move || Ok(select.run(&results)?)).await
    }

    /// Unlike a file, a statement is taken whole or not at all.
    async fn insert(&self, intake: impl Intake, rows: RecordBatch) -> Result<Outcome> {
        let (_expected, rules) = (intake.expect(0), Arc::clone(intake.rules()));
        let admit = move || reading::admit(&rules, reading::target(&rules).conform(&rows)?);
        let decoded = self.space.resources().workers.run(admit).await?;
        if let Some(row) = decoded.rejected.described().first() {
            return Err(Error::BadRequest(format!("nothing was inserted: row {}", reading::describe(row))));
        }
        let (count, max_batch_rows, mut receipt) = (decoded.batch.num_rows(), self.max_batch_rows, None);
        let delivery = Delivery {
            partition: 0,
            once: None,
            next_offset: None,
            decoded: &decoded,
            rejected: None,
            arrived: Instant::now(),
            source: "",
            first_line: 1,
            max_batch_rows,
            is_atomic: true,
        };
        intake.append(&delivery, 0..count, &mut receipt).await?;
        intake.hurry();
        if let Some(receipt) = receipt {
            intake.confirm(receipt).await?;
        }
        Ok(Outcome::Message(format!("inserted {count} {}", if count == 1 { "row" } else { "rows" })))
    }
}
