//! `dropped.NAME`: the rows that a stream or a query has left out.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use super::{Body, Definition};
use crate::plan::{Relation, RelationKind};

/// With this prefix, the name of a stream or a query stands for the log of its dead letters.
pub const DROPPED_PREFIX: &str = "dropped.";

/// Returns the columns of a log of dead letters.
pub fn dropped_columns() -> SchemaRef {
    static COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
        let field = |name| Field::new(name, if name == "line" { DataType::UInt64 } else { DataType::Utf8 }, true);
        Arc::new(Schema::new(["kind", "source", "line", "field", "value", "reason", "data"].map(field).to_vec()))
    });
    Arc::clone(&COLUMNS)
}

pub(super) fn relation(of: &Definition) -> Option<Arc<Relation>> {
    let name = format!("{DROPPED_PREFIX}{}", of.name());
    let relation = Relation::new(name, dropped_columns(), RelationKind::Query);
    matches!(of.body, Body::Stream(_) | Body::Query(_)).then(|| Arc::new(relation))
}
