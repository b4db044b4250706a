"""A producer's batches, each kept until it is acknowledged, so that a new call can go on where the last broke.

Three threads meet here: the program's puts batches in, gRPC's takes them for a call, and the producer's own
acknowledges them.
"""

import threading
from collections import deque
from collections.abc import Iterator

from . import _proto as proto
from ._batches import Batch
from .errors import WeirError

_MAX_BYTES = 16 << 20
_MAX_BATCHES = 256


class Outbox:
    def __init__(self, first_sequence: int, may_join: bool) -> None:
        self.next_sequence = first_sequence
        self._may_join = may_join
        self._next_row = 1
        self._unsent: deque[Batch] = deque()
        self._unacknowledged: deque[proto.IngestBatch] = deque()
        self._bytes = 0
        # The number of the latest call, and whether it may have batches yet.
        self._call = 0
        self._is_released = False
        self._is_closed = False
        self._failure: BaseException | None = None
        self._changed = threading.Condition()

    def put(self, batch: Batch) -> None:
        """Adds a batch, and blocks until there is room for it."""
        with self._changed:
            self._changed.wait_for(lambda: self._failure or self._has_room())
            self.check()
            if self._is_closed:
                raise WeirError("the producer is closed; make a new one")
            if not (self._may_join and self._unsent and self._unsent[-1].absorb(batch)):
                self._unsent.append(batch)
                self.next_sequence += 1
                self._changed.notify_all()
            self._bytes += len(batch.data)

    def wait_until_empty(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._failure or self.is_empty())
            self.check()

    def close(self) -> None:
        """Marks the end of the input."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def fail(self, failure: BaseException) -> None:
        """Records the first failure, which is raised in every thread that waits now or calls later."""
        with self._changed:
            self._failure = self._failure or failure
            self._changed.notify_all()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def is_empty(self) -> bool:
        with self._changed:
            return not (self._unsent or self._unacknowledged)

    def is_done(self) -> bool:
        return self._is_closed and self.is_empty()

    def for_new_call(self) -> Iterator[proto.IngestBatch]:
        """Returns the unacknowledged batches and then the rest. The iterator blocks until `release` is called."""
        with self._changed:
            self.end_call()
            return self._batches(self._call, list(self._unacknowledged))

    def release(self) -> None:
        with self._changed:
            self._is_released = True
            self._changed.notify_all()

    def end_call(self) -> None:
        """Ends the batches of the latest call. Cancel it first, or the server takes this for the end of the input."""
        with self._changed:
            self._call += 1
            self._is_released = False
            self._changed.notify_all()

    def acknowledge(self) -> None:
        """Forgets the oldest batch."""
        with self._changed:
            self._bytes -= len(self._unacknowledged.popleft().data)
            self._changed.notify_all()

    def _has_room(self) -> bool:
        return self._bytes < _MAX_BYTES and len(self._unsent) + len(self._unacknowledged) < _MAX_BATCHES

    def _batches(self, call: int, again: list[proto.IngestBatch]) -> Iterator[proto.IngestBatch]:
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._call != call or (self._is_released and (again or self._unsent or self._is_closed))
                )
                if self._call != call or not (again or self._unsent):
                    return
                batch = again.pop(0) if again else self._take()
            yield batch

    def _take(self) -> proto.IngestBatch:
        sequence, batch = self.next_sequence - len(self._unsent), self._unsent.popleft()
        message = proto.IngestBatch(
            sequence=sequence, format=batch.format, data=bytes(batch.data), first_line=self._next_row
        )
        self._next_row += batch.rows
        self._unacknowledged.append(message)
        return message
