//! The types of columns.

use arrow::datatypes::{DataType, Field, TimeUnit};

use crate::{
    Error, Result, plan,
    sql::{ColumnType, ast::Ident},
};

/// Returns the type of a column that a stream reads from its input.
pub(super) fn declared(name: &Ident, column_type: ColumnType) -> Result<DataType> {
    Ok(match column_type {
        ColumnType::List(item) => DataType::new_list(declared(name, *item)?, true),
        ColumnType::Struct(fields) => {
            let field =
                |(name, column_type): (Ident, _)| Ok(Field::new(&name.value, declared(&name, column_type)?, true));
            DataType::Struct(fields.into_iter().map(field).collect::<Result<_>>()?)
        }
        ColumnType::Simple(sql_type) => {
            let refusal = format!(
                "the type {sql_type} is not supported for a stream's column; read it as TEXT and cast it in a query"
            );
            plan::data_type(name, sql_type)
                .ok()
                .filter(is_readable)
                .ok_or_else(|| Error::unsupported(refusal).at(name.span.start))?
        }
    })
}

fn is_readable(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        List(item) => is_readable(item.data_type()),
        Utf8 | Boolean | Float32 | Float64 | Decimal128(..) | Date32 => true,
        Timestamp(TimeUnit::Microsecond, None) | Time64(TimeUnit::Nanosecond) => true,
        other => other.is_integer(),
    }
}
