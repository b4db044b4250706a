//! What a connector implements to take a query's results.

use arrow::{
    array::RecordBatch,
    datatypes::{Schema, SchemaRef},
};
use weir_engine::ConnectorOptions;

use crate::{error::Result, runtime::Environment, storage::format::SinkOffset};

/// A place for results, as the options of a sink or a query describe it.
pub(crate) trait Sink: Send + Sync {
    /// Refuses options that could never work on this server. It must not open a connection. Without an
    /// `environment`, files and secrets go unchecked.
    fn check(&self, columns: &Schema, environment: Option<&Environment>) -> Result<()>;

    /// Says where the results go, such as `the file out.csv`.
    fn destination(&self) -> String;

    /// Returns whether all results must have the columns of the first, as those below one header must.
    fn has_fixed_columns(&self) -> bool {
        false
    }

    /// Returns whether the sink writes to this machine, so that no other node of a cluster could take it over.
    fn is_local(&self) -> bool {
        false
    }

    fn on_error(&self) -> OnError;

    /// Opens a writer, and returns the offset at which it goes on. That is `context.stored` or later: after a crash,
    /// the outside can have more than is stored, and must not get those results again.
    fn open(&self, context: SinkContext) -> Result<(Box<dyn SinkWriter>, SinkOffset)>;
}

/// What becomes of a result that a sink cannot take as it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnError {
    /// The sink tries the result again and again, and delivers none after it.
    Wait,
    /// The result goes to its query's dead letters.
    Drop,
}

impl OnError {
    pub(super) fn parse(options: &mut ConnectorOptions) -> weir_engine::Result<Self> {
        Ok(options.choice("on_error", &[("wait", Self::Wait), ("drop", Self::Drop)])?.unwrap_or(Self::Wait))
    }
}

pub(crate) struct SinkContext {
    /// Names one sink within one history, and so one series of results.
    pub(crate) id: String,
    pub(crate) columns: SchemaRef,
    pub(crate) stored: SinkOffset,
    /// Whether `stored` is from another destination, which may have had later results too.
    pub(crate) has_moved: bool,
    /// No delivery of this series can have gone past this offset. An outside that says otherwise has had the results of
    /// a later copy of the data folder.
    pub(crate) offered: u64,
    pub(crate) environment: Environment,
}

pub(crate) trait SinkWriter {
    /// Writes the results before `offset`. Returns once they are durable, with the number of bytes that they took.
    fn write(&mut self, batches: &[RecordBatch], offset: u64) -> Result<(SinkOffset, usize)>;

    /// After a write has failed, this fails if that was because of any of `rows`. It must write nothing.
    fn blame(&mut self, rows: &RecordBatch) -> Result<()>;
}
