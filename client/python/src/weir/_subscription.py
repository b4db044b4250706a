"""Receiving results."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import pyarrow as pa

from . import _arrow
from . import _proto as proto
from ._connection import Connection, Responses
from ._events import Event, Position, Replaced, Rows, Snapshot, Watermark
from ._info import time_of
from ._retry import RetryPolicy
from .errors import Discontinuity, OutOfRange, QueryReplaced, Unavailable, WeirError


class Subscription:
    """The final results of a query, as record batches, until its streams are finished. It comes from `subscribe`.

    If the server becomes unavailable, the subscription waits and resumes, with no gap and no repeat.
    """

    def __init__(
        self, connection: Connection, wait: float, request: proto.SubscribeRequest, after: Position | None
    ) -> None:
        self._connection, self._retry, self._request = connection, RetryPolicy(wait), request
        self._responses: Responses[proto.SubscribeResponse]
        start = self._retry.call(lambda: self._resume(after) if after else self._open(request))
        self._position = after or Position(offset=start.offset, history=start.history, definition=start.definition)
        self._schema = _arrow.decode(start.arrow_schema).schema
        # The first message is handled as an event too, because it may report a replacement since `after`.
        self._unread: proto.SubscribeResponse | None = proto.SubscribeResponse(start=start)
        self._watermark: int | None = None
        self._failure: WeirError | None = None
        self._was_interrupted = False

    @property
    def schema(self) -> pa.Schema:
        """The columns of the results."""
        return self._schema

    @property
    def position(self) -> Position:
        """The position just after the rows returned so far. A later subscription can start from it."""
        return self._position

    def events(self) -> Iterator[Event]:
        """The results, with the watermarks, snapshots and replacements between them."""
        return iter(self._next_event, None)

    def read_all(self) -> pa.Table:
        """The remaining results. It waits until the query's streams are finished."""
        return pa.Table.from_batches(list(self), self._schema)

    def close(self) -> None:
        """Ends the iteration. Another thread may call it."""
        self._retry.cancelled.set()
        self._responses.cancel()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> pa.RecordBatch:
        for event in self.events():
            if isinstance(event, Rows):
                return event.batch
            if isinstance(event, Replaced):
                raise QueryReplaced(
                    f"the query {self._request.query} was altered or replaced at offset {self._position.offset}; "
                    "iterate again for its new rows, or use events()"
                )
        raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _next_event(self) -> Event | None:
        while not self._retry.cancelled.is_set():
            # A failed subscription must not pass for a finished one.
            if self._failure:
                raise self._failure
            try:
                if event := self._event(self._next_response()):
                    return event
            except WeirError as error:
                self._failure = error
            except BaseException:
                # After Ctrl-C, gRPC cannot go on reading, but a notebook will want to.
                self._responses.cancel()
                self._was_interrupted = True
                raise
        self._responses.cancel()
        return None

    def _next_response(self) -> proto.SubscribeResponse:
        if self._was_interrupted:
            start = self._retry.call(lambda: self._resume(self._position))
            self._unread, self._was_interrupted = proto.SubscribeResponse(start=start), False
        unread, self._unread = self._unread, None
        try:
            return unread or self._responses.expect()
        except Unavailable as error:
            failure = error
        return proto.SubscribeResponse(start=self._retry.recover(failure, lambda: self._resume(self._position)))

    def _event(self, response: proto.SubscribeResponse) -> Event | None:
        """Converts a response to an event. Returns None if a new call repeats it, or if its kind is unknown."""
        match response.WhichOneof("message"):
            case "rows":
                rows = Rows(_arrow.decode(response.rows.data), response.rows.offset)
                self._position = replace(self._position, offset=rows.offset + response.rows.count)
                return rows
            case "watermark" if self._watermark is None or response.watermark > self._watermark:
                self._watermark = response.watermark
                return Watermark(time_of(response.watermark))
            case "snapshot":
                return Snapshot(_arrow.decode(response.snapshot.data), response.snapshot.truncated)
            case "end":
                self.close()
        if (shape := _shape(response)) and shape.definition > self._position.definition:
            self._position, self._watermark = replace(self._position, definition=shape.definition), None
            self._schema = _arrow.decode(shape.arrow_schema).schema
            return Replaced(self._schema)
        return None

    def _open(self, request: proto.SubscribeRequest) -> proto.ResultSchema:
        self._responses = self._connection.subscribe(request)
        return self._responses.expect().start

    def _resume(self, position: Position) -> proto.ResultSchema:
        query, interval = self._request.query, self._request.live_interval_ms
        try:
            start = self._open(proto.SubscribeRequest(query=query, offset=position.offset, live_interval_ms=interval))
        except OutOfRange:
            # Another history may not have come this far.
            start = self._open(proto.SubscribeRequest(query=query, latest=True))
            self._responses.cancel()
            if start.history == position.history:
                raise
        if start.history != position.history:
            self._responses.cancel()
            raise Discontinuity(
                f"the server no longer has the results of {query} that were read; "
                "it was started without its data, or that was put back"
            ) from None
        # At the offset of a replacement, the server begins with the end of the definition before.
        while start.definition < position.definition:
            start = _shape(self._responses.expect()) or start
        return start


def _shape(response: proto.SubscribeResponse) -> proto.ResultSchema | None:
    kind = response.WhichOneof("message")
    return response.start if kind == "start" else response.replaced if kind == "replaced" else None
