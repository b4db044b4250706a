//! Changing the manifest. A node drafts the next one, fences whoever else writes, and commits it unless one came
//! between.

use std::{sync::Arc, time::Duration};

use arrow::array::RecordBatch;
use futures::future::try_join_all;
use rdkafka::Offset;
use tokio::time::{Instant, sleep, timeout};
use weir_engine::{Body, Catalog, Change, Command, Definition, END_OF_TIME, Script, SinkPlace, Time};
use weir_formats::ipc;

use super::{
    Cluster,
    board::View,
    definitions::Member,
    kafka::{Post, commit},
    pieces::cut,
    stored::{Advance, Earlier, Entry, FORMAT, Manifest, Start},
    survey::client_of,
    waits::PATIENCE,
};
use crate::{
    connector::kafka::{Resumption, Scout, config},
    error::{Error, Result},
    namespace::{CONNECTOR_PATIENCE, MAX_EARLIER_LOGS},
    storage::{Channel, blocking},
};

impl Cluster {
    /// Writes the first manifest if there is none, and returns the cluster's history.
    pub(super) async fn found(&self) -> Result<u64> {
        self.until("answer", |view| !view.positions.is_empty()).await?;
        loop {
            let manifest = self.fresh().await?.definitions.manifest.clone();
            if manifest.version > 0 {
                return Ok(manifest.history);
            }
            self.publish(Manifest { format: FORMAT, history: fastrand::u64(..), ..manifest }, Instant::now()).await?;
        }
    }

    pub(crate) async fn catalog(&self) -> Catalog {
        // Without Kafka, SHOW can still tell of that.
        self.fresh().await.unwrap_or_else(|_| self.board.view()).definitions.catalog.clone()
    }

    /// Makes `changes`, and says what each did. They are planned again, since another node may have come between.
    pub(crate) async fn define(&self, changes: &[Change], is_last: bool) -> Result<Vec<String>> {
        self.prepare(changes).await?;
        let began = Instant::now();
        let (version, messages) = loop {
            let view = self.fresh().await?;
            let (mut manifest, mut messages) = (view.definitions.manifest.clone(), Vec::new());
            let mut names: Vec<String> = manifest
                .entries
                .iter()
                .filter_map(|entry| Some(view.definitions.get(entry.id)?.name().to_lowercase()))
                .collect();
            for change in self.plan(&view, changes).await? {
                self.draft(&view, &change, &mut manifest, &mut names).await?;
                messages.push(change.to_string());
            }
            let ids: Vec<u64> = manifest.entries.iter().map(|entry| entry.id).collect();
            manifest.advances.retain(|id, _| ids.contains(id));
            manifest.waiting.retain(|id| !is_last && ids.contains(id));
            let version = manifest.version;
            if manifest == view.definitions.manifest {
                break (version, messages);
            } else if self.publish(manifest, began).await? {
                break (version + 1, messages);
            }
        };
        let is_in_force = |view: &View| view.statuses.iter().all(|status| status.version >= version);
        let view = self.until("put the stored definitions in force", is_in_force).await?;
        let delete = move |kafka: &super::Kafka| {
            let Manifest { version, entries, .. } = &view.definitions.manifest;
            let earlier = entries.iter().flat_map(|entry| &entry.earlier).map(|earlier| earlier.topic.as_str());
            kafka.delete_unused(
                *version,
                &entries.iter().map(|entry| entry.topic.as_str()).chain(earlier).collect::<Vec<_>>(),
            )
        };
        if let Err(error) = self.ask(delete).await {
            tracing::warn!("unused topics stay until the next definition: {error}");
        }
        Ok(messages)
    }

    /// Rows from before a definition belong to the query that it replaces, and not to one that it starts.
    async fn prepare(&self, changes: &[Change]) -> Result<()> {
        let definitions = self.fresh().await?.definitions;
        let (mut read, mut ending): (Vec<&Member>, Vec<&Member>) = Default::default();
        for change in changes {
            if let Change::Drop(old) | Change::Replace(old) = change {
                ending.extend(definitions.query(old.name()).ok().map(Arc::as_ref));
            }
            if let Change::Create(new) | Change::Replace(new) = change
                && let Body::Query(plan) = &new.body
            {
                if plan.options().sink.as_ref().is_some_and(|sink| matches!(sink.place, SinkPlace::File { .. })) {
                    let way_out = "write to Kafka, or use `weir subscribe --out`";
                    return Err(Error::Connector(format!(
                        "the {}: a cluster has no file sinks; {way_out}",
                        new.title()
                    )));
                }
                read.extend(plan.sources().iter().filter_map(|name| definitions.query(name).ok()).map(Arc::as_ref));
            }
        }
        if !read.is_empty() {
            self.settle(&read).await?;
        }
        // A query that is stuck must still go.
        if !ending.is_empty() {
            let is_replaced = changes.iter().any(|change| matches!(change, Change::Replace(_)));
            let _ = timeout(if is_replaced { PATIENCE } else { CONNECTOR_PATIENCE }, self.settle(&ending)).await;
            let has_delivered = |view: &View| ending.iter().all(|query| view.undelivered(query) == 0);
            let _ = timeout(CONNECTOR_PATIENCE, self.until("deliver", has_delivered)).await;
        }
        Ok(())
    }

    async fn plan(&self, view: &View, changes: &[Change]) -> Result<Vec<Change>> {
        let (mut catalog, changes) = (view.definitions.catalog.clone(), changes.to_vec());
        let plan = move || {
            let statements: Vec<String> = changes.iter().filter_map(Change::statement).collect();
            let scripts: Vec<Script> = statements.iter().map(|sql| Script { name: "", sql }).collect();
            let tables: Vec<&Arc<Definition>> = changes.iter().filter_map(Change::made).collect();
            let mut load = |rules: &weir_engine::Stream| {
                let fits = |table: &&Arc<Definition>| match &table.body {
                    Body::Table(path, rows)
                        if Some(path) == rules.options().path.as_ref()
                            && table.columns().fields() == rules.columns().fields() =>
                    {
                        Some(rows.clone())
                    }
                    _ => None,
                };
                tables.iter().find_map(fits).ok_or("the rows of a static table are missing".into())
            };
            let commands;
            (catalog, commands) = catalog.plan(&scripts, &[], &mut load)?;
            let mut planned = commands
                .into_iter()
                .filter_map(|command| if let Command::Change(change) = command { Some(change) } else { None });
            let again = |change: &Change| {
                if matches!(change, Change::Nothing(_)) { Some(change.clone()) } else { planned.next() }
            };
            Ok(changes.iter().filter_map(again).collect())
        };
        self.resources.workers.run(plan).await
    }

    /// Puts `change` into `manifest`, whose entries have these `names` in lower case.
    async fn draft(
        &self,
        view: &View,
        change: &Change,
        manifest: &mut Manifest,
        names: &mut Vec<String>,
    ) -> Result<()> {
        let (Change::Create(definition) | Change::Replace(definition) | Change::Drop(definition)) = change else {
            return Ok(());
        };
        let name = definition.name().to_lowercase();
        let old = names
            .iter()
            .position(|other| *other == name)
            .map(|index| (names.remove(index), manifest.entries.remove(index)).1);
        if matches!(change, Change::Drop(_)) {
            return Ok(());
        }
        manifest.last_id += 1;
        let (sql, sql_version) = (definition.sql.clone(), definition.sql_version.number());
        let mut entry = Entry { id: manifest.last_id, sql, sql_version, ..Entry::default() };
        let mut partitions = 0;
        match &definition.body {
            Body::View(_) => {}
            Body::Table(_, rows) => entry.table = ipc::encode(rows)?,
            Body::Stream(rules) => {
                let offsets = self.first_offsets(rules).await?;
                partitions = 1 + if rules.options().kafka.is_some() { 0 } else { offsets.len() };
                entry.starts = offsets.into_iter().map(|offset| Start { offset, after: None }).collect();
                manifest.waiting.extend(rules.options().kafka.as_ref().map(|_| entry.id));
            }
            Body::Query(plan) => {
                let is_kept = |source: &&Arc<Member>| manifest.entries.iter().any(|entry| entry.id == source.entry.id);
                let start = |name: &String| {
                    self.start_in(
                        view.definitions.query(name).ok().filter(is_kept).cloned(),
                        plan.options().starts_at_earliest,
                    )
                };
                (entry.starts, partitions) = (try_join_all(plan.sources().iter().map(start)).await?, 2);
                if let Some(Entry { id, topic, earlier, .. }) = old {
                    entry.earlier = earlier;
                    if let Some(member) = view.definitions.get(id) {
                        let columns = ipc::encode(&RecordBatch::new_empty(Arc::clone(member.definition.columns())))?;
                        entry.earlier.push(Earlier { id, topic, columns });
                    }
                    entry.earlier.drain(..entry.earlier.len().saturating_sub(MAX_EARLIER_LOGS));
                }
            }
        }
        if partitions > 0 {
            entry.topic = self.kafka.make_rows_topic(definition, partitions, manifest.version + 1).await?;
        }
        manifest.entries.push(entry);
        names.push(name);
        Ok(())
    }

    async fn first_offsets(&self, rules: &weir_engine::Stream) -> Result<Vec<i64>> {
        let Some(source) = rules.options().kafka.clone() else { return Ok(vec![0; rules.options().partitions]) };
        let config = config(&source.topic, self.resources.allowed_folder.as_deref())?;
        blocking(move || Ok(Resumption::find(&Scout::new(&config, source.topic.name)?, source.start, &[])?.offsets))
            .await
    }

    /// Before or after the results that `source` has now. A stream or a new query is no `source`.
    async fn start_in(&self, source: Option<Arc<Member>>, is_earliest: bool) -> Result<Start> {
        let Some(source) = source else { return Ok(Start::default()) };
        let place = source.log(Channel::Rows);
        let (first, end) = self.ask(move |kafka| kafka.bounds(&place)).await?;
        let after = self.fresh().await?.logs.of(source.entry.id).map(|logs| logs.rows.head());
        // Retention may have left nothing, not even the last watermark.
        Ok(if is_earliest && first < end { Start { offset: first, after: None } } else { Start { offset: end, after } })
    }

    /// Makes `manifest` the next, unless another has followed the one that it was drafted from.
    async fn publish(&self, manifest: Manifest, began: Instant) -> Result<bool> {
        let (version, place) = (manifest.version, self.kafka.place("catalog", 0));
        let attempt = async {
            let writer = self.ask(|kafka| kafka.fence("catalog", &[kafka.place("catalog", 0)])).await?;
            if self.fresh().await?.definitions.manifest.version != version {
                return blocking(move || (drop(writer), Ok(false)).1).await;
            }
            let pieces = cut(&Manifest { version: version + 1, ..manifest }, 0, fastrand::u64(..));
            blocking(move || commit(&writer, &Post::replacing(&place, pieces).collect::<Vec<_>>())).await?;
            self.until("store the definitions", |view| view.definitions.manifest.version > version).await.map(|_| true)
        };
        match attempt.await {
            // Most likely another node has fenced this one.
            Err(Error::Connector(_) | Error::Cluster(_)) if began.elapsed() < PATIENCE => {
                sleep(Duration::from_millis(fastrand::u64(100..1000))).await;
                Ok(false)
            }
            outcome => outcome,
        }
    }

    /// Raises the watermark of each partition of a stream, once that has been read up to its present end.
    pub(crate) async fn advance(&self, name: &str, watermark: Time) -> Result<()> {
        let began = Instant::now();
        let stream = loop {
            let definitions = self.fresh().await?.definitions;
            let (stream, mut manifest) = (Arc::clone(definitions.stream(name)?), definitions.manifest.clone());
            match manifest.advances.get(&stream.entry.id).map(|advance| advance.watermark) {
                Some(END_OF_TIME) if watermark != END_OF_TIME => return Err(Error::Finished(stream.name().into())),
                Some(reached) if reached >= watermark => break stream,
                _ => {}
            }
            let (config, topic, count) =
                (client_of(&stream, &self.kafka, &self.resources)?, stream.rows(0).0, stream.partitions());
            // As on a single server, ADVANCE does not wait for the rows that Kafka has.
            let ends = match watermark {
                END_OF_TIME => blocking(move || Scout::new(&config, topic)?.bounds(count, Offset::End)).await?,
                _ => vec![0; count],
            };
            manifest.advances.insert(stream.entry.id, Advance { watermark, ends });
            if self.publish(manifest, began).await? {
                break stream;
            }
        };
        let has_reached = |view: &View| {
            let mut feeds = (0..stream.partitions()).map(|partition| view.feed(&stream, partition));
            feeds.all(|feed| feed.is_some_and(|feed| feed.watermark >= watermark))
                || view.definitions.get(stream.entry.id).is_none()
        };
        // A long backlog is no failure, for as long as it shrinks.
        let read = |view: &View| {
            (0..stream.partitions())
                .filter_map(|partition| view.feed(&stream, partition))
                .map(|feed| feed.offset)
                .sum::<i64>()
        };
        let mut view = self.board.view();
        while !has_reached(&view) {
            let before = read(&view);
            view = self.until("move the stream", |view| has_reached(view) || read(view) != before).await?;
        }
        Ok(())
    }
}
