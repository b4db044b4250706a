//! What a running query waits for: the answer to "why is there no output?", for a single server and for a cluster.

use weir_engine::{Body, Definition, NO_WATERMARK, Time, WatermarkGenerator, show_time};

use crate::stream::Progress;

/// A stream that a query reads, directly or not.
pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) progress: Progress,
    /// Why it cannot read Kafka now.
    pub(crate) trouble: Option<String>,
    /// Whether it has a `partition_idle_timeout`.
    pub(crate) skips_idle_partitions: bool,
}

/// A running query, with the figures that tell what it waits for.
pub(crate) struct Waiting<'a> {
    pub(crate) definition: &'a Definition,
    pub(crate) sources: &'a [Source],
    pub(crate) next_close: Option<Time>,
    /// Whether it has read a row since it was created.
    pub(crate) has_read: bool,
    pub(crate) results: u64,
    pub(crate) late: u64,
    pub(crate) failed: u64,
}

impl Waiting<'_> {
    /// The query's `detail`.
    pub(crate) fn detail(&self) -> String {
        let Some(slowest) = self.sources.iter().min_by_key(|source| source.progress.timeline.watermark()) else {
            return String::new();
        };
        let Source { name, progress, trouble, .. } = slowest;
        let awaited = match (trouble, self.next_close) {
            (Some(trouble), _) => format!("{name}: {trouble}"),
            (None, Some(close)) => slowest.awaited_to_reach(close),
            _ if progress.accepted == 0 && progress.rejected > 0 => {
                format!("a good row in {name}, which has rejected all so far")
            }
            _ if progress.accepted == 0 => format!("a first row in {name}"),
            _ if self.results > 0 => "more rows".into(),
            _ => self.awaited_for_first_result(name),
        };
        // A query that has no late rows is not harmed by such a row.
        let mut harmful = self.sources.iter().filter(|_| self.late > 0);
        match harmful.find_map(|source| far_ahead_rows(&source.name, &source.progress).into_iter().next()) {
            Some(row) => format!("waits for {awaited}; {row}"),
            None => format!("waits for {awaited}"),
        }
    }

    /// What is missing when `stream` has had rows, and yet the query has neither a result nor an open window.
    fn awaited_for_first_result(&self, stream: &str) -> String {
        let Body::Query(plan) = &self.definition.body else { return "more rows".into() };
        let is_stream =
            |name: &str| self.sources.iter().any(|source| source.name.to_lowercase() == name.to_lowercase());
        if !self.has_read {
            match plan.sources().iter().find(|name| !is_stream(name.as_str())) {
                Some(query) => format!("a result of {query}"),
                None => format!("a new row in {stream}; the earlier ones came before the query"),
            }
        } else if self.late > 0 {
            "a row that is not late".into()
        } else if self.failed > 0 {
            "a row that does not fail".into()
        } else if plan.has_filter() {
            "rows that pass its filter".into()
        } else {
            "more rows; those so far made no result".into()
        }
    }
}

impl Source {
    /// What must happen for the stream's watermark to reach `close`.
    fn awaited_to_reach(&self, close: Time) -> String {
        let timeline = &self.progress.timeline;
        let slowest = timeline.slowest();
        let partition = partition_name(&self.name, timeline, slowest);
        if timeline.is_held(slowest) {
            return format!("the backfill of {partition} to end");
        }
        let least = timeline.partition_watermark(slowest);
        let holding = timeline.partitions().filter(|each| !each.is_idle && each.watermark == least).count();
        // If all partitions are idle, a row in any will do. A cluster does not mark an idle partition, but raises it to
        // the watermark of the slowest active one, so among equals none can be named.
        let place = if holding == 1 || (holding > 1 && !self.skips_idle_partitions) { &partition } else { &self.name };
        if timeline.watermark() == NO_WATERMARK {
            format!("a first row in {place}")
        } else {
            format!("a row in {place} at {} or later", show_time(close + timeline.delay()))
        }
    }
}

/// Describes, for each partition of `stream` that has one, the far-ahead row that makes its other rows late.
pub(crate) fn far_ahead_rows(stream: &str, progress: &Progress) -> Vec<String> {
    let describe = |(partition, row): &(usize, String)| {
        format!("in {}, {row}", partition_name(stream, &progress.timeline, *partition))
    };
    progress.far_ahead.iter().map(describe).collect()
}

fn partition_name(stream: &str, timeline: &WatermarkGenerator, partition: usize) -> String {
    if timeline.partitions().count() > 1 { format!("partition {partition} of {stream}") } else { stream.into() }
}
