//! The types of columns.

use arrow::datatypes::{DataType, Field, TimeUnit};

use crate::{
    Error, Result, plan,
    sql::{ColumnType, ast::Ident},
};

/// The type of a column that a stream reads from its input.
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

/// How SQL writes `data_type`.
pub fn type_name(data_type: &DataType) -> String {
    use DataType::*;
    match data_type {
        Boolean => "BOOLEAN".into(),
        Int8 => "TINYINT".into(),
        Int16 => "SMALLINT".into(),
        Int32 => "INT".into(),
        Int64 => "BIGINT".into(),
        UInt8 => "TINYINT UNSIGNED".into(),
        UInt16 => "SMALLINT UNSIGNED".into(),
        UInt32 => "INT UNSIGNED".into(),
        UInt64 => "BIGINT UNSIGNED".into(),
        Float32 => "FLOAT".into(),
        Float64 => "DOUBLE".into(),
        Decimal128(precision, scale) | Decimal256(precision, scale) => format!("DECIMAL({precision}, {scale})"),
        Utf8 | LargeUtf8 | Utf8View => "TEXT".into(),
        Binary | LargeBinary | BinaryView => "BYTEA".into(),
        Date32 | Date64 => "DATE".into(),
        Time32(_) | Time64(_) => "TIME".into(),
        Timestamp(_, None) => "TIMESTAMP".into(),
        Timestamp(_, Some(_)) => "TIMESTAMP WITH TIME ZONE".into(),
        Interval(_) | Duration(_) => "INTERVAL".into(),
        List(item) | LargeList(item) | FixedSizeList(item, _) => format!("ARRAY<{}>", type_name(item.data_type())),
        Struct(fields) => {
            let fields = fields.iter().map(|field| format!("{} {}", field.name(), type_name(field.data_type())));
            format!("STRUCT<{}>", fields.collect::<Vec<_>>().join(", "))
        }
        other => other.to_string().to_uppercase(),
    }
}
