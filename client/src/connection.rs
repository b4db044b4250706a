//! The API over a gRPC connection.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, StreamExt};
use tonic::{
    Code, Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};
use weir_proto::{
    Api, Messages,
    v1::{statements_client::StatementsClient, weir_client::WeirClient, *},
};

use crate::{Error, error::root_cause, retry::RetryPolicy};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The interval and the timeout of pings, which detect a server that vanished without closing its connections.
const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// The flow-control window of one call, which bounds the bytes in flight to a subscriber that does not read.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// The connection's window has room for many stalled subscribers, so that they do not block the other calls.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

/// The options of [`Client::connect_with`](crate::Client::connect_with).
#[derive(Clone)]
pub struct ConnectOptions {
    pub(crate) retry: RetryPolicy,
    token: Option<String>,
    authority: Option<Certificate>,
}

impl Default for ConnectOptions {
    fn default() -> Self {
        Self { retry: RetryPolicy { timeout: Duration::from_mins(5), listener: None }, token: None, authority: None }
    }
}

impl ConnectOptions {
    /// Sets how long the client retries each time the server is unavailable, including when it first connects.
    /// The default is five minutes, and zero turns retries off.
    pub fn retry_timeout(mut self, timeout: Duration) -> Self {
        self.retry.timeout = timeout;
        self
    }

    /// An alias of [`retry_timeout`](Self::retry_timeout).
    pub fn patience(self, limit: Duration) -> Self {
        self.retry_timeout(limit)
    }

    /// Sends this bearer token with every call.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// For `https://`, trusts these certificates, in PEM, instead of the system's.
    pub fn certificate_authority(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(pem)), ..self }
    }

    /// Calls `listener` with the error whenever a call finds the server unavailable and begins to retry. It is not
    /// called for each attempt, nor if the [`retry_timeout`](Self::retry_timeout) is zero.
    pub fn on_disconnect(mut self, listener: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        self.retry.listener = Some(Arc::new(listener));
        self
    }

    /// An alias of [`on_disconnect`](Self::on_disconnect).
    pub fn on_absence(self, listener: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        self.on_disconnect(listener)
    }
}

pub(crate) struct Connection {
    weir: WeirClient<InterceptedService<Channel, Bearer>>,
    statements: StatementsClient<InterceptedService<Channel, Bearer>>,
}

#[derive(Clone)]
struct Bearer(Option<AsciiMetadataValue>);

impl Bearer {
    fn new(token: Option<&str>) -> crate::Result<Self> {
        let value = token.map(|token| AsciiMetadataValue::try_from(format!("Bearer {token}"))).transpose();
        let mut value = value.map_err(|_| Error::Encoding("a token is one line of ASCII characters".into()))?;
        if let Some(value) = &mut value {
            value.set_sensitive(true);
        }
        Ok(Self(value))
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> tonic::Result<Request<()>> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

impl Connection {
    pub(crate) async fn open(url: &str, options: &ConnectOptions) -> crate::Result<Self> {
        let scheme = if options.authority.is_some() { "https" } else { "http" };
        let url = if url.contains("://") { url.to_owned() } else { format!("{scheme}://{url}") };
        let failed = |error: tonic::transport::Error| Error::Connect { url: url.clone(), cause: root_cause(&error) };
        let mut endpoint = Endpoint::from_shared(url.clone())
            .map_err(failed)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        if url.starts_with("https://") {
            let tls = ClientTlsConfig::new().timeout(CONNECT_TIMEOUT);
            let tls = match &options.authority {
                Some(authority) => tls.ca_certificate(authority.clone()),
                None => tls.with_native_roots(),
            };
            endpoint = endpoint.tls_config(tls).map_err(failed)?;
        } else if options.authority.is_some() {
            return Err(Error::Tls("a certificate authority needs an address that begins with https://".into()));
        }
        let failed = |error| if is_tls_error(&error) { Error::Tls(root_cause(&error)) } else { failed(error) };
        // Only the first connection is made here. After a break, the channel reconnects when a call needs it to.
        let channel = options.retry.call(|| async { endpoint.connect().await.map_err(failed) }).await?;
        let bearer = Bearer::new(options.token.as_deref())?;
        Ok(Self {
            weir: WeirClient::with_interceptor(channel.clone(), bearer.clone()).max_decoding_message_size(usize::MAX),
            statements: StatementsClient::with_interceptor(channel, bearer).max_decoding_message_size(usize::MAX),
        })
    }
}

/// rustls reports a bad certificate, or a peer that does not speak TLS, as invalid data. A retry would fix neither.
fn is_tls_error(error: &(dyn std::error::Error + 'static)) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::InvalidData)
        || error.source().is_some_and(is_tls_error)
}

/// Unsupported SQL has the same code as a call that the server lacks, so only the message tells them apart.
fn is_unknown_call(status: &Status) -> bool {
    let message = status.message();
    status.code() == Code::Unimplemented && (message.is_empty() || message.starts_with("there is no route"))
}

#[tonic::async_trait]
impl Api for Connection {
    async fn execute(&self, request: ExecuteRequest) -> tonic::Result<ExecuteResponse> {
        Ok(self.weir.clone().execute(request).await?.into_inner())
    }

    async fn apply(&self, request: ApplyRequest) -> tonic::Result<ApplyResponse> {
        match self.statements.clone().apply(request).await {
            Err(status) if is_unknown_call(&status) => {
                Err(Status::unimplemented("the server is too old to have Apply; upgrade it"))
            }
            response => Ok(response?.into_inner()),
        }
    }

    async fn list_streams(&self, request: ListStreamsRequest) -> tonic::Result<ListStreamsResponse> {
        Ok(self.weir.clone().list_streams(request).await?.into_inner())
    }

    async fn describe_stream(&self, request: DescribeStreamRequest) -> tonic::Result<DescribeStreamResponse> {
        Ok(self.weir.clone().describe_stream(request).await?.into_inner())
    }

    async fn list_queries(&self, request: ListQueriesRequest) -> tonic::Result<ListQueriesResponse> {
        Ok(self.weir.clone().list_queries(request).await?.into_inner())
    }

    async fn describe_query(&self, request: DescribeQueryRequest) -> tonic::Result<DescribeQueryResponse> {
        Ok(self.weir.clone().describe_query(request).await?.into_inner())
    }

    async fn ingest(&self, requests: Messages<IngestRequest>) -> tonic::Result<Messages<IngestResponse>> {
        Ok(self.weir.clone().ingest(UntilError(requests)).await?.into_inner().boxed())
    }

    async fn subscribe(&self, request: SubscribeRequest) -> tonic::Result<Messages<SubscribeResponse>> {
        Ok(self.weir.clone().subscribe(request).await?.into_inner().boxed())
    }

    async fn savepoint(&self, request: SavepointRequest) -> tonic::Result<Messages<SavepointResponse>> {
        Ok(self.weir.clone().savepoint(request).await?.into_inner().boxed())
    }

    async fn open_namespace(&self, request: OpenNamespaceRequest) -> tonic::Result<Messages<OpenNamespaceResponse>> {
        Ok(self.weir.clone().open_namespace(request).await?.into_inner().boxed())
    }
}

/// Ends a stream of requests at its first error, because gRPC has no way to send one. This is a named type because the
/// compiler cannot prove that a call which holds a boxed stream is `Send`.
struct UntilError(Messages<IngestRequest>);

impl Stream for UntilError {
    type Item = IngestRequest;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<IngestRequest>> {
        self.0.poll_next_unpin(context).map(|request| request?.ok())
    }
}
