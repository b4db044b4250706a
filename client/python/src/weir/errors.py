"""What can go wrong in a call. A wrong argument raises Python's own TypeError or ValueError instead."""

from ._plan import Plan


class WeirError(Exception):
    """The base class of Weir's errors."""


class InvalidArgument(WeirError):
    """The SQL or the request is wrong, or a batch cannot be read at all."""


class Unsupported(WeirError):
    """The SQL is valid, but Weir does not run it; or the server is too old to have the call."""


class NotFound(WeirError):
    """There is no such stream or query, or it was dropped during the call."""


class AlreadyExists(WeirError):
    """The name has a different definition."""


class FailedPrecondition(WeirError):
    """The stream is finished, the thing is in use, or a sequence number was skipped."""


class OutOfRange(WeirError):
    """The offset is not retained."""


class Unauthenticated(WeirError):
    """The server has tokens, and the client has none of them."""


class PermissionDenied(WeirError):
    """The token's role is too low."""


class ResourceExhausted(WeirError):
    """A limit is reached, or the server's disk is full. What was not acknowledged was not taken."""


class Cancelled(WeirError):
    """The SELECT or the ALTER was ended with CANCEL."""


class DataLoss(WeirError):
    """A file of the server is damaged."""


class QueryFaulted(WeirError):
    """The query stopped on a fault."""


class InternalError(WeirError):
    """A bug in Weir."""


class Unavailable(WeirError):
    """The connection broke, the server is stopping, or the stream is paused. SQL may have run, and rows been taken."""


class Unreachable(Unavailable):
    """No connection could be made. Start the server, or correct its address."""


class TlsError(WeirError):
    """The server's certificate is not trusted, or it does not speak TLS."""


class Discontinuity(WeirError):
    """The server came back without the rows that it had acknowledged, or the results that were read. Start afresh."""


class QueryReplaced(WeirError):
    """Later rows come from another definition of the query. Iterate again to read them."""


class MissingFiles(WeirError):
    """Nothing was done. Run the script again with `paths` in its `files`."""

    def __init__(self, paths: tuple[str, ...]) -> None:
        super().__init__(paths)
        self.paths = paths

    def __str__(self) -> str:
        return f"the script needs the files {', '.join(self.paths)}; give them as files={{path: contents}}"


class NeedsForce(WeirError):
    """Nothing was applied, because `plan` loses data. Change the script, or apply it with `force=True`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.plan = plan

    def __str__(self) -> str:
        losses = (f"{step.kind} {step.name}: {', '.join(step.loses)}" for step in self.plan.steps if step.loses)
        return f"nothing was applied, because the plan loses data: {'; '.join(losses)}"
