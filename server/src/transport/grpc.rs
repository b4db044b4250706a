//! gRPC as a thin adapter on the service, with health checks and reflection.

use std::{convert::Infallible, io, time::Duration};

use axum::Router;
use tonic::{Request, Response, Result, Streaming, codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::{ServingStatus, server::HealthReporter};
use weir_proto::{
    Api, DESCRIPTORS, Messages,
    v1::{
        statements_server::{Statements, StatementsServer},
        weir_server::{Weir, WeirServer},
        *,
    },
};

use super::MAX_REQUEST_BYTES;
use crate::service::{Role, Service};

/// The health service learns of a change in readiness within this time.
const HEALTH_PERIOD: Duration = Duration::from_millis(250);

/// Returns the routes, and a future that keeps their health service in step with `/readyz`.
pub(crate) fn routes(service: Service) -> io::Result<(Router, impl Future<Output = Infallible>)> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let weir = WeirServer::new(Grpc(service.clone())).accept_compressed(Gzip);
    let statements = StatementsServer::new(Grpc(service.clone())).accept_compressed(Gzip);
    let routes = Routes::new(weir.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(statements.max_decoding_message_size(MAX_REQUEST_BYTES))
        .add_service(health)
        .add_service(reflection().build_v1().map_err(io::Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(io::Error::other)?);
    Ok((routes.into_axum_router(), report_health(service, reporter)))
}

async fn report_health(service: Service, reporter: HealthReporter) -> Infallible {
    let mut reported = None;
    loop {
        let status = if service.unreadiness().is_none() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if reported.replace(status) != Some(status) {
            // The empty name stands for the whole server.
            for name in ["", weir_server::SERVICE_NAME, statements_server::SERVICE_NAME] {
                reporter.set_service_status(name, status).await;
            }
        }
        tokio::time::sleep(HEALTH_PERIOD).await;
    }
}

struct Grpc(Service);

impl Grpc {
    fn for_caller<T>(&self, request: &Request<T>) -> Service {
        self.0.for_role(request.extensions().get().copied().unwrap_or(Role::Read))
    }
}

#[tonic::async_trait]
impl Statements for Grpc {
    type ExecuteStreamingStream = Messages<ExecuteStreamingResponse>;

    async fn execute_streaming(
        &self,
        request: Request<ExecuteRequest>,
    ) -> Result<Response<Self::ExecuteStreamingStream>> {
        Ok(Response::new(self.for_caller(&request).execute_streaming(request.into_inner()).await?))
    }

    async fn apply(&self, request: Request<ApplyRequest>) -> Result<Response<ApplyResponse>> {
        self.for_caller(&request).apply(request.into_inner()).await.map(Response::new)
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
