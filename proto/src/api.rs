//! The service as a trait, without its transport.

use tonic::{Result, codegen::BoxStream};

use crate::v1::*;

/// One direction of a streaming call.
pub type Messages<T> = BoxStream<T>;

/// The calls of `weir.v1.Weir`.
///
/// The server's service implements it and so does a gRPC connection, so a client takes the same path to a service in
/// its own process as to a remote one, without the copies.
#[tonic::async_trait]
pub trait Api: Send + Sync + 'static {
    /// Runs SQL.
    async fn execute(&self, request: ExecuteRequest) -> Result<ExecuteResponse>;
    /// Makes the definitions equal to those of some scripts. This is `weir.v1.Statements.Apply`.
    async fn apply(&self, _request: ApplyRequest) -> Result<ApplyResponse> {
        Err(tonic::Status::unimplemented("this service has no Apply"))
    }
    /// Lists the streams.
    async fn list_streams(&self, request: ListStreamsRequest) -> Result<ListStreamsResponse>;
    /// Describes one stream.
    async fn describe_stream(&self, request: DescribeStreamRequest) -> Result<DescribeStreamResponse>;
    /// Lists the continuous queries.
    async fn list_queries(&self, request: ListQueriesRequest) -> Result<ListQueriesResponse>;
    /// Describes one continuous query.
    async fn describe_query(&self, request: DescribeQueryRequest) -> Result<DescribeQueryResponse>;
    /// Appends rows to a stream.
    async fn ingest(&self, requests: Messages<IngestRequest>) -> Result<Messages<IngestResponse>>;
    /// Streams the results of a query.
    async fn subscribe(&self, request: SubscribeRequest) -> Result<Messages<SubscribeResponse>>;
    /// Streams the files of a savepoint.
    async fn savepoint(&self, request: SavepointRequest) -> Result<Messages<SavepointResponse>>;
    /// Makes a private namespace that lasts until the returned stream is dropped.
    async fn open_namespace(&self, request: OpenNamespaceRequest) -> Result<Messages<OpenNamespaceResponse>>;
}
