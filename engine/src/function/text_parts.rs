//! Flink's functions that pick one part of a text. DataFusion's would make a list of all the parts of each row first.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, StringArray},
    datatypes::{DataType, Field, FieldRef, Int64Type},
};
use datafusion::{
    common::{exec_datafusion_err, plan_err},
    error::Result,
    logical_expr::{
        ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
    },
};
use regex::{CaptureLocations, Regex};

use super::ParseCache;

pub(super) fn functions() -> impl Iterator<Item = ScalarUDF> {
    let function = |kind| TextPart { kind, signature: Signature::user_defined(Volatility::Immutable) }.into();
    [Kind::SplitIndex, Kind::RegexpExtract].into_iter().map(function)
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Kind {
    SplitIndex,
    RegexpExtract,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct TextPart {
    kind: Kind,
    signature: Signature,
}

impl ScalarUDFImpl for TextPart {
    fn name(&self) -> &str {
        match self.kind {
            Kind::SplitIndex => "split_index",
            Kind::RegexpExtract => "regexp_extract",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        use DataType::{Int64, Utf8};
        match (&self.kind, types) {
            (_, [_, rule, _]) if !rule.is_numeric() => Ok(vec![Utf8, Utf8, Int64]),
            (Kind::RegexpExtract, [_, _]) => Ok(vec![Utf8, Utf8]),
            (Kind::SplitIndex, _) => plan_err!("write SPLIT_INDEX(text, 'separator', index)"),
            (Kind::RegexpExtract, _) => plan_err!("write REGEXP_EXTRACT(text, 'pattern' [, group])"),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        if self.kind == Kind::RegexpExtract
            && let Some(pattern) = args.scalar_arguments[1].and_then(|pattern| pattern.try_as_str()?)
        {
            compile(pattern)?;
        }
        Ok(Arc::new(Field::new(self.name(), DataType::Utf8, true)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let args = ColumnarValue::values_to_arrays(&call.args)?;
        let mut compiled = ParseCache::default();
        let parts = match self.kind {
            Kind::SplitIndex => pick(&args, |text, separator, index| Ok(split_index(text, separator, index))),
            Kind::RegexpExtract => pick(&args, |text, pattern, group| {
                let (regex, groups) = compiled.get_or_parse(pattern, compile)?;
                Ok(regex.captures_read(groups, text).and(groups.get(group)).map(|(start, end)| &text[start..end]))
            }),
        };
        Ok(ColumnarValue::Array(Arc::new(parts?)))
    }
}

/// Calls `part` for each row with its text, its separator or pattern, and the index of the wanted part. The index is 0
/// if the SQL call has none.
fn pick<'a>(
    args: &'a [ArrayRef],
    mut part: impl FnMut(&'a str, &'a str, usize) -> Result<Option<&'a str>>,
) -> Result<StringArray> {
    let indices = args.get(2).map(|indices| indices.as_primitive::<Int64Type>());
    let index = |row| match indices {
        Some(indices) => usize::try_from(indices.value(row)).ok().filter(|_| indices.is_valid(row)),
        None => Some(0),
    };
    let rows = args[0].as_string::<i32>().iter().zip(args[1].as_string::<i32>()).enumerate();
    rows.map(|(row, (text, rule))| match (text, rule, index(row)) {
        (Some(text), Some(rule), Some(index)) => part(text, rule, index),
        _ => Ok(None),
    })
    .collect()
}

fn split_index<'a>(text: &'a str, separator: &str, index: usize) -> Option<&'a str> {
    match *separator.as_bytes() {
        _ if text.is_empty() => None,
        [] => text.split(char::is_whitespace).nth(index),
        // Parts are short, and a plain loop is done before a search has been set up.
        [byte] => text.split(|letter| letter == char::from(byte)).nth(index),
        _ => text.split(separator).nth(index),
    }
}

fn compile(pattern: &str) -> Result<(Regex, CaptureLocations)> {
    let regex =
        Regex::new(pattern).map_err(|why| exec_datafusion_err!("REGEXP_EXTRACT cannot use its pattern: {why}"))?;
    let groups = regex.capture_locations();
    Ok((regex, groups))
}
