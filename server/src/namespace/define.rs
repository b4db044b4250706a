//! Making some changes in one step: they are prepared on a copy of the contents, stored, and only then put in force.

use std::sync::Arc;

use weir_engine::{Body, Change, Definition};
use weir_formats::ipc;

use super::{
    Contents, Namespace,
    contents::{Member, Running},
};
use crate::{
    error::Result,
    ledger::{Frozen, Ledger, Medium},
    log::{Log, Position, Reader, Start},
    query::{Parts, Query, Restored},
    storage::{
        Edit, Journal, blocking,
        stored::{self, Head, Note},
    },
    stream::Stream,
};

/// The most logs of replaced definitions that a query keeps.
pub(crate) const MAX_EARLIER_LOGS: usize = 16;

impl Namespace {
    /// Makes `changes`, and says what each did. After a crash, the `later` ones of the same script are made too.
    pub(super) async fn apply(&self, changes: &[Change], later: &[&Change]) -> Result<Vec<String>> {
        let keeper = match &self.resources.persistence {
            Some(persistence) => Some(persistence.lock().await?),
            None => None,
        };
        let (contents, (retired, starts, edits)) = (Contents::clone(&self.contents()), Default::default());
        let (mut draft, mut messages) = (Draft { namespace: self, contents, retired, starts, edits }, Vec::new());
        for change in changes {
            messages.push(draft.make(change).await?);
        }
        if let Some(keeper) = keeper {
            let unfinished =
                later.iter().filter_map(|change| draft.promise(change).transpose()).collect::<Result<_>>()?;
            let Contents { members, next_offsets, last_id, .. } = &draft.contents;
            let marks = keeper.manifest.marks.clone().into_iter();
            let manifest = stored::Manifest {
                definitions: members.iter().map(|member| member.stored()).collect::<Result<_>>()?,
                unfinished,
                next_offsets: next_offsets.clone(),
                last_id: *last_id,
                marks: marks.filter(|(id, _)| members.iter().any(|member| member.id == *id)).collect(),
                ..keeper.manifest.clone()
            };
            if manifest != keeper.manifest {
                let keeper = keeper.commit(manifest, std::mem::take(&mut draft.edits)).await?;
                draft.put_in_force();
                keeper.remove_unused_journals().await;
                return Ok(messages);
            }
        }
        draft.put_in_force();
        Ok(messages)
    }
}

struct Draft<'a> {
    namespace: &'a Namespace,
    contents: Contents,
    /// What is to stop, each with the ledger in which its offsets go on.
    retired: Vec<(Frozen, Option<Arc<Ledger>>)>,
    /// Pins each log where the first new query began to read it, so that all begin at the same row.
    starts: Vec<Reader>,
    edits: Vec<Edit>,
}

impl Draft<'_> {
    async fn make(&mut self, change: &Change) -> Result<String> {
        let (Change::Create(definition) | Change::Replace(definition) | Change::Drop(definition)) = change else {
            return Ok(change.to_string());
        };
        let key = definition.title().to_lowercase();
        let old = self.contents.position(definition.name()).map(|index| self.contents.members.remove(index));
        let mut frozen = None;
        if let Some(old) = &old
            && let Some(ledger) = old.ledger()
        {
            frozen = Some(ledger.freeze().await);
            self.contents.next_offsets.insert(old.definition.title().to_lowercase(), ledger.head());
        }
        let mut next = None;
        if !matches!(change, Change::Drop(_)) {
            let head = self.contents.next_offsets.remove(&key).unwrap_or_default().afresh();
            let member = self.start(definition, head, old.as_deref()).await?;
            next = member.ledger().cloned();
            self.contents.members.push(Arc::new(member));
        }
        self.retired.extend(frozen.map(|frozen| (frozen, next)));
        let mut message = change.to_string();
        if let Some(Running::Query(old, _)) = old.as_ref().map(|old| &old.running) {
            if let count @ 1.. = old.undelivered() {
                message += &format!("; {count} of its results may not have reached its sink");
            }
            if let (Change::Replace(_), (_, count @ 1..)) = (change, old.input_rows()) {
                message += &format!("; {count} rows that waited for the old one are skipped");
            }
        }
        Ok(message)
    }

    /// Numbers a new definition, and notes the rows of a static table.
    fn new_id(&mut self, definition: &Definition) -> Result<u64> {
        self.contents.last_id += 1;
        if let (Body::Table(_, rows), Some(_)) = (&definition.body, &self.namespace.resources.persistence) {
            self.edits.push(Edit { id: self.contents.last_id, number: 0, value: ipc::encode(rows)? });
        }
        Ok(self.contents.last_id)
    }

    /// `change` as a statement that a recovery can run.
    fn promise(&mut self, change: &Change) -> Result<Option<stored::Definition>> {
        let id = change.made().map_or(Ok(0), |definition| self.new_id(definition))?;
        let sql_version = change.made().map_or(0, |definition| definition.sql_version.number());
        Ok(change.statement().map(|sql| stored::Definition { id, sql, sql_version, ..Default::default() }))
    }

    async fn start(&mut self, definition: &Arc<Definition>, head: Head, old: Option<&Member>) -> Result<Member> {
        let id = self.new_id(definition)?;
        let (running, tasks) = match &definition.body {
            Body::Stream(rules) => {
                let ledger = self.ledger(id, definition, head, &Note::default(), 0).await?;
                let (stream, tasks) = Stream::start(
                    Arc::clone(definition),
                    Arc::clone(rules),
                    ledger,
                    Note::default(),
                    self.namespace.resources.clone(),
                );
                (Running::Stream(stream), tasks)
            }
            Body::Query(plan) => {
                let (sources, streams) = self.contents.sources(plan.sources())?;
                let from_earliest = plan.options().starts_at_earliest;
                let readers: Vec<Reader> =
                    sources.iter().map(|source| self.reader(&source.rows, from_earliest)).collect();
                let starts: Vec<Position> = readers.iter().map(Reader::position).collect();
                let note = Note { positions: starts.clone(), ..Note::default() };
                let ledger = self.ledger(id, definition, head, &note, self.namespace.result_log_bytes).await?;
                // A query later in the script must get all of its results.
                self.reader(&ledger.rows, false);
                let (restored, earlier) = (Restored::afresh(plan, starts.clone())?, self.earlier(old));
                let (definition, plan) = (Arc::clone(definition), plan.clone());
                let parts = Parts { definition, ledger, earlier, streams, plan, restored, readers, note, mark: None };
                let (query, tasks) = Query::start(parts, self.namespace.resources.clone());
                (Running::Query(query, starts), tasks)
            }
            Body::Table(..) | Body::View(_) => (Running::Nothing, Vec::new()),
        };
        Ok(Member { id, definition: Arc::clone(definition), running, _tasks: tasks })
    }

    /// Without a disk it keeps `kept_bytes`, unless its definition says otherwise.
    async fn ledger(
        &self,
        id: u64,
        definition: &Definition,
        head: Head,
        note: &Note,
        kept_bytes: u64,
    ) -> Result<Arc<Ledger>> {
        let medium = match &self.namespace.resources.persistence {
            None => Medium::Memory { head, kept_bytes: definition.retention().bytes.unwrap_or(kept_bytes) },
            Some(persistence) => {
                let (folder, note, retention) =
                    (persistence.folder.journal(id), note.clone(), persistence.retention(definition));
                Medium::Disk(blocking(move || Journal::create(folder, head, note, retention)).await?.into())
            }
        };
        Ok(Ledger::new(id, Arc::clone(definition.columns()), medium))
    }

    fn reader(&mut self, log: &Arc<Log>, from_earliest: bool) -> Reader {
        match self.starts.iter().find(|first| Arc::ptr_eq(first.log(), log)) {
            _ if from_earliest => log.reader(Start::Earliest, true),
            Some(first) => log.reader(Start::Offset(first.position().offset), true),
            None => {
                self.starts.push(log.reader(Start::Latest, true));
                self.reader(log, false)
            }
        }
    }

    /// The ledgers that a query takes over from the one that it replaces.
    fn earlier(&self, old: Option<&Member>) -> Vec<Arc<Ledger>> {
        let Some(Running::Query(old, _)) = old.map(|old| &old.running) else { return Vec::new() };
        let mut earlier = [&old.earlier[..], &[Arc::clone(&old.ledger)]].concat();
        let is_too_much = |ledgers: &[Arc<Ledger>]| {
            let bytes: u64 = ledgers.iter().map(|ledger| ledger.rows.bytes_in_memory()).sum();
            ledgers.len() > MAX_EARLIER_LOGS || bytes > self.namespace.result_log_bytes
        };
        while earlier.len() > 1 && is_too_much(&earlier) {
            earlier.remove(0);
        }
        earlier
    }

    fn put_in_force(self) {
        self.contents.queries().flat_map(|query| &query.sink).for_each(|sink| sink.put_in_force());
        *self.namespace.contents.lock() = Arc::new(self.contents);
        self.retired.into_iter().for_each(|(frozen, next)| frozen.close(next.as_deref()));
    }
}
