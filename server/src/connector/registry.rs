//! Finding the connector that a statement names, and having it parse its options.

use std::{path::Path, sync::Arc};

use arrow::datatypes::DataType;
use weir_engine::{Body, ConnectorOptions, Connectors, Definition, Direction, StreamOptions, type_name};

use super::{CONNECTORS, Sink, Source};
use crate::error::Result;

/// What the folder of a connector declares.
pub(super) struct Connector {
    /// The values of the option `connector` that choose it.
    pub(super) names: &'static [&'static str],
    pub(super) source_options: &'static [&'static str],
    pub(super) source: Option<ParseSource>,
    pub(super) sink_options: &'static [&'static str],
    pub(super) sink: Option<ParseSink>,
}

type ParseSource = fn(ConnectorOptions, &StreamOptions) -> weir_engine::Result<Arc<dyn Source>>;
type ParseSink = fn(ConnectorOptions) -> weir_engine::Result<Arc<dyn Sink>>;

/// The connectors, as the planner sees them.
pub(crate) static REGISTRY: Registry = Registry;

pub(crate) struct Registry;

/// Returns the source that a stream's options describe, unless producers send its rows.
pub(crate) fn source_of(options: &StreamOptions) -> weir_engine::Result<Option<Arc<dyn Source>>> {
    let parse = |own: &ConnectorOptions| Some(find(own)?.source?(own.clone(), options));
    options.source.as_ref().and_then(parse).transpose()
}

/// Returns the sink that a query's options describe, if they have one.
pub(crate) fn sink_of(options: Option<&ConnectorOptions>) -> weir_engine::Result<Option<Arc<dyn Sink>>> {
    options.and_then(|options| Some(find(options)?.sink?(options.clone()))).transpose()
}

/// Refuses a new definition whose connector could never work on this server. It opens no connection.
pub(crate) fn check(definition: &Definition, allowed_folder: Option<&Path>) -> Result<()> {
    match &definition.body {
        Body::Stream(stream) if let Some(source) = source_of(stream.options())? => source.check(allowed_folder),
        Body::Query(query) if let Some(sink) = sink_of(query.options().sink.as_ref())? => {
            sink.check(definition.columns(), allowed_folder)
        }
        _ => Ok(()),
    }
}

fn find(options: &ConnectorOptions) -> Option<&'static Connector> {
    CONNECTORS.iter().find(|connector| connector.names.contains(&options.connector()))
}

impl Connectors for Registry {
    fn names(&self, direction: Direction) -> Vec<&'static str> {
        let serves = |connector: &&Connector| match direction {
            Direction::Source => connector.source.is_some(),
            Direction::Sink => connector.sink.is_some(),
        };
        CONNECTORS.iter().filter(serves).flat_map(|connector| connector.names).copied().collect()
    }

    fn option_names(&self, direction: Direction) -> Vec<&'static str> {
        let options = |connector: &Connector| match direction {
            Direction::Source => connector.source_options,
            Direction::Sink => connector.sink_options,
        };
        CONNECTORS.iter().flat_map(options).copied().collect()
    }

    fn check_source(&self, options: &StreamOptions) -> weir_engine::Result<()> {
        source_of(options).map(drop)
    }

    fn check_metadata(&self, options: &StreamOptions, key: &str, data_type: &DataType) -> weir_engine::Result<()> {
        let problem = match source_of(options)? {
            None => format!("a METADATA column needs connector = '{}'", self.names(Direction::Source).join("' or '")),
            Some(source) => match source.metadata_type(key)? {
                Some(needed) if needed != *data_type => {
                    format!("a message's {key} is of the type {}", type_name(&needed))
                }
                _ => return Ok(()),
            },
        };
        Err(weir_engine::Error::invalid(problem))
    }

    fn check_sink(&self, options: &ConnectorOptions) -> weir_engine::Result<()> {
        sink_of(Some(options)).map(drop)
    }
}
