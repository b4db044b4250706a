//! What ALTER and PAUSE have done to a definition that its CREATE statement cannot say.

use std::{collections::BTreeMap, sync::Arc};

use xxhash_rust::xxh3::xxh3_64;

use super::Stream;
use crate::{Result, plan::Relation};

/// The amendments are stored beside the statement. A new definition has none.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Amendments {
    /// Whether PAUSE has stopped the stream, the query or the sink.
    pub is_paused: bool,
    /// The columns that the definition's SELECT sees of each relation whose columns have changed since it was planned.
    pub pinned_columns: BTreeMap<String, Vec<String>>,
    /// The columns that a stream was created with, if they have changed.
    pub first_columns: Vec<String>,
    /// The columns that a stream has had, and that its retained rows may still have.
    pub dropped_columns: Vec<String>,
    /// The longest delay that a stream's watermark has had before its present one, in microseconds.
    pub longest_delay: i64,
    /// A hash of the statement that created the definition, if that has been altered since.
    pub first_statement: Option<u64>,
}

impl Amendments {
    /// Remembers `sql` as the statement that created the definition, unless there was an earlier one.
    pub(super) fn remember_statement(&mut self, sql: &str) {
        self.first_statement.get_or_insert_with(|| xxh3_64(sql.as_bytes()));
    }

    /// Returns whether `sql` created the definition, which has been altered since.
    pub(super) fn began_with(&self, sql: &str) -> bool {
        self.first_statement == Some(xxh3_64(sql.as_bytes()))
    }

    /// Returns `relations` as the definition's SELECT sees them.
    pub(super) fn view_of(&self, relations: Vec<Arc<Relation>>) -> Result<Vec<Arc<Relation>>> {
        let pinned = |relation: Arc<Relation>| match self.pinned_columns.get(&relation.name) {
            Some(names) => Ok(Arc::new(relation.with_only(names)?)),
            None => Ok(relation),
        };
        relations.into_iter().map(pinned).collect()
    }

    /// Keeps the definition's view of a relation that goes from `old` to `new`.
    pub(super) fn pin(&mut self, old: &Relation, new: &Relation) {
        let mut names = self.pinned_columns.remove(&old.name).unwrap_or_else(|| names_of(&old.columns));
        names.retain(|name| new.columns.index_of(name).is_ok());
        if names != names_of(&new.columns) {
            self.pinned_columns.insert(old.name.clone(), names);
        }
    }

    /// Remembers what is needed to read the rows of `old`, a stream that becomes `new`.
    pub(super) fn follow(&mut self, old: &Stream, new: &Stream) {
        let [before, after] = [old, new].map(|stream| names_of(&stream.columns()));
        if self.first_columns.is_empty() && old.columns() != new.columns() {
            self.first_columns.clone_from(&before);
        }
        self.dropped_columns.extend(before.into_iter().filter(|name| !after.contains(name)));
        self.longest_delay = self.longest_delay.max(old.watermark_generator().delay());
    }
}

fn names_of(columns: &arrow::datatypes::Schema) -> Vec<String> {
    columns.fields().iter().map(|field| field.name().clone()).collect()
}
