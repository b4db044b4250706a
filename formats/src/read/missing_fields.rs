//! Finds declared names that an input lacks while it has undeclared ones, which suggests a mistyped name.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Fields};
use serde_json::value::RawValue;

use super::{
    Warning,
    names::{self, Likeness},
};

/// How many rows, or items of their lists, are looked at.
const SAMPLE_SIZE: usize = 100;

/// A sample of a value in the input, from which the names of its fields can be read.
pub(super) enum Sample<'a> {
    /// The text of the value in the first rows.
    Json(Vec<&'a [u8]>),
    Arrow(&'a DataType),
    /// The field names of a record, without the names of nested fields.
    Names(Vec<String>),
}

impl<'a> Sample<'a> {
    pub(super) fn of_json_lines(text: &'a [u8]) -> Self {
        Self::Json(text.split(|byte| b"\r\n".contains(byte)).take(SAMPLE_SIZE).collect())
    }

    /// Returns the keys or the fields of the value, each with a sample of its own.
    pub(super) fn members(self) -> Vec<(String, Self)> {
        match self {
            Self::Json(values) => {
                let objects = values.into_iter().flat_map(serde_json::from_slice::<BTreeMap<String, &RawValue>>);
                let mut members = BTreeMap::<String, Vec<_>>::new();
                for (key, value) in objects.flatten() {
                    members.entry(key).or_default().push(value.get().as_bytes());
                }
                members.into_iter().map(|(key, values)| (key, Self::Json(values))).collect()
            }
            Self::Arrow(DataType::Struct(fields)) => {
                fields.iter().map(|field| (field.name().clone(), Self::Arrow(field.data_type()))).collect()
            }
            Self::Arrow(_) => Vec::new(),
            Self::Names(names) => names.into_iter().map(|name| (name, Self::Names(Vec::new()))).collect(),
        }
    }

    fn items(self) -> Self {
        use DataType::*;
        match self {
            Self::Json(values) => {
                let items = values.into_iter().flat_map(serde_json::from_slice::<Vec<&RawValue>>).flatten();
                Self::Json(items.take(SAMPLE_SIZE).map(|item| item.get().as_bytes()).collect())
            }
            Self::Arrow(
                List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _),
            ) => Self::Arrow(item.data_type()),
            _ => Self::Names(Vec::new()),
        }
    }

    /// Returns a warning about the `columns`, and their nested fields, that the rows of this sample lack.
    pub(super) fn warning(self, columns: &Fields) -> Option<Warning> {
        let missing = self.missing_members(columns, "").join(", ");
        (!missing.is_empty())
            .then(|| Warning::new(format!("missing from the first rows, and so NULL there: {missing}")))
    }

    /// Returns the paths of the missing fields inside the value at `path`, which has the `declared` type.
    pub(super) fn missing_fields(self, declared: &DataType, path: &str) -> Vec<String> {
        match declared {
            DataType::Struct(fields) => self.missing_members(fields, &format!("{path}.")),
            DataType::List(item) if item.data_type().is_nested() => self.items().missing_fields(item.data_type(), path),
            _ => Vec::new(),
        }
    }

    fn missing_members(self, fields: &Fields, prefix: &str) -> Vec<String> {
        let members = self.members();
        let filled = names::assign(members.iter().map(|(name, _)| name.as_str()), fields, Likeness::OtherCase);
        let path = |field: usize| format!("{prefix}{}", fields[field].name());
        let mut missing = Vec::new();
        if filled.contains(&None) {
            missing.extend((0..fields.len()).filter(|&field| !filled.contains(&Some(field))).map(path));
        }
        for ((_, member), field) in members.into_iter().zip(filled) {
            if let Some(field) = field {
                missing.extend(member.missing_fields(fields[field].data_type(), &path(field)));
            }
        }
        missing
    }
}
