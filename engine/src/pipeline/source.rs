//! The columns of a query's source. An ALTER can change them, so its log can have batches of several schemas.

use std::{collections::BTreeSet, sync::Arc};

use arrow::{
    array::{ArrayRef, RecordBatch, new_null_array},
    compute::{can_cast_types, cast},
    datatypes::{DataType, Field, FieldRef, Schema, SchemaRef},
};

use crate::{Result, batch::without_stamps, rows, types::widens};

/// A stream or a query, as it was when its reader was planned.
#[derive(Clone)]
pub(crate) struct SourceColumns {
    pub(crate) columns: SchemaRef,
    /// The names of a stream's first columns, if they have changed since. Format version 1 stored its rows without names.
    pub(crate) first_names: Vec<String>,
    /// The indices of the columns that the reader uses.
    pub(crate) read: BTreeSet<usize>,
}

impl SourceColumns {
    pub(crate) fn read_fields(&self) -> impl Iterator<Item = &FieldRef> {
        self.read.iter().map(|&index| &self.columns.fields()[index])
    }

    /// Returns `stamped` rows of the source with the columns that the reader expects.
    pub(super) fn conform(&self, stamped: &RecordBatch) -> Result<RecordBatch> {
        let fields = stamped.schema_ref().fields();
        if fields.first().is_some_and(|field| !field.name().is_empty()) {
            return conform_stamped(stamped, &self.columns);
        } else if self.first_names.is_empty() {
            return Ok(stamped.clone());
        }
        let named = fields.iter().zip(&self.first_names).map(|(field, name)| field.as_ref().clone().with_name(name));
        let schema = rows::stamped_schema(&Schema::new(Vec::from_iter(named)));
        conform_stamped(&rows::named(stamped, &schema)?, &self.columns)
    }
}

/// Returns `rows` with these `columns`, matched by name. A column is NULL if the rows lack it, or have it with a type whose
/// values would change.
pub fn conform(rows: &RecordBatch, columns: &SchemaRef) -> Result<RecordBatch> {
    if rows.schema_ref().fields() == columns.fields() {
        return Ok(rows.clone());
    }
    let values = |field: &FieldRef| -> Result<ArrayRef> {
        let to = field.data_type();
        Ok(match rows.column_by_name(field.name()).filter(|values| converts(values.data_type(), to)) {
            Some(values) => cast(values, to)?,
            None => new_null_array(to, rows.num_rows()),
        })
    };
    let values: Vec<ArrayRef> = columns.fields().iter().map(values).collect::<Result<_>>()?;
    let field = |(field, values): (&FieldRef, &ArrayRef)| {
        Field::clone(field).with_nullable(field.is_nullable() || values.null_count() > 0)
    };
    let schema = Schema::new(Vec::from_iter(columns.fields().iter().zip(&values).map(field)));
    rows::named(&rows::batch(values, rows.num_rows())?, &Arc::new(schema))
}

/// Does what [`conform`] does, and keeps the stamps.
pub fn conform_stamped(stamped: &RecordBatch, columns: &SchemaRef) -> Result<RecordBatch> {
    let fields = stamped.schema_ref().fields();
    let width = fields.len() - crate::batch::STAMPS;
    if fields[..width] == columns.fields()[..] {
        return Ok(stamped.clone());
    }
    let rows = conform(&without_stamps(stamped)?, columns)?;
    let values = [rows.columns(), &stamped.columns()[width..]].concat();
    Ok(RecordBatch::try_new(rows::stamped_schema(rows.schema_ref()), values)?)
}

/// Returns whether [`conform`] keeps the values of a column whose type has changed.
pub fn converts(from: &DataType, to: &DataType) -> bool {
    widens(from, to) || (from.is_numeric() && *to == DataType::Float64) || (to.is_string() && can_cast_types(from, to))
}
