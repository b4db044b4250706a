"""What a subscriber is told."""

from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa


@dataclass(frozen=True, kw_only=True)
class Position:
    """A subscriber's offset, with the history and the definition that the offset belongs to."""

    offset: int
    """The offset of the next result."""
    history: int
    """Stands for the server's data folder, or its run in memory. It has 64 bits, without a sign."""
    definition: int
    """Rises each time that the query is replaced."""


@dataclass(frozen=True)
class Rows:
    """Final results."""

    batch: pa.RecordBatch
    offset: int
    """The offset of the first row."""


@dataclass(frozen=True)
class Watermark:
    """Every window that ends at or before this time has been sent."""

    time: datetime


@dataclass(frozen=True)
class Snapshot:
    """The provisional results of the open windows, which replace the previous snapshot."""

    batch: pa.RecordBatch
    truncated: bool
    """Whether rows were left out."""


@dataclass(frozen=True)
class Replaced:
    """The query has a new definition, and its rows have this schema from here on."""

    schema: pa.Schema


Event = Rows | Watermark | Snapshot | Replaced
