"""What became of a producer's rows."""

from dataclasses import dataclass, replace

from . import _proto as proto
from ._retry import log

_MAX_DESCRIBED = 100


@dataclass(frozen=True)
class RejectedRow:
    """A row that the stream could not read."""

    row: int
    """The row's number among all that the producer has sent, from 1."""
    column: str
    """Empty if the row as a whole is at fault."""
    value: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """Each acknowledged row is in one of the three counts."""

    accepted: int = 0
    rejected: int = 0
    duplicate: int = 0
    """Rows that were skipped, as an earlier producer with the same id had sent their batch."""
    rejected_rows: tuple[RejectedRow, ...] = ()
    """The first 100 rejected rows."""
    warnings: tuple[str, ...] = ()
    """What is odd about the rows, such as a declared column that they lack."""


def with_batch(receipt: Receipt, ack: proto.IngestResponse, stream: str) -> Receipt:
    """Adds `ack` to the receipt, and logs new problems for a program that never looks at its receipt."""
    if ack.duplicate:
        return replace(receipt, duplicate=receipt.duplicate + ack.accepted + ack.rejected)
    rejected = [RejectedRow(row.line, row.column, row.value, row.reason) for row in ack.rejected_rows]
    warnings = [text for text in ack.warnings if text not in receipt.warnings][: _MAX_DESCRIBED - len(receipt.warnings)]
    for warning in warnings:
        log.warning("stream %s: %s", stream, warning)
    if rejected and not receipt.rejected:
        log.warning("stream %s: %s; dropped.%s has this and any others", stream, rejected[0], stream)
    return replace(
        receipt,
        accepted=receipt.accepted + ack.accepted,
        rejected=receipt.rejected + ack.rejected,
        rejected_rows=(*receipt.rejected_rows, *rejected)[:_MAX_DESCRIBED],
        warnings=(*receipt.warnings, *warnings),
    )
