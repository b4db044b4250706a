//! The tables under `system.`, which a plain SELECT can read. A server fills them.

use std::sync::Arc;

use arrow::datatypes::{
    DataType::{self, Boolean, Float64, UInt64, Utf8},
    Field, Schema, SchemaRef,
};

use crate::{
    plan::{Relation, RelationKind, SYSTEM_PREFIX},
    time::TIMESTAMP,
};

/// A table that describes the server's definitions and their work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SystemTable {
    /// The latest changes of definitions.
    Changes,
    /// The columns of each definition.
    Columns,
    /// All definitions.
    Objects,
    /// The operators of each query, with their costs.
    Operators,
    /// The queries, with their costs.
    Queries,
    /// The SELECTs and the ALTERs that run now.
    Selects,
    /// The sinks, with their progress.
    Sinks,
}

impl SystemTable {
    const ALL: [(&str, Self); 7] = [
        ("changes", Self::Changes),
        ("columns", Self::Columns),
        ("objects", Self::Objects),
        ("operators", Self::Operators),
        ("queries", Self::Queries),
        ("selects", Self::Selects),
        ("sinks", Self::Sinks),
    ];

    /// Returns the table with this name after `system.`.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|(own, _)| *own == name).map(|(_, table)| table)
    }

    /// Returns the table's columns.
    pub fn columns(self) -> SchemaRef {
        let columns: &[(&str, DataType)] = match self {
            Self::Changes => &[
                ("changed_at", TIMESTAMP),
                ("role", Utf8),
                ("action", Utf8),
                ("kind", Utf8),
                ("name", Utf8),
                ("message", Utf8),
            ],
            Self::Columns => &[
                ("object", Utf8),
                ("position", UInt64),
                ("name", Utf8),
                ("type", Utf8),
                ("nullable", Boolean),
                ("is_event_time", Boolean),
            ],
            Self::Objects => &[
                ("position", UInt64),
                ("name", Utf8),
                ("kind", Utf8),
                ("paused", Boolean),
                ("uses", Utf8),
                ("sql", Utf8),
                ("detail", Utf8),
            ],
            Self::Operators => &[
                ("query", Utf8),
                ("id", Utf8),
                ("operator", Utf8),
                ("rows_in", UInt64),
                ("rows_out", UInt64),
                ("cpu_seconds", Float64),
                ("state_bytes", UInt64),
            ],
            Self::Queries => &[
                ("name", Utf8),
                ("state", Utf8),
                ("rows_in", UInt64),
                ("rows_out", UInt64),
                ("late", UInt64),
                ("failed", UInt64),
                ("backlog", UInt64),
                ("cpu_seconds", Float64),
                ("state_bytes", UInt64),
                ("watermark", TIMESTAMP),
                ("detail", Utf8),
            ],
            Self::Selects => {
                &[("id", UInt64), ("started_at", TIMESTAMP), ("seconds", Float64), ("state", Utf8), ("sql", Utf8)]
            }
            Self::Sinks => &[
                ("name", Utf8),
                ("query", Utf8),
                ("connector", Utf8),
                ("destination", Utf8),
                ("state", Utf8),
                ("delivered", UInt64),
                ("undelivered", UInt64),
                ("detail", Utf8),
            ],
        };
        let fields = columns.iter().map(|(name, data_type)| Field::new(*name, data_type.clone(), true));
        Arc::new(Schema::new(Vec::from_iter(fields)))
    }
}

pub(super) fn relations() -> impl Iterator<Item = Arc<Relation>> {
    let relation = |(name, table): (&str, SystemTable)| {
        Arc::new(Relation::new(format!("{SYSTEM_PREFIX}{name}"), table.columns(), RelationKind::System))
    };
    SystemTable::ALL.into_iter().map(relation)
}
