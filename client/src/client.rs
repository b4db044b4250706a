//! The client and its unary calls.

use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::TryStreamExt;
use weir_formats::ipc;
use weir_proto::{Api, Messages, v1, v1::statement_result};

use crate::{ConnectOptions, Error, QueryInfo, Result, StreamInfo, connection::Connection, retry::RetryPolicy};

/// A handle on a Weir service. Clones share one connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) api: Arc<dyn Api>,
    pub(crate) namespace: String,
    pub(crate) retry: RetryPolicy,
    /// The call that keeps a private namespace open.
    _lease: Option<Arc<Mutex<Messages<v1::OpenNamespaceResponse>>>>,
}

/// SQL from one or more sources, which runs as one script.
#[derive(Debug, Clone, Default)]
pub struct Script(pub(crate) v1::ExecuteRequest);

impl Script {
    /// Adds statements. Errors in them refer to `name`, which is typically a file name.
    pub fn source(mut self, name: impl Into<String>, sql: impl Into<String>) -> Self {
        self.0.scripts.push(v1::Script { name: name.into(), sql: sql.into() });
        self
    }

    /// Overrides `SET VARIABLE name` with an SQL literal, such as `1010` or `'text'`.
    pub fn variable(mut self, name: impl Into<String>, literal: impl Into<String>) -> Self {
        self.0.variables.insert(name.into(), literal.into());
        self
    }

    /// Adds the contents of the file that a static table has as its `path`.
    pub fn file(mut self, path: impl Into<String>, contents: impl Into<Bytes>) -> Self {
        self.0.files.insert(path.into(), contents.into());
        self
    }

    /// Returns whether `text` appears as a string literal in the script's SQL or variables.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn has_string(&self, text: &str) -> bool {
        let literal = format!("'{}'", text.replace('\'', "''"));
        self.0
            .scripts
            .iter()
            .map(|script| &script.sql)
            .chain(self.0.variables.values())
            .any(|sql| sql.contains(&literal))
    }

    /// Caps the rows of a micro-batch; 0 leaves that to the server.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn max_batch_rows(mut self, rows: u32) -> Self {
        self.0.max_batch_rows = rows;
        self
    }
}

impl<S: Into<String>> From<S> for Script {
    fn from(sql: S) -> Self {
        Self::default().source("", sql)
    }
}

/// The result of one statement.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Outcome {
    /// A human-readable description of what the statement did.
    Message(String),
    /// The rows of SELECT, SHOW, DESCRIBE or EXPLAIN.
    Rows(RecordBatch),
}

impl Client {
    /// Connects to `http://host:port` or `https://host:port`.
    pub async fn connect(url: &str) -> Result<Self> {
        Self::connect_with(url, ConnectOptions::default()).await
    }

    /// Connects to the server at `url`, with these `options`.
    pub async fn connect_with(url: &str, options: ConnectOptions) -> Result<Self> {
        let connection = Connection::open(url, &options).await?;
        Ok(Self { retry: options.retry, ..Self::in_process(connection) })
    }

    /// Returns a client of a service in this process.
    pub fn in_process(service: impl Api) -> Self {
        Self { api: Arc::new(service), namespace: String::new(), retry: RetryPolicy::default(), _lease: None }
    }

    /// Returns a client of a new, empty namespace. The server removes the namespace when that client and its clones
    /// are dropped, or when the connection breaks, so that client never waits for an unavailable server.
    pub async fn private(&self) -> Result<Self> {
        let mut lease = self.api.open_namespace(v1::OpenNamespaceRequest {}).await?;
        let namespace = present(lease.try_next().await?)?.namespace;
        Ok(Self {
            api: Arc::clone(&self.api),
            namespace,
            retry: RetryPolicy::default(),
            _lease: Some(Arc::new(Mutex::new(lease))),
        })
    }

    /// Returns a clone for a streaming call, which must not keep a private namespace open.
    pub(crate) fn without_lease(&self) -> Self {
        Self { _lease: None, ..self.clone() }
    }

    /// Returns a clone whose calls fail at once if the server is unavailable.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub fn without_retry(&self) -> Self {
        Self { retry: RetryPolicy::default(), ..self.clone() }
    }

    /// Runs a script, whose definitions apply atomically. The script is not sent again if the connection breaks,
    /// because it may have run.
    pub async fn execute(&self, script: impl Into<Script>) -> Result<Vec<Outcome>> {
        Ok(self.execute_with_warnings(script).await?.0)
    }

    /// Runs SQL as [`execute`](Self::execute) does, and also returns the server's warnings about it.
    pub async fn execute_with_warnings(&self, script: impl Into<Script>) -> Result<(Vec<Outcome>, Vec<String>)> {
        let request = v1::ExecuteRequest { namespace: self.namespace.clone(), ..script.into().0 };
        let execute = || async { Ok(self.api.execute(request.clone()).await?) };
        let response = self.retry.call_while(|error| matches!(error, Error::Connect { .. }), execute).await?;
        if !response.missing_files.is_empty() {
            return Err(Error::MissingFiles(response.missing_files));
        }
        let outcome = |result: v1::StatementResult| match present(result.outcome)? {
            statement_result::Outcome::Message(message) => Ok(Outcome::Message(message)),
            statement_result::Outcome::Rows(rows) => Ok(Outcome::Rows(ipc::decode(rows).map_err(Error::encoding)?)),
        };
        Ok((response.results.into_iter().map(outcome).collect::<Result<_>>()?, response.warnings))
    }

    /// Runs SQL that is safe to run twice, and sends it again if the connection breaks.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub async fn execute_idempotent(&self, sql: &str) -> Result<Vec<Outcome>> {
        self.retry.call(|| self.execute(sql.to_owned())).await
    }

    /// Starts a savepoint, and returns the chunks of its files.
    // For weir-cli only; not stable.
    #[doc(hidden)]
    pub async fn savepoint(&self) -> Result<Messages<v1::SavepointResponse>> {
        Ok(self.api.savepoint(v1::SavepointRequest {}).await?)
    }

    /// Lists the streams.
    pub async fn streams(&self) -> Result<Vec<StreamInfo>> {
        let request = v1::ListStreamsRequest { namespace: self.namespace.clone() };
        self.retry.call(|| async { Ok(self.api.list_streams(request.clone()).await?.streams) }).await
    }

    /// Describes one stream.
    pub async fn stream(&self, name: &str) -> Result<StreamInfo> {
        let request = v1::DescribeStreamRequest { namespace: self.namespace.clone(), name: name.into() };
        self.retry.call(|| async { present(self.api.describe_stream(request.clone()).await?.stream) }).await
    }

    /// Lists the continuous queries.
    pub async fn queries(&self) -> Result<Vec<QueryInfo>> {
        let request = v1::ListQueriesRequest { namespace: self.namespace.clone() };
        self.retry.call(|| async { Ok(self.api.list_queries(request.clone()).await?.queries) }).await
    }

    /// Describes one continuous query.
    pub async fn query(&self, name: &str) -> Result<QueryInfo> {
        let request = v1::DescribeQueryRequest { namespace: self.namespace.clone(), name: name.into() };
        self.retry.call(|| async { present(self.api.describe_query(request.clone()).await?.query) }).await
    }
}

/// Unwraps a part of a response that the server always sends, and fails if the part is missing.
pub(crate) fn present<T>(part: Option<T>) -> Result<T> {
    part.ok_or_else(|| Error::Encoding("the server's answer is incomplete".into()))
}
