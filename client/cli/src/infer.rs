//! `weir infer`.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use arrow::datatypes::{DataType, Field};
use indicatif::ProgressBar;
use weir_formats::{Chunk, DateOrder, Inferred, Listener, infer, printable};

use crate::{Failure, Result, feed::read_file, summary::interval};

#[derive(clap::Args)]
#[command(after_help = "Example:
  weir infer readings.csv > stream.sql")]
pub struct Infer {
    /// Any file that `weir ingest` reads, of which the first rows are looked at; - is standard input
    file: PathBuf,
}

/// Takes the first chunk, and then stops the reading.
struct FirstChunk(Option<weir_formats::Result<Inferred>>);

impl Listener for FirstChunk {
    fn chunk(&mut self, chunk: Chunk) -> weir_formats::Result<()> {
        self.0 = Some(infer(chunk.format, chunk.data));
        Err(io::Error::other("enough").into())
    }
}

impl Infer {
    pub(crate) fn execute(self) -> Result {
        Ok(io::stdout().write_all(statement(&stream_name(&self.file), &of_file(&self.file)?).as_bytes())?)
    }
}

pub(crate) fn of_file(file: &Path) -> Result<Inferred> {
    let mut first = FirstChunk(None);
    let outcome = read_file(file, false, &ProgressBar::hidden(), &mut first);
    match first.0.unwrap_or_else(|| outcome.map(|()| Inferred::default())) {
        Ok(inferred) if inferred.columns.is_empty() => {
            Err(Failure::file(file, printable(inferred.doubts.first().map_or("it has no rows", String::as_str))))
        }
        inferred => inferred.map_err(|error| Failure::file(file, error)),
    }
}

fn stream_name(file: &Path) -> String {
    let stem = file.file_prefix().unwrap_or_default().to_string_lossy().to_lowercase();
    let name: String = stem
        .chars()
        .map(|character| if character.is_ascii_alphanumeric() { character } else { '_' })
        .take(64)
        .collect();
    if name.starts_with(|first: char| first.is_ascii_alphabetic()) { name } else { "events".into() }
}

pub(crate) fn statement(
    name: &str,
    Inferred { columns, event_time, times, has_decimal_commas, doubts, .. }: &Inferred,
) -> String {
    let mut lines: Vec<String> = declarations(&columns.iter().collect::<Vec<_>>());
    lines.extend(event_time.iter().map(|(name, behind)| {
        let delay = if *behind > 0 { format!(" - {}", interval(*behind)) } else { String::new() };
        format!("WATERMARK FOR {0} AS {0}{delay}", identifier(name, columns.iter()))
    }));
    let order = times
        .date_order
        .map(|order| if order == DateOrder::DayFirst { "date_order = 'dmy'" } else { "date_order = 'mdy'" });
    let options: Vec<&str> = order.into_iter().chain(has_decimal_commas.then_some("decimal_mark = ','")).collect();
    let options = if options.is_empty() { String::new() } else { format!(" WITH ({})", options.join(", ")) };
    let timeless =
        event_time.is_none().then_some("windows need a WATERMARK FOR a column that is a TIMESTAMP in every row");
    let comments: String =
        doubts.iter().map(String::as_str).chain(timeless).map(|doubt| format!("-- {}\n", printable(doubt))).collect();
    format!("{comments}CREATE STREAM {name} (\n  {}\n){options};\n", lines.join(",\n  "))
}

/// Returns the name and the type of each column, or of each field of a struct.
fn declarations(fields: &[&Field]) -> Vec<String> {
    let declaration = |field: &&Field| {
        format!("{} {}", identifier(field.name(), fields.iter().copied()), type_name(field.data_type()))
    };
    fields.iter().map(declaration).collect()
}

/// Quotes `name` unless it is a plain identifier, so that text from a file is never read as SQL. A name that differs
/// from one of its `neighbours` only in case needs quotes too.
fn identifier<'a>(name: &str, neighbours: impl Iterator<Item = &'a Field>) -> String {
    let lower = name.to_lowercase();
    let has_twin = neighbours.filter(|other| other.name().to_lowercase() == lower).count() > 1;
    let is_plain = name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
    if is_plain && !has_twin { name.into() } else { format!("`{}`", printable(name).replace('`', "``")) }
}

fn type_name(data_type: &DataType) -> String {
    use DataType::*;
    match data_type {
        Boolean => "BOOLEAN".into(),
        UInt64 => "BIGINT UNSIGNED".into(),
        integer if integer.is_integer() => "BIGINT".into(),
        Float32 | Float64 => "DOUBLE".into(),
        Decimal128(precision, scale) => format!("DECIMAL({precision}, {scale})"),
        Timestamp(..) => "TIMESTAMP".into(),
        Time64(_) => "TIME".into(),
        List(item) => format!("ARRAY<{}>", type_name(item.data_type())),
        Struct(fields) => {
            format!(
                "STRUCT<{}>",
                declarations(&fields.iter().map(|field| &**field).collect::<Vec<&Field>>()).join(", ")
            )
        }
        _ => "TEXT".into(),
    }
}
