//! The names that SQL has for Arrow's types.

use arrow::datatypes::DataType;

/// Returns the SQL names of `types`, in parentheses.
pub(crate) fn type_names<'a>(types: impl IntoIterator<Item = &'a DataType>) -> String {
    format!("({})", Vec::from_iter(types.into_iter().map(type_name)).join(", "))
}

/// Returns whether each value of `from` is also one of `to`.
pub(crate) fn widens(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    let bytes = |data_type: &DataType| data_type.primitive_width().unwrap_or(0);
    match (from, to) {
        _ if from.equals_datatype(to) && type_name(from) == type_name(to) => true,
        (Float32, Float64) => true,
        (&Decimal128(digits, scale), &Decimal128(more_digits, more_scale)) => {
            more_scale >= scale
                && i16::from(more_digits) - i16::from(more_scale) >= i16::from(digits) - i16::from(scale)
        }
        _ if !from.is_integer() => false,
        (_, &Decimal128(digits, scale)) => {
            let most_digits = (u64::MAX >> (64 - 8 * bytes(from) + usize::from(from.is_signed_integer()))).ilog10() + 1;
            i64::from(digits) - i64::from(scale) >= most_digits.into()
        }
        _ => {
            let has_sign = to.is_signed_integer() || to.is_floating();
            bytes(to) > bytes(from) && (has_sign || (from.is_unsigned_integer() && to.is_unsigned_integer()))
        }
    }
}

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
