"""From gRPC's failures to the client's errors."""

import re

import grpc
from grpc import StatusCode

from . import errors

_BY_CODE: dict[StatusCode, type[errors.WeirError]] = {
    StatusCode.INVALID_ARGUMENT: errors.InvalidArgument,
    StatusCode.UNIMPLEMENTED: errors.Unsupported,
    StatusCode.NOT_FOUND: errors.NotFound,
    StatusCode.ALREADY_EXISTS: errors.AlreadyExists,
    StatusCode.FAILED_PRECONDITION: errors.FailedPrecondition,
    StatusCode.OUT_OF_RANGE: errors.OutOfRange,
    StatusCode.UNAUTHENTICATED: errors.Unauthenticated,
    StatusCode.PERMISSION_DENIED: errors.PermissionDenied,
    StatusCode.RESOURCE_EXHAUSTED: errors.ResourceExhausted,
    StatusCode.DATA_LOSS: errors.DataLoss,
    StatusCode.ABORTED: errors.QueryFaulted,
    StatusCode.INTERNAL: errors.InternalError,
}

# The server answers DEADLINE_EXCEEDED to a message that stalled on its way, as on a connection that is breaking.
_WORTH_A_RETRY = (StatusCode.UNAVAILABLE, StatusCode.CANCELLED, StatusCode.DEADLINE_EXCEEDED)

# gRPC tells these failures apart only by their text. Unknown text becomes Unavailable, which assumes the least.
_NOT_CONNECTED = re.compile("failed to connect to all addresses|DNS resolution failed|errors resolving")
_TLS_REFUSED = re.compile("CERTIFICATE_VERIFY_FAILED|WRONG_VERSION_NUMBER|not in peer certificate|Verification Check")
_CALL_CUT_OFF = re.compile("Stream removed|Received RST_STREAM")
_ENDED_BY_CANCEL = re.compile(".* was ended by CANCEL")
_PAUSED = re.compile(r"\bpaused\b")
# Unsupported SQL has the same code as a call that the server lacks. The latter has no message, or names the route.
_UNKNOWN_CALL = re.compile("UNIMPLEMENTED$|there is no route")


def error_of(failure: grpc.RpcError, url: str) -> errors.WeirError:
    code, message = failure.code(), failure.details() or failure.code().name
    if code == StatusCode.UNAVAILABLE and _NOT_CONNECTED.match(message):
        cause = message.rpartition("last error: ")[2].removeprefix("UNKNOWN: ").removeprefix("UNAVAILABLE: ")
        if _TLS_REFUSED.search(cause):
            return errors.TlsError(f"cannot speak TLS with {url}: {cause}; check the address and tls_ca")
        return errors.Unreachable(f"cannot reach a server at {url}: {cause}")
    if code == StatusCode.CANCELLED and _ENDED_BY_CANCEL.match(message):
        return errors.Cancelled(message)
    if code == StatusCode.UNAVAILABLE and _PAUSED.search(message):
        return errors.Unavailable(message)
    if code == StatusCode.UNIMPLEMENTED and _UNKNOWN_CALL.match(message):
        return errors.Unsupported(f"the server at {url} is too old to have this call; upgrade it")
    if code in _WORTH_A_RETRY or _CALL_CUT_OFF.match(message):
        return errors.Unavailable(f"the connection to {url} broke: {message}")
    return _BY_CODE.get(code, errors.WeirError)(message)
