"""The Python client of Weir. Begin with a `Client`:

>>> with weir.Client("http://127.0.0.1:7878") as client:
...     client.ingest("clicks", [{"ts": "2024-01-01 09:00:05", "page": "/home"}])
...     for batch in client.subscribe("per_minute"):
...         print(batch.to_pylist())
"""

from . import errors
from ._client import Client
from ._events import Event, Position, Replaced, Rows, Snapshot, Watermark
from ._info import Column, QueryInfo, StreamInfo
from ._literals import SqlLiteral
from ._plan import ApplyStep, Plan
from ._producer import Producer
from ._receipt import Receipt, RejectedRow
from ._subscription import Subscription

__all__ = [
    "ApplyStep",
    "Client",
    "Column",
    "Event",
    "Plan",
    "Position",
    "Producer",
    "QueryInfo",
    "Receipt",
    "RejectedRow",
    "Replaced",
    "Rows",
    "Snapshot",
    "SqlLiteral",
    "StreamInfo",
    "Subscription",
    "Watermark",
    "errors",
]
