"""Rows of any kind, cut into batches. The same rows are always cut in the same places."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa

from . import _arrow, _json
from . import _proto as proto
from ._connection import MAX_REQUEST_BYTES
from ._frames import record_batches

BATCH_BYTES = 1 << 20
# Leaves room for the other fields of the request.
_MAX_BYTES = MAX_REQUEST_BYTES - 1024


class Frame(Protocol):
    """A table of pandas, Polars, pyarrow or any other library that exports Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Data = Mapping[str, Any] | Frame | Iterable[Mapping[str, Any] | Frame | pa.RecordBatch] | pa.Table | pa.RecordBatch


@dataclass
class Batch:
    format: proto.Format
    data: bytearray
    rows: int

    def absorb(self, other: "Batch") -> bool:
        """Takes the rows of `other`, if both are JSON lines and they fit."""
        fits = self.format == other.format == proto.FORMAT_JSON and len(self.data) + len(other.data) <= BATCH_BYTES
        if fits:
            self.data += other.data
            self.rows += other.rows
        return fits


def batches(data: Data) -> Iterator[Batch]:
    """Yields a batch for each dict as soon as it arrives, and as many batches as needed for each table."""
    for batch in _batches(data):
        if len(batch.data) > _MAX_BYTES:
            raise ValueError(f"one row has {len(batch.data):,} bytes, and a request may have 64 MiB; make it smaller")
        yield batch


def joined(small: Iterable[Batch]) -> Iterator[Batch]:
    full = None
    for batch in small:
        if full and full.absorb(batch):
            continue
        if full:
            yield full
        full = batch
    if full:
        yield full


def _batches(data: Data) -> Iterator[Batch]:
    if isinstance(data, Mapping):
        if data and all(isinstance(value, list | tuple) or getattr(value, "ndim", 0) for value in data.values()):
            raise TypeError("this dict has only lists: give columns as pyarrow.table(dict), and one row as [dict]")
        yield _line(data, 1)
    elif (table := record_batches(data)) is not None:
        yield from _slices(table)
    elif isinstance(data, Iterable) and not isinstance(data, str | bytes):
        for number, item in enumerate(data, 1):
            if isinstance(item, Mapping):
                yield _line(item, number)
            elif (table := record_batches(item)) is not None:
                yield from _slices(table)
            else:
                raise TypeError(f"item {number} is a {type(item).__name__}; each must be a dict or a table")
    else:
        raise TypeError(f"cannot send a {type(data).__name__}; give a dict, a table, or an iterable of them")


def _line(row: Mapping[str, Any], number: int) -> Batch:
    try:
        return Batch(proto.FORMAT_JSON, bytearray(_json.encode(row) + "\n", "ascii"), 1)
    except TypeError as error:
        raise TypeError(f"row {number}: {error}") from None


def _slices(table: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    for batch in table:
        for part in _arrow.cut(batch, BATCH_BYTES):
            yield Batch(proto.FORMAT_ARROW_IPC, bytearray(_arrow.encode(part)), part.num_rows)
