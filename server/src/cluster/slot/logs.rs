//! The results and the dropped rows of the definitions that have their home in a slot. Here rows get their offsets.

use std::collections::{BTreeMap, HashMap, HashSet};

use bytes::Bytes;
use weir_engine::{END_OF_TIME, Time};

use crate::{
    cluster::{
        definitions::{Definitions, Member},
        kafka::Post,
        pieces::{cut, slices},
        stored::{Log, Results},
    },
    error::Result,
    log::Position,
    storage::{Channel, Part},
};

pub(super) struct Logs {
    slot: usize,
    logs: BTreeMap<u64, Log>,
    posts: Vec<Post>,
    waiting_bytes: usize,
}

impl Logs {
    pub(super) fn new(slot: usize, logs: Vec<Log>) -> Self {
        Self { slot, logs: logs.into_iter().map(|log| (log.id, log)).collect(), posts: Vec::new(), waiting_bytes: 0 }
    }

    pub(super) fn redefine(&mut self, definitions: &Definitions) {
        let mut newest: HashMap<String, u64> = self.logs.values().map(|log| (log.title.clone(), log.id)).collect();
        let mut used = HashSet::new();
        for member in definitions.running().filter(|member| member.home == self.slot) {
            let title = member.definition.title().to_lowercase();
            for id in member.entry.earlier.iter().map(|earlier| earlier.id).chain([member.entry.id]) {
                used.insert(id);
                if !self.logs.contains_key(&id) {
                    let last = newest.insert(title.clone(), id).and_then(|last| self.logs.get(&last));
                    let first = last.map(|last| last.head).unwrap_or_default().afresh();
                    self.logs.insert(
                        id,
                        Log { id, title: title.clone(), first, head: first, delivered: first.rows, ..Log::default() },
                    );
                }
            }
        }
        self.logs.retain(|id, log| used.contains(id) || newest.get(&log.title) == Some(id));
    }

    pub(super) fn get(&self, id: u64) -> Option<&Log> {
        self.logs.get(&id)
    }

    pub(super) fn append(&mut self, member: &Member, part: &Part) -> Result<()> {
        slices(part).try_for_each(|part| {
            part.to_bytes().map(|rows| self.write(member, part.channel, rows, part.rows.num_rows()))
        })
    }

    pub(super) fn advance(&mut self, query: &Member, watermark: Time) {
        self.logs.entry(query.entry.id).and_modify(|log| log.head.watermark = watermark);
        // For the queries that read it.
        self.write(query, Channel::Rows, Bytes::new(), 0);
    }

    fn write(&mut self, member: &Member, channel: Channel, rows: Bytes, count: usize) {
        let Some(Log { head, .. }) = self.logs.get_mut(&member.entry.id) else { return };
        let at = Position { offset: *channel.offset(head), watermark: head.watermark };
        *channel.offset(head) += count as u64;
        self.waiting_bytes += rows.len();
        self.posts.extend(Post::appending(&member.log(channel), cut(&Results { at, rows }, self.slot, at.offset)));
    }

    pub(super) fn end_partition(&mut self, stream: &Member) {
        let Some(log) = self.logs.get_mut(&stream.entry.id) else { return };
        log.ended += 1;
        if log.ended as usize == stream.partitions() {
            log.head.watermark = END_OF_TIME;
        }
    }

    /// Records the schema id of `stream`, unless one has been chosen already.
    pub(super) fn choose_schema_id(&mut self, stream: u64, schema_id: u32) {
        if let Some(log) = self.logs.get_mut(&stream) {
            log.schema_id.get_or_insert(schema_id);
        }
    }

    pub(super) fn note_sink(&mut self, query: u64, delivered: u64, trouble: Option<String>) {
        self.logs.entry(query).and_modify(|log| (log.delivered, log.trouble) = (delivered, trouble));
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    pub(super) fn take_posts(&mut self) -> Vec<Post> {
        self.waiting_bytes = 0;
        std::mem::take(&mut self.posts)
    }

    pub(super) fn stored(&self) -> Vec<Log> {
        self.logs.values().cloned().collect()
    }
}
