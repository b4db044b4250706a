"""The API over a gRPC channel."""

import os
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

import grpc
from google.protobuf.message import Message

from . import _proto as proto
from ._status import error_of
from .errors import InvalidArgument, WeirError

MAX_REQUEST_BYTES = 64 << 20

_SERVICE = "/weir.v1.Weir/"
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    # Pings detect a server that has vanished without closing its connections.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    # RetryPolicy does the backing off; gRPC's own backoff would grow to minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
]

Response = TypeVar("Response", bound=Message)


class Connection:
    """The channel connects when a call needs it to, and again after a break."""

    def __init__(self, url: str, token: str | None, tls_ca: str | os.PathLike[str] | None) -> None:
        self.url = url if "://" in url else f"{'https' if tls_ca else 'http'}://{url}"
        self._metadata = _authorization(token)
        self._channel = _channel(self.url, tls_ca)
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True
        self._channel.close()

    def call(self, method: str, request: Message, response: type[Response], service: str = "Weir") -> Response:
        self._check_open()
        if (size := request.ByteSize()) > MAX_REQUEST_BYTES:
            raise InvalidArgument(f"the request has {size:,} bytes, and the limit is 64 MiB; compress its files")
        call = self._channel.unary_unary(f"/weir.v1.{service}/{method}", _serialize, response.FromString)
        try:
            return call(request, metadata=self._metadata)
        except grpc.RpcError as failure:
            raise self.error_of(failure) from None

    def subscribe(self, request: proto.SubscribeRequest) -> "Responses[proto.SubscribeResponse]":
        self._check_open()
        call = self._channel.unary_stream(_SERVICE + "Subscribe", _serialize, proto.SubscribeResponse.FromString)
        return Responses(self, call(request, metadata=self._metadata))

    def ingest(self, requests: Iterator[proto.IngestRequest]) -> "Responses[proto.IngestResponse]":
        """gRPC takes `requests` on a thread of its own."""
        self._check_open()
        call = self._channel.stream_stream(_SERVICE + "Ingest", _serialize, proto.IngestResponse.FromString)
        return Responses(self, call(requests, metadata=self._metadata))

    def error_of(self, failure: grpc.RpcError) -> WeirError:
        return WeirError("the client was closed during the call") if self._is_closed else error_of(failure, self.url)

    def _check_open(self) -> None:
        if self._is_closed:
            raise WeirError("the client is closed; make a new one")


class Responses(Generic[Response]):
    """The answers of a call that streams them."""

    def __init__(self, connection: Connection, call: Any) -> None:
        self._connection, self._call = connection, call

    def next(self) -> Response | None:
        """Returns the next response, or None after the last."""
        try:
            response: Response | None = next(self._call, None)
        except grpc.RpcError as failure:
            raise self._connection.error_of(failure) from None
        return response

    def expect(self) -> Response:
        if (response := self.next()) is None:
            raise WeirError(f"the answer of {self._connection.url} is incomplete")
        return response

    def cancel(self) -> None:
        self._call.cancel()


def _serialize(request: Message) -> bytes:
    return request.SerializeToString()


def _authorization(token: str | None) -> tuple[tuple[str, str], ...]:
    if not token:
        return ()
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise ValueError("a token is one line of ASCII characters")
    return (("authorization", f"Bearer {token}"),)


def _channel(url: str, tls_ca: str | os.PathLike[str] | None) -> grpc.Channel:
    address = urlsplit(url)
    if address.scheme not in ("http", "https") or not address.hostname or address.path.strip("/") or address.username:
        raise ValueError("a server's address is http://HOST:PORT or https://HOST:PORT")
    target = address.netloc if address.port else f"{address.netloc}:{80 if address.scheme == 'http' else 443}"
    if address.scheme == "https":
        return grpc.secure_channel(f"dns:///{target}", grpc.ssl_channel_credentials(_trusted(tls_ca)), _OPTIONS)
    if tls_ca:
        raise ValueError("tls_ca needs an address that begins with https://")
    return grpc.insecure_channel(f"dns:///{target}", _OPTIONS)


def _trusted(tls_ca: str | os.PathLike[str] | None) -> bytes | None:
    """Returns the certificates to trust. On a system without a file of them, None selects gRPC's own."""
    path = tls_ca or ssl.get_default_verify_paths().cafile
    if path is None:
        return None
    certificates = Path(path).read_bytes()
    if b"-----BEGIN CERTIFICATE-----" not in certificates:
        raise ValueError(f"{path} has no certificate in PEM")
    return certificates
