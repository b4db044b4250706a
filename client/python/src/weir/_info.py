"""What the server tells of its streams and queries. Times are in UTC."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from . import _proto as proto

QueryState = Literal["running", "finished", "faulted", "suspended", "unknown"]

_STATES: dict[int, QueryState] = {
    proto.QUERY_STATE_RUNNING: "running",
    proto.QUERY_STATE_FINISHED: "finished",
    proto.QUERY_STATE_FAULTED: "faulted",
    proto.QUERY_STATE_SUSPENDED: "suspended",
}


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    """The SQL type, such as BIGINT."""
    nullable: bool


@dataclass(frozen=True, kw_only=True)
class StreamInfo:
    name: str
    sql: str
    columns: tuple[Column, ...]
    partitions: int
    accepted: int
    rejected: int
    watermark: datetime | None
    """The watermark, or None until each partition has one and once the stream is finished."""
    finished: bool
    detail: str
    """For people: the state of its connector, if it has one."""
    paused: bool = False
    """Whether PAUSE STREAM has stopped the stream, so that it reads no source and refuses rows."""


@dataclass(frozen=True, kw_only=True)
class QueryInfo:
    name: str
    sql: str
    columns: tuple[Column, ...]
    streams: tuple[str, ...]
    """The streams that the query reads, directly or through other queries."""
    state: QueryState
    detail: str
    """For people: what it waits for, or the fault that stopped it."""
    rows: int
    late: int
    failed: int
    watermark: datetime | None
    next_close: datetime | None
    """The watermark at which the next window closes."""
    earliest_offset: int
    next_offset: int
    paused: bool = False
    """Whether PAUSE QUERY has stopped the query. Its state is then suspended."""


def stream_info(info: proto.StreamInfo) -> StreamInfo:
    return StreamInfo(
        name=info.name,
        sql=info.sql,
        columns=_columns(info.columns),
        partitions=info.partitions,
        accepted=info.accepted,
        rejected=info.rejected,
        watermark=time_of(info.watermark) if info.HasField("watermark") else None,
        finished=info.finished,
        detail=info.detail,
        paused=info.paused,
    )


def query_info(info: proto.QueryInfo) -> QueryInfo:
    return QueryInfo(
        name=info.name,
        sql=info.sql,
        columns=_columns(info.columns),
        streams=tuple(info.streams),
        state=_STATES.get(info.state, "unknown"),
        detail=info.detail,
        rows=info.rows,
        late=info.late,
        failed=info.failed,
        watermark=time_of(info.watermark) if info.HasField("watermark") else None,
        next_close=time_of(info.next_close) if info.HasField("next_close") else None,
        earliest_offset=info.earliest_offset,
        next_offset=info.next_offset,
        paused=info.paused,
    )


def time_of(microseconds: int) -> datetime:
    try:
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=microseconds)
    except OverflowError:
        # A delay or a window can reach past the years 1 to 9999.
        return (datetime.min if microseconds < 0 else datetime.max).replace(tzinfo=UTC)


def _columns(columns: Iterable[proto.Column]) -> tuple[Column, ...]:
    return tuple(Column(column.name, column.type, column.nullable) for column in columns)
