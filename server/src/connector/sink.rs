//! Following a query's results into an outlet.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arrow::{array::RecordBatch, datatypes::Schema};
use futures::FutureExt;
use tokio::sync::watch;
use weir_engine::{SinkOptions, SinkPlace, batch_bytes, without_stamps};
use weir_formats::Style;

use super::{Link, file::FileOutlet, kafka, paths, remote::Remote};
use crate::{
    error::{Error, Result},
    log::{Item, Log, Reader, Start},
    meters::Meters,
    query::Resources,
    storage::stored::Mark,
    task::Task,
};

/// A delivery takes what there is, up to about this much.
const DELIVERY_BYTES: usize = 4 << 20;
/// As when the sink that it replaced still has its file.
const BRIEF_TROUBLE: Duration = Duration::from_secs(2);
const PART_ROWS: usize = 8192;

pub(super) trait Outlet {
    /// Writes the results before `offset`. Returns once they are safe, with the number of bytes that they took.
    fn deliver(&mut self, batches: &[RecordBatch], offset: u64) -> Result<(Mark, usize)>;
}

/// Those of one definition of a query.
pub(crate) struct Results {
    pub(crate) log: Arc<Log>,
    pub(crate) first_offset: u64,
    pub(crate) meters: Arc<Meters>,
}

pub(crate) struct Sink {
    pub(crate) link: Link,
    options: SinkOptions,
    results: Results,
    /// How far it has come. Checkpoints store this.
    mark: watch::Sender<Mark>,
    /// No delivery from this data folder can have gone past this offset.
    offered: AtomicU64,
    /// Until its definition is stored, nothing may leave the server in its name.
    is_in_force: watch::Sender<bool>,
}

impl Sink {
    pub(crate) fn new(name: &str, options: SinkOptions, results: Results, mark: Mark, offered: u64) -> Self {
        Self {
            link: Link::new(name),
            options,
            results,
            mark: watch::Sender::new(mark),
            offered: offered.into(),
            is_in_force: watch::Sender::default(),
        }
    }

    pub(crate) fn put_in_force(&self) {
        self.is_in_force.send_replace(true);
    }

    pub(crate) fn mark(&self) -> Mark {
        *self.mark.borrow()
    }

    pub(crate) fn undelivered(&self) -> u64 {
        self.results.log.head().offset.saturating_sub(self.mark().offset)
    }

    /// Waits until it has delivered all the results that there are now, or has had a while to get out of trouble.
    pub(crate) async fn catch_up(&self) {
        let (head, mut mark) = (self.results.log.head().offset, self.mark.subscribe());
        tokio::select! {
            _ = mark.wait_for(|mark| mark.offset >= head) => {}
            () = self.link.troubled().then(|()| tokio::time::sleep(BRIEF_TROUBLE)) => {}
        }
    }

    /// The task that delivers. It pins the results at the mark.
    pub(crate) fn start(self: &Arc<Self>, resources: Resources) -> Task {
        let (this, mut anchor) = (Arc::clone(self), self.results.log.reader(Start::Offset(self.mark().offset), true));
        Task::spawn(async move {
            let _ = this.is_in_force.subscribe().wait_for(|&is| is).await;
            while let Err(error) = this.session(&mut anchor, &resources).await {
                this.link.pause_after(error).await;
            }
        })
    }

    async fn session(&self, anchor: &mut Reader, resources: &Resources) -> Result<()> {
        let (Results { log: results, first_offset, meters }, before) = (&self.results, self.mark());
        if results.end().is_some() && self.undelivered() == 0 && before.offset > *first_offset {
            self.link.works();
            return Ok(());
        }
        let (outlet, mark) = self.open(resources).await?;
        // Where a file ended before must be known after a crash.
        if let Some(persistence) = resources.persistence.as_ref().filter(|_| mark.length != before.length) {
            let keeper = persistence.lock().await?;
            let mut manifest = keeper.manifest.clone();
            manifest.marks.insert(results.id, mark);
            // A checkpoint must not store the mark from before in its place.
            let _keeper = keeper.commit(manifest, Vec::new()).await?;
            self.mark.send_replace(mark);
        }
        let mut advance = |mark: Mark| {
            *anchor = results.reader(Start::Offset(mark.offset), true);
            self.mark.send_replace(mark);
        };
        advance(mark);
        if self.undelivered() == 0 {
            self.link.works();
        }

        let (mut reader, follower) = (results.reader(Start::Offset(mark.offset), false), meters.follow(mark.offset));
        loop {
            let (mut batches, mut arrivals, mut size) = (Vec::new(), Vec::new(), 0);
            while size < DELIVERY_BYTES {
                match reader.try_next(PART_ROWS)? {
                    Some(Item::Rows { part, .. }) => {
                        size += batch_bytes(&part.rows);
                        batches.push(without_stamps(&part.rows)?);
                        arrivals.extend(reader.arrived);
                    }
                    Some(Item::Watermark(_)) => {}
                    _ if !batches.is_empty() => break,
                    Some(Item::End(_)) => return Ok(()),
                    None => reader.wait().await?,
                }
            }
            let offset = reader.position().offset;
            self.offered.fetch_max(offset, Relaxed);
            let (mark, bytes) = outlet.call(move |outlet| outlet.deliver(&batches, offset)).await?;
            advance(mark);
            follower.delivered(offset, bytes, arrivals);
            self.link.works();
        }
    }

    /// The outlet, and how far it says that the sink has come.
    async fn open(&self, resources: &Resources) -> Result<(Remote<Box<dyn Outlet>>, Mark)> {
        let (SinkOptions { place, is_csv, .. }, mark) = (self.options.clone(), self.mark());
        let (columns, folder) = (Arc::clone(&self.results.log.columns), resources.allowed_folder.clone());
        // Offsets hold within one history, and for one definition.
        let id = format!("weir-sink-{:x}-{}", resources.history, self.results.log.id);
        let style = move |exact_text| match (is_csv, exact_text) {
            (false, _) => Style::Json,
            (true, false) => Style::Csv,
            (true, true) => Style::ExactCsv,
        };
        let offered = self.offered.load(Relaxed);
        Remote::open(move || match place {
            SinkPlace::File { path, exact_text } => {
                let (outlet, mark) =
                    FileOutlet::open(paths::inside(folder.as_deref(), &path)?, style(exact_text), columns, mark)?;
                Ok((Box::new(outlet) as Box<dyn Outlet>, mark))
            }
            SinkPlace::Kafka { topic, key } => {
                let (config, key) = (kafka::config(&topic, folder.as_deref())?, key_column(&columns, key.as_deref())?);
                let (mut outlet, mut committed) = kafka::Writer::open(config, topic.name, &id, style(true), key)?;
                // A greater one is about the results of a later copy of the data folder, and these may be others.
                if committed.take_if(|committed| *committed > offered).is_some() {
                    outlet.deliver(&[], mark.offset)?;
                }
                // Kafka is ahead after a crash, and forgets the offsets of a group that has been quiet for days.
                Ok((Box::new(outlet) as _, Mark { offset: mark.offset.max(committed.unwrap_or(0)), length: None }))
            }
        })
        .await
    }
}

pub(super) fn key_column(columns: &Schema, key: Option<&str>) -> Result<Option<usize>> {
    let names: Vec<&str> = columns.fields().iter().map(|field| field.name().as_str()).collect();
    let find = |key: &str| {
        let unknown =
            || Error::BadRequest(format!("the key {key} is not a column of the result: {}", names.join(", ")));
        names.iter().position(|name| name.to_lowercase() == key.to_lowercase()).ok_or_else(unknown)
    };
    key.map(find).transpose()
}
