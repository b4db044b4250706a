//! The client, and the calls that have one answer.

use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::TryStreamExt;
use weir_formats::ipc;
use weir_proto::{Api, Messages, v1, v1::statement_result};

use crate::{Error, QueryInfo, Result, StreamInfo, connection::Connection};

/// A handle on a Weir service. Clones share one connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) api: Arc<dyn Api>,
    pub(crate) namespace: String,
    /// The call that keeps a private namespace open.
    _lease: Option<Arc<Mutex<Messages<v1::OpenNamespaceResponse>>>>,
}

/// SQL from one or more sources, which runs as one script.
#[derive(Debug, Clone, Default)]
pub struct Script(v1::ExecuteRequest);

impl Script {
    /// Adds statements. Errors in them refer to `name`, such as a file's.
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

    /// Whether `text` stands as a string in its SQL or its variables.
    pub(crate) fn has_string(&self, text: &str) -> bool {
        let literal = format!("'{}'", text.replace('\'', "''"));
        self.0
            .scripts
            .iter()
            .map(|script| &script.sql)
            .chain(self.0.variables.values())
            .any(|sql| sql.contains(&literal))
    }

    pub(crate) fn max_batch_rows(mut self, rows: u32) -> Self {
        self.0.max_batch_rows = rows;
        self
    }
}

impl<S: Into<String>> From<S> for Script {
    fn from(sql: S) -> Self {
        Self::default().source("", sql)
    }
}

/// What one statement gave.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Outcome {
    /// What was done, for people.
    Message(String),
    /// The rows of SELECT, SHOW, DESCRIBE or EXPLAIN.
    Rows(RecordBatch),
}

impl Client {
    /// Connects to `http://host:port`.
    pub async fn connect(url: &str) -> Result<Self> {
        Ok(Self::in_process(Connection::open(url).await?))
    }

    /// A client of a service in this process.
    pub fn in_process(service: impl Api) -> Self {
        Self { api: Arc::new(service), namespace: String::new(), _lease: None }
    }

    /// A client of a new, empty namespace, which goes when that client and its clones are dropped.
    pub async fn private(&self) -> Result<Self> {
        let mut lease = self.api.open_namespace(v1::OpenNamespaceRequest {}).await?;
        let namespace = present(lease.try_next().await?)?.namespace;
        Ok(Self { api: Arc::clone(&self.api), namespace, _lease: Some(Arc::new(Mutex::new(lease))) })
    }

    /// Runs SQL. Its definitions apply all or none.
    pub async fn execute(&self, script: impl Into<Script>) -> Result<Vec<Outcome>> {
        let response =
            self.api.execute(v1::ExecuteRequest { namespace: self.namespace.clone(), ..script.into().0 }).await?;
        if !response.missing_files.is_empty() {
            return Err(Error::MissingFiles(response.missing_files));
        }
        let outcome = |result: v1::StatementResult| match present(result.outcome)? {
            statement_result::Outcome::Message(message) => Ok(Outcome::Message(message)),
            statement_result::Outcome::Rows(rows) => Ok(Outcome::Rows(ipc::decode(rows)?)),
        };
        response.results.into_iter().map(outcome).collect()
    }

    /// Lists the streams.
    pub async fn streams(&self) -> Result<Vec<StreamInfo>> {
        Ok(self.api.list_streams(v1::ListStreamsRequest { namespace: self.namespace.clone() }).await?.streams)
    }

    /// Describes one stream.
    pub async fn stream(&self, name: &str) -> Result<StreamInfo> {
        let request = v1::DescribeStreamRequest { namespace: self.namespace.clone(), name: name.into() };
        present(self.api.describe_stream(request).await?.stream)
    }

    /// Lists the continuous queries.
    pub async fn queries(&self) -> Result<Vec<QueryInfo>> {
        Ok(self.api.list_queries(v1::ListQueriesRequest { namespace: self.namespace.clone() }).await?.queries)
    }

    /// Describes one continuous query.
    pub async fn query(&self, name: &str) -> Result<QueryInfo> {
        let request = v1::DescribeQueryRequest { namespace: self.namespace.clone(), name: name.into() };
        present(self.api.describe_query(request).await?.query)
    }
}

/// A part of an answer that the server always sends.
pub(crate) fn present<T>(part: Option<T>) -> Result<T> {
    part.ok_or_else(|| Error::Encoding("the server's answer is incomplete".into()))
}
