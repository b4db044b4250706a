//! What ALTER and PAUSE have done to a definition, in the form in which both backends store it.

use std::sync::Arc;

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use weir_engine::{Amendments, Change, Definition, SqlVersion, StoredStatement};

use super::{Ddl, snapshot::CatalogEntry};
use crate::{
    base::now,
    error::Result,
    log::{Log, LogRevision},
    storage::{
        decode_columns, encode_columns,
        format::{ChangeRecord, Lineage, Names, Revision},
    },
};

/// Subscribers get the results of still earlier plans with the columns of the oldest of these.
const MAX_EARLIER_REVISIONS: usize = 64;
const MAX_CHANGE_RECORDS: usize = 250;
const MAX_RECORDED_MESSAGE_BYTES: usize = 500;

/// The plans that a query has had under one id. Any other definition has only its first.
#[derive(Clone, PartialEq)]
pub(super) struct Revisions {
    /// The id under which the state of the present plan is stored. That of the first plan is the definition's own.
    pub(super) current: u64,
    /// The oldest comes first.
    pub(super) earlier: Vec<Revision>,
}

impl Revisions {
    pub(super) fn first(id: u64) -> Self {
        Self { current: id, earlier: Vec::new() }
    }

    pub(super) fn from_stored(id: u64, lineage: &Lineage) -> Self {
        Self { current: lineage.revision_of(id), earlier: lineage.earlier_revisions.clone() }
    }

    /// Returns the revisions after the present plan has `ended`, and the plan `next` has taken over.
    pub(super) fn after(&self, ended: Revision, next: u64) -> Self {
        let kept = self.earlier.len().saturating_sub(MAX_EARLIER_REVISIONS - 1);
        Self { current: next, earlier: [&self.earlier[kept..], &[ended]].concat() }
    }

    /// Returns the revisions of a definition that was replaced. Format version 1 stored no `current`.
    pub(super) fn of_previous(id: u64, current: u64, earlier: &[Revision]) -> Self {
        Self { current: if earlier.is_empty() { id } else { current }, earlier: earlier.to_vec() }
    }

    /// Reverses [`Self::of_log`].
    pub(super) fn from_log(log: &Log) -> Result<Self> {
        let revisions = log.revisions();
        let ended = |(revision, next): (&LogRevision, &LogRevision)| {
            let columns = encode_columns(&revision.columns)?;
            Ok(Revision { id: revision.id, end_offset: next.first_offset, columns, topic_offset: 0 })
        };
        let earlier = revisions.iter().zip(revisions.iter().skip(1)).map(ended).collect::<Result<_>>()?;
        Ok(Self { current: log.last_revision().id, earlier })
    }

    /// Returns the revisions as the log of the results knows them. The present plan has the `last_columns`.
    pub(super) fn of_log(&self, last_columns: &SchemaRef) -> Result<Vec<LogRevision>> {
        let mut revisions = Vec::new();
        let mut first_offset = 0;
        for Revision { id, end_offset, columns, .. } in &self.earlier {
            revisions.push(LogRevision { id: *id, first_offset, columns: decode_columns(columns)? });
            first_offset = *end_offset;
        }
        revisions.push(LogRevision { id: self.current, first_offset, columns: Arc::clone(last_columns) });
        Ok(revisions)
    }

    pub(super) fn lineage(&self, definition: &Definition) -> Lineage {
        let revision = if self.earlier.is_empty() { 0 } else { self.current };
        Lineage { revision, earlier_revisions: self.earlier.clone(), ..Lineage::from(&definition.amendments) }
    }
}

impl<T> CatalogEntry<T> {
    pub(super) fn revision(&self) -> u64 {
        self.revisions.current
    }
}

impl From<&Amendments> for Lineage {
    fn from(amendments: &Amendments) -> Self {
        let Amendments { is_paused, pinned_columns, first_columns, dropped_columns, longest_delay, first_statement } =
            amendments.clone();
        let pinned_columns = pinned_columns.into_iter().map(|(relation, names)| (relation, Names { names })).collect();
        Self {
            is_paused,
            pinned_columns,
            first_columns,
            dropped_columns,
            longest_delay,
            first_statement,
            ..Self::default()
        }
    }
}

impl From<&Lineage> for Amendments {
    fn from(lineage: &Lineage) -> Self {
        let Lineage {
            is_paused, pinned_columns, first_columns, dropped_columns, longest_delay, first_statement, ..
        } = lineage.clone();
        let pinned_columns = pinned_columns.into_iter().map(|(relation, Names { names })| (relation, names)).collect();
        Self { is_paused, pinned_columns, first_columns, dropped_columns, longest_delay, first_statement }
    }
}

pub(super) fn statement(
    sql: &str,
    sql_version: u32,
    table_rows: Option<RecordBatch>,
    lineage: &Lineage,
) -> Result<StoredStatement> {
    let sql_version = SqlVersion::from_stored(sql_version)?;
    Ok(StoredStatement { sql: sql.into(), sql_version, table_rows, amendments: lineage.into() })
}

/// Adds the changes of `ddl`, which have these `messages`, to the records behind `system.changes`.
pub(super) fn record_changes(records: &mut Vec<ChangeRecord>, ddl: Ddl, messages: &[String]) {
    let record = |(change, message): (&Change, &String)| {
        let (action, subject) = change.action().zip(change.subject())?;
        Some(ChangeRecord {
            changed_at: now(),
            role: ddl.role.into(),
            action: action.into(),
            kind: subject.kind_name(),
            name: subject.name().into(),
            message: message[..message.floor_char_boundary(MAX_RECORDED_MESSAGE_BYTES)].into(),
        })
    };
    records.extend(ddl.changes.iter().zip(messages).filter_map(record));
    records.drain(..records.len().saturating_sub(MAX_CHANGE_RECORDS));
}
