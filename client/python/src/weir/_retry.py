"""Retries, with exponential backoff and jitter, while the server is unavailable."""

import logging
import random
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from .errors import Unavailable

_INITIAL_BACKOFF = 0.02
_MAX_BACKOFF = 2.0

T = TypeVar("T")
# Jitter has its own generator, because a program may have seeded the global one.
_jitter = random.SystemRandom()
log = logging.getLogger("weir")


@dataclass
class RetryPolicy:
    timeout: float
    """How many seconds a call is retried in each outage."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    """Any thread may set this event to stop the retries."""

    def call(self, call: Callable[[], T], retry_on: type[Unavailable] = Unavailable) -> T:
        """Makes an idempotent call, and retries it until the server answers or the timeout passes."""
        try:
            return call()
        except retry_on as error:
            failure = error
        return self.recover(failure, call, retry_on)

    def recover(self, failure: Unavailable, call: Callable[[], T], retry_on: type[Unavailable] = Unavailable) -> T:
        """Retries `call` after `failure`, and raises the latest failure if the server does not answer in time."""
        deadline, backoff = time.monotonic() + self.timeout, _INITIAL_BACKOFF
        if self.timeout > 0 and not self.cancelled.is_set():
            log.warning("%s; waiting for up to %g s", failure, self.timeout)
        while (left := deadline - time.monotonic()) > 0:
            # Jitter keeps the clients of one server from all reconnecting at once.
            if self.cancelled.wait(min(left, backoff * _jitter.uniform(0.5, 1))):
                break
            backoff = min(2 * backoff, _MAX_BACKOFF)
            try:
                return call()
            except retry_on as error:
                failure = error
        raise failure
