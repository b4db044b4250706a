//! Finding the connector that a statement names, and having it parse its options.

use std::{collections::BTreeMap, sync::Arc};

use arrow::datatypes::DataType;
use weir_engine::{Body, Change, ConnectorOptions, Connectors, Definition, Direction, StreamOptions, type_name};

use super::{CONNECTORS, Sink, Source};
use crate::{
    error::{Error, Result},
    runtime::Environment,
};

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

/// Returns the sink that these options describe, if there are any.
pub(crate) fn sink_of(options: Option<&ConnectorOptions>) -> weir_engine::Result<Option<Arc<dyn Sink>>> {
    options.and_then(|options| Some(find(options)?.sink?(options.clone()))).transpose()
}

/// Refuses a transaction that leaves a connector which could never work on this server. It opens no connection. Without
/// an `environment`, files and secrets go unchecked.
pub(crate) fn check(changes: &[Change], environment: Option<&Environment>) -> Result<()> {
    let named =
        |definition: &Definition, error: Error| Error::BadRequest(format!("the {}: {error}", definition.title()));
    // Only the first and the last form of a definition ever run.
    let mut altered: BTreeMap<String, [&Definition; 2]> = BTreeMap::new();
    for change in changes {
        if let Some(made) = change.made() {
            check_definition(made, environment).map_err(|error| named(made, error))?;
        }
        match change {
            Change::Replace(ended) | Change::Drop(ended) => _ = altered.remove(&ended.name().to_lowercase()),
            Change::Alter(alteration) => {
                for (old, new) in alteration.forms() {
                    altered.entry(old.name().to_lowercase()).or_insert([old, new])[1] = new;
                }
            }
            Change::Create(_) | Change::Keep(_) | Change::Nothing(_) => {}
        }
    }
    // PAUSE must work on a connector whose secret or folder is gone, and so must an ALTER of something else.
    for [old, new] in altered.into_values().filter(|[old, new]| old.sql != new.sql || old.columns() != new.columns()) {
        let checked = check_definition(new, environment).and_then(|()| check_new_columns(old, new));
        checked.map_err(|error| named(new, error))?;
    }
    Ok(())
}

fn check_definition(definition: &Definition, environment: Option<&Environment>) -> Result<()> {
    match &definition.body {
        Body::Stream(stream) if let Some(source) = source_of(stream.options())? => source.check(environment),
        _ => sink_of(definition.sink())?.map_or(Ok(()), |sink| sink.check(definition.columns(), environment)),
    }
}

fn check_new_columns(old: &Definition, new: &Definition) -> Result<()> {
    let names = |it: &Definition| Vec::from_iter(it.columns().fields().iter().map(|field| field.name().clone()));
    match sink_of(old.sink())?.zip(sink_of(new.sink())?) {
        Some((before, sink))
            if sink.has_fixed_columns() && before.destination() == sink.destination() && names(old) != names(new) =>
        {
            let way_out = "keep them, or give the sink another path in the same script";
            Err(Error::BadRequest(format!("{} has a header with the present columns; {way_out}", sink.destination())))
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

    fn is_same_source(&self, old: &StreamOptions, new: &StreamOptions) -> bool {
        let identity = |options| source_of(options).ok().flatten().map(|it| (it.system(), it.topic().to_owned()));
        identity(old) == identity(new)
    }

    fn check_sink(&self, options: &ConnectorOptions) -> weir_engine::Result<()> {
        sink_of(Some(options)).map(drop)
    }
}
