"""Python values as JSON. The server reads each from its text, by its column's type, so nothing is inferred here."""

import json
import math
import sys
from collections.abc import Mapping
from datetime import date, time
from decimal import Decimal
from enum import Enum
from uuid import UUID


def encode(value: object) -> str:
    try:
        return _ENCODER.encode(value)
    except ValueError:
        # The row has NaN or an infinity, which is too rare to look for in every row.
        return _ENCODER.encode(_plain(value))


def cell(value: object) -> str | None:
    """The text that the server would see if `value` were in a dict."""
    plain = _plain(value)
    return plain if plain is None or isinstance(plain, str) else encode(plain)


def _plain(value: object) -> object:
    """`value` in the types that JSON has."""
    # Neither library is needed, and a value can be theirs only if the program has imported them.
    numpy, pandas = sys.modules.get("numpy"), sys.modules.get("pandas")
    if pandas and (value is pandas.NA or value is pandas.NaT):
        return None
    match value:
        case Enum():
            return _plain(value.value)
        case None | str() | int():
            return value
        case float():
            return value if math.isfinite(value) else None if math.isnan(value) else str(value)
        case Decimal():
            return None if value.is_nan() else f"{value:f}"
        case date() | time():
            return value.isoformat()
        case UUID():
            return str(value)
        case Mapping():
            return {key: _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    if numpy and isinstance(value, numpy.ndarray):
        return [_plain(item) for item in value] if value.ndim else _plain(value[()])
    # As a Python value, a time in nanoseconds would be a bare integer.
    if numpy and isinstance(value, numpy.datetime64):
        return _plain(value.astype("datetime64[us]").item())
    if numpy and isinstance(value, numpy.generic) and value.dtype.kind in "biuf":
        return _plain(float(value) if value.dtype.kind == "f" else value.item())
    raise TypeError(f"no column can hold a {type(value).__name__}; convert it to text, a number or a time")


_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=_plain)
