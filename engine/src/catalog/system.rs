//! The tables under `system.`, which a plain SELECT can read.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray, TimestampMicrosecondArray, UInt64Array};

use crate::{
    Result, Time,
    plan::{Relation, RelationKind, SELECTS},
};

/// A row of `system.selects`.
pub struct RunningSelect {
    /// The number by which CANCEL names the statement.
    pub id: u64,
    /// When the statement began, by the wall clock.
    pub started_at: Time,
    /// How long the statement has taken so far.
    pub seconds: f64,
    /// What the statement does now.
    pub state: &'static str,
    /// The statement, without its secrets.
    pub sql: String,
}

/// Returns `system.selects` with these rows.
pub fn running_selects(selects: &[RunningSelect]) -> Result<RecordBatch> {
    let each = || selects.iter();
    let columns: [(&str, ArrayRef); 5] = [
        ("id", Arc::new(UInt64Array::from_iter_values(each().map(|select| select.id)))),
        ("started_at", Arc::new(TimestampMicrosecondArray::from_iter_values(each().map(|select| select.started_at)))),
        ("seconds", Arc::new(Float64Array::from_iter_values(each().map(|select| select.seconds)))),
        ("state", Arc::new(StringArray::from_iter_values(each().map(|select| select.state)))),
        ("sql", Arc::new(StringArray::from_iter_values(each().map(|select| &select.sql)))),
    ];
    Ok(RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true)))?)
}

pub(super) fn relations() -> Result<[Arc<Relation>; 1]> {
    Ok([Arc::new(Relation::new(SELECTS.into(), running_selects(&[])?.schema(), RelationKind::Selects))])
}
