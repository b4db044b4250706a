"""Arrow rows to and from whole IPC streams."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

_MAX_ROWS = 1 << 14


def decode(data: bytes) -> pa.RecordBatch:
    reader = pa.ipc.open_stream(data)
    batches = reader.read_all().combine_chunks().to_batches()
    return batches[0] if batches else pa.RecordBatch.from_pylist([], schema=reader.schema)


def encode(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def cut(batch: pa.RecordBatch, size: int) -> Iterator[pa.RecordBatch]:
    """Cuts rows into slices of at most `size` bytes, or of one row."""
    for start in range(0, batch.num_rows, _MAX_ROWS):
        part = batch.slice(start, _MAX_ROWS)
        columns = [_unshared(name, column) for name, column in zip(part.schema.names, part.columns, strict=True)]
        yield from _halved(pa.RecordBatch.from_arrays(columns, names=part.schema.names), size)


def _halved(batch: pa.RecordBatch, size: int) -> Iterator[pa.RecordBatch]:
    if batch.nbytes > size and batch.num_rows > 1:
        yield from _halved(batch.slice(0, batch.num_rows // 2), size)
        yield from _halved(batch.slice(batch.num_rows // 2), size)
    elif batch.num_rows:
        yield batch


def _unshared(name: str, column: Any) -> Any:
    """Removes views and dictionaries, because even the smallest slice of one carries the text of all rows."""
    # Arrow cannot decode a dictionary of views in one step.
    for keep_dictionaries in True, False:
        column = column.cast(_plain_type(name, column.type, keep_dictionaries))
    return column


def _plain_type(name: str, kind: Any, keep_dictionaries: bool) -> Any:
    def plain(inner: Any) -> Any:
        return _plain_type(name, inner, keep_dictionaries)

    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name != "arrow.json":
        # The server would see only how it is stored, such as a count of months for a pandas period.
        raise TypeError(f"column {name}: no column can hold {kind.extension_name}; convert it to text or a time")
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if pa.types.is_dictionary(kind):
        values = plain(kind.value_type)
        return pa.dictionary(kind.index_type, values, kind.ordered) if keep_dictionaries else values
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(plain(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        item = plain(kind.value_type)
        return kind if item == kind.value_type else pa.large_list(item)
    return kind
