//! A file of the server as a sink, with a line for each result.

mod writer;

use std::sync::Arc;

use arrow::datatypes::Schema;
use weir_engine::{ConnectorOptions, must_be};
use weir_formats::Style;

use self::writer::FileWriter;
use super::{OnError, Sink, SinkContext, SinkWriter, paths, registry::Connector};
use crate::{error::Result, runtime::Environment, storage::format::SinkOffset};

pub(super) const CONNECTOR: Connector = Connector {
    names: &["file", "filesystem"],
    source_options: &[],
    source: None,
    sink_options: &["format", "path", "exact_text", "on_error"],
    sink: Some(parse),
};

struct FileSink {
    /// The path as the statement has it.
    path: String,
    style: Style,
    on_error: OnError,
}

fn parse(mut options: ConnectorOptions) -> weir_engine::Result<Arc<dyn Sink>> {
    let format = options.choice("format", &[("json", Style::Json), ("csv", Style::Csv)])?;
    let path = options.required("path")?;
    let style = match (format, path.rsplit('.').next().unwrap_or_default().to_ascii_lowercase().as_str()) {
        (Some(style), _) => style,
        (None, "csv") => Style::Csv,
        (None, "json" | "jsonl") => Style::Json,
        (None, _) => return Err(must_be("format", "'csv' or 'json' for such a path")),
    };
    let style = match (style, options.choice("exact_text", &[("true", true), ("false", false)])?) {
        (Style::Csv, Some(true)) => Style::ExactCsv,
        _ => style,
    };
    let on_error = OnError::parse(&mut options)?;
    options.finish(Arc::new(FileSink { path, style, on_error }) as _)
}

impl Sink for FileSink {
    fn check(&self, _: &Schema, environment: Option<&Environment>) -> Result<()> {
        environment.map_or(Ok(()), |it| paths::inside(it.allowed_folder.as_deref(), &self.path).map(drop))
    }

    fn destination(&self) -> String {
        format!("the file {}", self.path)
    }

    fn has_fixed_columns(&self) -> bool {
        !matches!(self.style, Style::Json)
    }

    fn is_local(&self) -> bool {
        true
    }

    fn on_error(&self) -> OnError {
        self.on_error
    }

    fn open(&self, context: SinkContext) -> Result<(Box<dyn SinkWriter>, SinkOffset)> {
        let path = paths::inside(context.environment.allowed_folder.as_deref(), &self.path)?;
        let (writer, offset) = FileWriter::open(path, self.style, context.columns, context.stored)?;
        Ok((Box::new(writer), offset))
    }
}
