//! Bringing back a namespace from its data folder: each query from its last checkpoint, to replay the log after it.

use std::{sync::Arc, time::Duration};

use arrow::datatypes::SchemaRef;
use weir_engine::{Body, Catalog, Command, Definition, END_OF_TIME, SqlVersion};
use weir_formats::ipc;

use super::{
    Contents, Namespace,
    contents::{Member, Running},
};
use crate::{
    error::Result,
    ledger::{Ledger, Medium},
    log::{End, Start},
    persistence::Persistence,
    query::{Parts, Query, Resources, Restored},
    storage::{
        Journal, blocking, damaged,
        stored::{self, Note},
    },
    stream::{Guard, Stream},
};

/// Producers back off while the server is away, so for this long after it no partition counts as quiet.
const RETURN_OF_PRODUCERS: Duration = Duration::from_secs(3);

impl Namespace {
    pub(crate) async fn recover(
        resources: Resources,
        persistence: Arc<Persistence>,
        result_log_bytes: u64,
    ) -> Result<Self> {
        let manifest = persistence.lock().await?.manifest.clone();
        let resources =
            Resources { persistence: Some(Arc::clone(&persistence)), history: manifest.history, ..resources };
        let mut recovery = Recovery {
            persistence: &persistence,
            resources: &resources,
            contents: Contents::default(),
            excused: Vec::new(),
        };
        for stored in &manifest.definitions {
            recovery.add(stored).await?;
        }
        let (catalog, commands) = recovery.plan(&manifest.unfinished).await?;
        let contents = Contents { next_offsets: manifest.next_offsets, last_id: manifest.last_id, ..recovery.contents };
        let excused = recovery.excused;
        tokio::spawn(async move { (tokio::time::sleep(RETURN_OF_PRODUCERS).await, drop(excused)) });
        let namespace = Self { contents: Arc::new(contents).into(), ..Self::new(resources, result_log_bytes) };
        let change = |command| if let Command::Change(change) = command { Some(change) } else { None };
        namespace.apply(&commands.into_iter().filter_map(change).collect::<Vec<_>>(), &[]).await?;
        namespace.set_catalog(catalog);
        Ok(namespace)
    }
}

struct Recovery<'a> {
    persistence: &'a Persistence,
    resources: &'a Resources,
    contents: Contents,
    excused: Vec<Guard>,
}

impl Recovery<'_> {
    /// The catalog after `statements`, and their commands.
    async fn plan(&self, statements: &[stored::Definition]) -> Result<(Catalog, Vec<Command>)> {
        let (catalog, statements) = (self.contents.catalog.clone(), statements.to_vec());
        let mut keeper = self.persistence.lock().await?;
        let plan = move || {
            let versioned =
                statements.iter().map(|stored| Ok((stored.sql.as_str(), SqlVersion::from_stored(stored.sql_version)?)));
            let versioned = versioned.collect::<Result<Vec<_>>>()?;
            // Of statements that are planned together none has run, so only the static tables have chains.
            let mut chains = statements.iter().map(|stored| keeper.store.chain(stored.id));
            let mut load = |_: &weir_engine::Stream| {
                let rows = chains.find_map(|chain| chain.map(|mut values| values.pop()).transpose());
                let rows = rows.ok_or("the rows of a static table are missing")?.map_err(|error| error.to_string())?;
                ipc::decode(rows).map_err(|error| error.to_string())
            };
            Ok(catalog.plan_stored(&versioned, &mut load)?)
        };
        self.resources.workers.run(plan).await
    }

    async fn add(&mut self, stored: &stored::Definition) -> Result<()> {
        let (catalog, _) = self.plan(std::slice::from_ref(stored)).await?;
        let store = self.persistence.folder.store();
        let definition = Arc::clone(catalog.newest().ok_or_else(|| damaged(&store, "a definition is empty"))?);
        self.contents.catalog = catalog;
        let (running, tasks) = match &definition.body {
            Body::Stream(rules) => {
                let (ledger, note) = self.ledger(stored.id, definition.columns(), &definition).await?;
                let (stream, tasks) =
                    Stream::start(Arc::clone(&definition), Arc::clone(rules), ledger, note, self.resources.clone());
                self.excused.extend(
                    (0..stream.progress().timeline.partitions().count()).map(|partition| stream.expect(partition)),
                );
                (Running::Stream(stream), tasks)
            }
            Body::Query(plan) => {
                let (query, tasks) = Query::start(self.query(stored, &definition, plan).await?, self.resources.clone());
                (Running::Query(query, stored.starts.clone()), tasks)
            }
            Body::Table(..) | Body::View(_) => (Running::Nothing, Vec::new()),
        };
        self.contents.members.push(Arc::new(Member { id: stored.id, definition, running, _tasks: tasks }));
        Ok(())
    }

    async fn ledger(&self, id: u64, columns: &SchemaRef, definition: &Definition) -> Result<(Arc<Ledger>, Note)> {
        let (folder, retention) = (self.persistence.folder.journal(id), self.persistence.retention(definition));
        let journal = blocking(move || Journal::open(folder, retention)).await?;
        let note = journal.note();
        Ok((Ledger::new(id, Arc::clone(columns), Medium::Disk(journal.into())), note))
    }

    async fn query(
        &self,
        stored: &stored::Definition,
        definition: &Arc<Definition>,
        plan: &weir_engine::Query,
    ) -> Result<Parts> {
        let (ledger, note) = self.ledger(stored.id, definition.columns(), definition).await?;
        let mut earlier = Vec::new();
        for old in &stored.earlier {
            earlier.push(self.ledger(old.id, &ipc::decode(old.columns.clone())?.schema(), definition).await?.0);
        }
        for (old, next) in earlier.iter().zip(earlier.iter().skip(1).chain([&ledger])) {
            old.close(|channel| End::Replaced(Arc::clone(next.log(channel))));
        }

        let (sources, streams) = self.contents.sources(plan.sources())?;
        let (title, starts) = (definition.title(), stored.starts.clone());
        let restored = match ledger.head().watermark {
            END_OF_TIME => Restored::afresh(plan, note.positions.clone())?,
            _ => {
                Restored::load(
                    self.persistence,
                    (stored.id, definition.name()),
                    plan.clone(),
                    starts,
                    &self.resources.workers,
                )
                .await?
            }
        };
        for ((source, checkpointed), stored) in sources.iter().zip(&restored.positions).zip(&note.positions) {
            if source.head().rows < checkpointed.offset.max(stored.offset) {
                return Err(damaged(
                    &self.persistence.folder.journal(source.id()),
                    format!("it lacks rows that the {title} has read"),
                ));
            }
        }
        let readers = sources
            .iter()
            .zip(&restored.positions)
            .map(|(source, &at)| source.rows.reader(Start::After(at), true))
            .collect();
        Ok(Parts {
            definition: Arc::clone(definition),
            ledger,
            earlier,
            streams,
            plan: plan.clone(),
            restored,
            readers,
            note,
            mark: self.persistence.lock().await?.manifest.marks.get(&stored.id).copied(),
        })
    }
}
