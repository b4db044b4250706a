//! The names that SQL has for Arrow's types.

use arrow::datatypes::DataType;

/// Returns the SQL name of `data_type`.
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
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "BYTEA".into(),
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
        Map(entry, _) if let Struct(parts) = entry.data_type() => {
            let parts: Vec<String> = parts.iter().map(|part| type_name(part.data_type())).collect();
            format!("MAP<{}>", parts.join(", "))
        }
        Dictionary(_, values) => type_name(values),
        other => other.to_string().to_uppercase(),
    }
}
