"""The client and its unary calls."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

import pyarrow as pa
from google.protobuf.message import Message

from . import _arrow
from . import _proto as proto
from ._batches import Data
from ._connection import Connection, Response
from ._events import Position
from ._info import QueryInfo, StreamInfo, query_info, stream_info
from ._literals import Variable, literal
from ._plan import Plan, plan_of
from ._producer import Producer
from ._receipt import Receipt
from ._retry import RetryPolicy, log
from ._subscription import Subscription
from .errors import MissingFiles, NeedsForce, Unreachable


class Client:
    """A connection to a Weir server. Threads may share it."""

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
        wait: float = 300,
    ) -> None:
        """Connects to `http://host:port` or `https://host:port`.

        `tls_ca` is a PEM file of certificates to trust instead of the system's. The defaults of the first three are
        in WEIR_SERVER, WEIR_TOKEN and WEIR_TLS_CA. `wait` is how many seconds to retry each time the server is
        unavailable.
        """
        self._retry = RetryPolicy(wait)
        self._connection = Connection(
            os.environ.get("WEIR_SERVER", "http://127.0.0.1:7878") if url is None else url,
            os.environ.get("WEIR_TOKEN") if token is None else token,
            os.environ.get("WEIR_TLS_CA") if tls_ca is None else tls_ca,
        )
        try:
            # A wrong address or token should fail here.
            self.streams()
        except BaseException:
            self.close()
            raise

    def execute(
        self,
        *scripts: str | os.PathLike[str],
        variables: Mapping[str, Variable] | None = None,
        files: Mapping[str, bytes | os.PathLike[str]] | None = None,
    ) -> list[str | pa.Table]:
        """Runs SQL, from strings or `Path`s, as one script. Each statement returns a message or a table.

        `variables` override `SET VARIABLE`. `files` has the files of static tables, by their `path` in the SQL.
        The script is not sent again if the connection breaks, as it may have run.
        The server's warnings about it go to the logger `weir`.
        """
        request = proto.ExecuteRequest(
            scripts=[_script(script) for script in scripts],
            variables={name: literal(name, value) for name, value in (variables or {}).items()},
            files={path: _contents(file) for path, file in (files or {}).items()},
        )
        response = self._retry.call(
            lambda: self._connection.call("Execute", request, proto.ExecuteResponse), retry_on=Unreachable
        )
        _check_files_and_warn(response)
        return [_outcome(result) for result in response.results]

    def apply(
        self,
        *scripts: str | os.PathLike[str],
        variables: Mapping[str, Variable] | None = None,
        files: Mapping[str, bytes | os.PathLike[str]] | None = None,
        dry_run: bool = False,
        prune: bool = False,
        force: bool = False,
    ) -> Plan:
        """Makes the server's definitions equal to the scripts' CREATE statements, by ALTER wherever that can do it.

        The server takes all of the steps or none, and with `dry_run` none. `prune` drops the definitions that the
        scripts do not have. A step that loses data raises `NeedsForce`, unless `force` or `dry_run` is set.
        The other arguments, retries and warnings are as for `execute`.
        """
        request = proto.ApplyRequest(
            scripts=[_script(script) for script in scripts],
            variables={name: literal(name, value) for name, value in (variables or {}).items()},
            files={path: _contents(file) for path, file in (files or {}).items()},
            dry_run=dry_run,
            prune=prune,
            force=force,
        )
        response = self._retry.call(
            lambda: self._connection.call("Apply", request, proto.ApplyResponse, "Statements"), retry_on=Unreachable
        )
        _check_files_and_warn(response)
        plan = plan_of(response)
        if plan.loses_data and not (plan.applied or dry_run):
            raise NeedsForce(plan)
        return plan

    def select(self, sql: str, *, variables: Mapping[str, Variable] | None = None) -> pa.Table:
        """Runs SQL that ends in SELECT, SHOW, DESCRIBE or EXPLAIN, and returns that statement's rows."""
        match self.execute(sql, variables=variables):
            case [*_, pa.Table() as table]:
                return table
        raise ValueError("the SQL ran, but its last statement gives no rows; use execute() for such SQL")

    def streams(self) -> list[StreamInfo]:
        """Lists the streams, by name."""
        response = self._ask("ListStreams", proto.ListStreamsRequest(), proto.ListStreamsResponse)
        return [stream_info(stream) for stream in response.streams]

    def stream(self, name: str) -> StreamInfo:
        """Describes one stream."""
        request = proto.DescribeStreamRequest(name=name)
        return stream_info(self._ask("DescribeStream", request, proto.DescribeStreamResponse).stream)

    def queries(self) -> list[QueryInfo]:
        """Lists the continuous queries, in the order of their creation."""
        response = self._ask("ListQueries", proto.ListQueriesRequest(), proto.ListQueriesResponse)
        return [query_info(query) for query in response.queries]

    def query(self, name: str) -> QueryInfo:
        """Describes one continuous query."""
        request = proto.DescribeQueryRequest(name=name)
        return query_info(self._ask("DescribeQuery", request, proto.DescribeQueryResponse).query)

    def ingest(self, stream: str, rows: Data, *, partition: int = 0, backfill: bool = False) -> Receipt:
        """Sends a dict, a table, or an iterable of them, and waits until they are stored."""
        with self.producer(stream, partition=partition, backfill=backfill) as producer:
            producer.send(rows)
        return producer.flush()

    def producer(
        self,
        stream: str,
        *,
        partition: int = 0,
        backfill: bool = False,
        producer_id: str | None = None,
        first_sequence: int | None = None,
    ) -> Producer:
        """Opens a call that sends rows as they come.

        `backfill` holds the partition's watermark until it is closed, so that no row of unsorted input is late.
        `producer_id` and `first_sequence`, which is 1 for its very first batch, are for going on after the program
        itself was restarted: a batch whose number the server has taken before is skipped.
        """
        if (producer_id, first_sequence) != (None, None) and not (producer_id and (first_sequence or 0) > 0):
            raise ValueError("give both a producer_id and a first_sequence of 1 or more, or neither")
        start = proto.IngestStart(stream=stream, partition=partition, backfill=backfill, producer_id=producer_id)
        return Producer(self._connection, self._retry.timeout, start, first_sequence)

    def subscribe(
        self,
        query: str,
        *,
        start: Literal["earliest", "latest"] | int | Position = "earliest",
        live: float | None = None,
    ) -> Subscription:
        """Follows the results of a query, or with `dropped.NAME` the rows that a stream or a query left out.

        With `live`, its `events()` have snapshots of the open windows too, at most one in that many seconds.
        """
        if live is not None and not live > 0:
            raise ValueError(f"live is the number of seconds between snapshots, and cannot be {live}")
        request = proto.SubscribeRequest(query=query, live_interval_ms=math.ceil(1000 * (live or 0)))
        if isinstance(start, int) and start >= 0:
            request.offset = start
        elif start == "latest":
            request.latest = True
        elif start != "earliest" and not isinstance(start, Position):
            raise ValueError(f"start is 'earliest', 'latest', an offset or a Position, not {start!r}")
        after = start if isinstance(start, Position) else None
        return Subscription(self._connection, self._retry.timeout, request, after)

    def close(self) -> None:
        """Fails the producers and subscriptions that are still open."""
        self._retry.cancelled.set()
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _ask(self, method: str, request: Message, response: type[Response]) -> Response:
        return self._retry.call(lambda: self._connection.call(method, request, response))


def _script(script: str | os.PathLike[str]) -> proto.Script:
    if isinstance(script, str):
        return proto.Script(sql=script)
    return proto.Script(name=os.fspath(script), sql=Path(script).read_text(encoding="utf-8-sig"))


def _contents(file: bytes | os.PathLike[str]) -> bytes:
    return file if isinstance(file, bytes) else Path(file).read_bytes()


def _check_files_and_warn(response: proto.ExecuteResponse | proto.ApplyResponse) -> None:
    if response.missing_files:
        raise MissingFiles(tuple(response.missing_files))
    for warning in response.warnings:
        log.warning("%s", warning)


def _outcome(result: proto.StatementResult) -> str | pa.Table:
    return pa.Table.from_batches([_arrow.decode(result.rows)]) if result.HasField("rows") else result.message
