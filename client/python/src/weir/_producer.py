"""Sending rows."""

import atexit
import itertools
import threading
import uuid
from collections.abc import Iterator
from types import TracebackType
from typing import Self

from . import _proto as proto
from ._batches import Data, batches, joined
from ._connection import Connection, Responses
from ._outbox import Outbox
from ._receipt import Receipt, with_batch
from ._retry import RetryPolicy, log
from .errors import Discontinuity, Unavailable, WeirError


class Producer:
    """Sends rows to one partition of a stream, in order. It comes from `Client.producer`.

    If the server becomes unavailable, the producer waits and resumes, and each row counts once. An error ends the
    producer, and is raised by the next call of a method.
    """

    def __init__(
        self, connection: Connection, wait: float, start: proto.IngestStart, first_sequence: int | None
    ) -> None:
        self._connection, self._retry, self._start = connection, RetryPolicy(wait), start
        # A named producer may be run again, so its batches must not depend on how fast the server takes them.
        self._is_named = bool(start.producer_id)
        start.producer_id = start.producer_id or str(uuid.uuid4())
        self._outbox = Outbox(first_sequence or 1, may_join=not self._is_named)
        self._receipt = Receipt()
        self._acknowledged = 0
        self._acks: Responses[proto.IngestResponse] | None = None
        self._taken_before = self._acknowledged = self._retry.call(self._open)
        self._thread = threading.Thread(target=self._run, name=f"weir producer of {start.stream}", daemon=True)
        self._thread.start()
        atexit.register(self._warn_of_loss)

    @property
    def next_sequence(self) -> int:
        """The number of the next batch. Stored after a `flush`, it is the `first_sequence` to go on from."""
        return self._outbox.next_sequence

    def send(self, rows: Data) -> None:
        """Sends a dict, a table, or an iterable of them. It returns before they are stored, unless too many wait."""
        self._outbox.check()
        small = batches(rows)
        # An iterator may be slow, and its rows should not wait for those after them.
        is_prompt = isinstance(rows, Iterator) and not self._is_named
        for batch in small if is_prompt else joined(small):
            self._outbox.put(batch)

    def flush(self) -> Receipt:
        """Waits until every row is stored. The receipt is for all rows so far."""
        self._outbox.wait_until_empty()
        return self._receipt

    def close(self) -> Receipt:
        """Flushes, and ends a backfill. It does not finish the stream."""
        atexit.unregister(self._warn_of_loss)
        self._outbox.close()
        try:
            self._thread.join()
        except BaseException:
            self._abandon()
            raise
        return self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        """After an exception it does not wait: rows since the last `flush` may or may not have been taken."""
        if error is None:
            self.close()
        else:
            self._abandon()

    def _warn_of_loss(self) -> None:
        if not self._outbox.is_empty():
            log.warning("stream %s: a producer was not closed, and its last rows may be lost", self._start.stream)

    def _abandon(self) -> None:
        atexit.unregister(self._warn_of_loss)
        self._outbox.fail(WeirError("the producer was ended by an exception; make a new one"))
        self._retry.cancelled.set()
        if self._acks:
            self._acks.cancel()

    def _run(self) -> None:
        try:
            while (failure := self._read_acks()) is not None:
                self._retry.recover(failure, self._open)
        except Exception as error:
            self._outbox.fail(error)
        finally:
            self._hang_up()

    def _open(self) -> int:
        """Begins a new call, and returns the last sequence number that the server has taken."""
        requests = (proto.IngestRequest(batch=batch) for batch in self._outbox.for_new_call())
        self._acks = self._connection.ingest(itertools.chain([proto.IngestRequest(start=self._start)], requests))
        try:
            self._outbox.check()
            taken = self._acks.expect().sequence
            # No batch may reach a server that has lost those before it.
            if taken < self._acknowledged:
                raise Discontinuity(
                    f"the stream {self._start.stream} no longer has the rows that it had acknowledged; "
                    "the server was started without its data, or that was dropped or put back"
                )
        except BaseException:
            self._hang_up()
            raise
        self._outbox.release()
        return taken

    def _read_acks(self) -> Unavailable | None:
        """Reads acknowledgements until the call ends. Returns the error if the connection broke."""
        assert self._acks
        try:
            while ack := self._acks.next():
                self._acknowledged = max(self._acknowledged, ack.sequence)
                # A batch whose first acknowledgement was lost is no duplicate to the program.
                ack.duplicate = ack.duplicate and ack.sequence <= self._taken_before
                self._receipt = with_batch(self._receipt, ack, self._start.stream)
                self._outbox.acknowledge()
        except Unavailable as failure:
            return failure
        if not self._outbox.is_done():
            raise WeirError(f"{self._connection.url} ended the call before it had taken every row")
        return None

    def _hang_up(self) -> None:
        if self._acks:
            self._acks.cancel()
        self._outbox.end_call()
