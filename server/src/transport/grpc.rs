//! gRPC as a thin adapter on the service, with health checks and reflection.

use std::io;

use axum::{Router, body::Body, http, middleware::map_request};
use futures::TryStreamExt;
use tonic::{Request, Response, Result, Status, Streaming, service::Routes};
use weir_proto::{
    Api, DESCRIPTORS, Messages,
    v1::{
        weir_server::{Weir, WeirServer},
        *,
    },
};

use super::MAX_REQUEST_BYTES;
use crate::service::{Role, Service};

pub(crate) async fn routes(service: Service) -> io::Result<Router> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<WeirServer<Grpc>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(WeirServer::new(Grpc(service)).max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(health)
        .add_service(reflection().build_v1().map_err(io::Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(io::Error::other)?);
    Ok(routes.into_axum_router().layer(map_request(fail_when_cancelled)))
}

/// Makes a cancelled call fail. Tonic treats it as the end of the requests, which would end a backfill as if complete.
async fn fail_when_cancelled(request: http::Request<Body>) -> http::Request<Body> {
    let broken = |error| Status::aborted(format!("the call broke off: {error}"));
    request.map(|body| Body::from_stream(body.into_data_stream().map_err(broken)))
}

struct Grpc(Service);

impl Grpc {
    fn for_caller<T>(&self, request: &Request<T>) -> Service {
        self.0.for_role(request.extensions().get().copied().unwrap_or(Role::Read))
    }
}

#[tonic::async_trait]
impl Weir for Grpc {
    type IngestStream = Messages<IngestResponse>;
    type SubscribeStream = Messages<SubscribeResponse>;
    type SavepointStream = Messages<SavepointResponse>;
    type OpenNamespaceStream = Messages<OpenNamespaceResponse>;

    async fn execute(&self, request: Request<ExecuteRequest>) -> Result<Response<ExecuteResponse>> {
        self.for_caller(&request).execute(request.into_inner()).await.map(Response::new)
    }

    async fn list_streams(&self, request: Request<ListStreamsRequest>) -> Result<Response<ListStreamsResponse>> {
        self.for_caller(&request).list_streams(request.into_inner()).await.map(Response::new)
    }

    async fn describe_stream(
        &self,
        request: Request<DescribeStreamRequest>,
    ) -> Result<Response<DescribeStreamResponse>> {
        self.for_caller(&request).describe_stream(request.into_inner()).await.map(Response::new)
    }

    async fn list_queries(&self, request: Request<ListQueriesRequest>) -> Result<Response<ListQueriesResponse>> {
        self.for_caller(&request).list_queries(request.into_inner()).await.map(Response::new)
    }

    async fn describe_query(&self, request: Request<DescribeQueryRequest>) -> Result<Response<DescribeQueryResponse>> {
        self.for_caller(&request).describe_query(request.into_inner()).await.map(Response::new)
    }

    async fn ingest(&self, request: Request<Streaming<IngestRequest>>) -> Result<Response<Self::IngestStream>> {
        self.for_caller(&request).ingest(Box::pin(request.into_inner())).await.map(Response::new)
    }

    async fn subscribe(&self, request: Request<SubscribeRequest>) -> Result<Response<Self::SubscribeStream>> {
        self.for_caller(&request).subscribe(request.into_inner()).await.map(Response::new)
    }

    async fn savepoint(&self, request: Request<SavepointRequest>) -> Result<Response<Self::SavepointStream>> {
        self.for_caller(&request).savepoint(request.into_inner()).await.map(Response::new)
    }

    async fn open_namespace(
        &self,
        request: Request<OpenNamespaceRequest>,
    ) -> Result<Response<Self::OpenNamespaceStream>> {
        self.for_caller(&request).open_namespace(request.into_inner()).await.map(Response::new)
    }
}
