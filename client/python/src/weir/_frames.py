"""Data frames as Arrow."""

import sys
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from . import _json


def record_batches(frame: Any) -> Iterable[pa.RecordBatch] | None:
    """Converts `frame` to Arrow. Returns None if it is not a table."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if isinstance(frame, pa.RecordBatch):
        return [frame]
    if isinstance(frame, pa.Table):
        return frame.to_batches()
    if pandas and isinstance(frame, pandas.DataFrame):
        return _from_pandas(frame).to_batches()
    if polars and isinstance(frame, polars.DataFrame):
        return _from_polars(frame).to_batches()
    if polars and isinstance(frame, polars.LazyFrame):
        raise TypeError("a LazyFrame has no rows yet; call its collect()")
    if any(library and isinstance(frame, library.Series) for library in (pandas, polars)):
        raise TypeError("a Series is no table; call to_frame() for a column, or to_dict() for a row")
    if hasattr(frame, "__arrow_c_stream__"):
        return pa.RecordBatchReader.from_stream(frame)
    return None


def _from_pandas(frame: Any) -> pa.Table:
    """The columns, and each level of the index that has a name of its own."""
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            columns.append((name, frame.index.get_level_values(level)))
    return pa.table([_from_series(*column) for column in columns], names=[str(name) for name, _ in columns])


def _from_series(name: object, series: Any) -> Any:
    try:
        if series.dtype != object:
            return pa.array(series, from_pandas=True)
        # Arrow would guess one type for them all, and so cut a time that follows a date to its day.
        return pa.array([value if type(value) is str else _json.cell(value) for value in series], pa.large_string())
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"column {name}: {error}") from None


def _from_polars(frame: Any) -> pa.Table:
    for name, kind in frame.schema.items():
        # Arrow would get the addresses of the objects.
        if str(kind) == "Object":
            raise TypeError(f"column {name}: no column can hold an Object; convert it to text, a number or a time")
        # Arrow has no integers of this width.
        if str(kind) in ("Int128", "UInt128"):
            frame = frame.cast({name: str})
    table: pa.Table = frame.to_arrow()
    return table
