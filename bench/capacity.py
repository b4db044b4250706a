"""Measures a server with a data folder at its documented limits on subscribers and definitions.

Each part has a new server. The run fails if the server dies or refuses a call, or if any result is wrong.
"""

import argparse
import asyncio
import contextlib
import json
import random
import resource
import time
from collections.abc import AsyncIterator
from pathlib import Path

import serving
from serving import Row, Server, check

MAX_SUBSCRIBERS = 10_000
MAX_DEFINITIONS = 2_000
ROUNDS = 5
BACKLOG_ROWS = 300_000
BATCHES = 10
BATCH_ROWS = 1_000
KEYS = 10
QUERIES_PER_SCRIPT = 100
STEP_TIMEOUT_SECONDS = 900
COPY = "CREATE STREAM numbers (n BIGINT); CREATE QUERY copy AS SELECT n, repeat('x', 50) AS padding FROM numbers"


@contextlib.asynccontextmanager
async def step(server: Server, name: str) -> AsyncIterator[None]:
    """Prints the time of the block, the server's RSS after it, and the peak RSS since the process started."""
    print(f"  {name:50}", end="", flush=True)
    began = time.perf_counter()
    try:
        async with asyncio.timeout(STEP_TIMEOUT_SECONDS):
            yield
        seconds = time.perf_counter() - began
        print(f"{seconds:8.2f} s{server.memory_mib():8.0f} MiB{server.memory_mib('VmHWM'):8.0f} MiB", end="")
    finally:
        print(flush=True)


def print_heading(title: str) -> None:
    print(f"{title:52}{'time':>10}{'RSS':>12}{'peak':>12}")


async def results(events: AsyncIterator[tuple[str, str]]) -> AsyncIterator[Row]:
    async for name, data in events:
        if name == "row":
            yield json.loads(data)


def copied(number: int) -> Row:
    return {"n": number, "padding": "x" * 50}


async def healthy_subscribers(server: Server, count: int) -> None:
    print_heading(f"{count:,} subscribers that keep up")
    async with step(server, "define a query"):
        await server.sql(COPY)
    async with contextlib.AsyncExitStack() as connections:
        async with step(server, "subscribe"):
            subscribers = [
                results(await connections.enter_async_context(server.subscribe("copy"))) for _ in range(count)
            ]
        for number in range(ROUNDS):
            async with step(server, f"send result {number + 1} to all"):
                await server.sql(f"INSERT INTO numbers VALUES ({number})")
                for subscriber in subscribers:
                    row = await anext(subscriber, None)
                    check(row == copied(number), f"result {number + 1} came as {row}")
        async with step(server, "finish the stream, and end all subscriptions"):
            await server.sql("FINISH STREAM numbers")
            for subscriber in subscribers:
                check(await anext(subscriber, None) is None, "a subscriber got a result too many")


async def read_backlog(server: Server) -> None:
    count = 0
    async with server.subscribe("copy") as events:
        async for row in results(events):
            check(row == copied(count), f"the result at offset {count} came as {row}")
            count += 1
    check(count == BACKLOG_ROWS, f"a subscriber got {count:,} of {BACKLOG_ROWS:,} results")


async def stalled_subscribers(server: Server, count: int) -> None:
    # The healthy subscriber counts towards the limit too.
    count = min(count, MAX_SUBSCRIBERS - 1)
    print_heading(f"{count:,} stalled subscribers, and a healthy one")
    async with step(server, f"store a backlog of {BACKLOG_ROWS:,} results"):
        await server.sql(f"""{COPY}; INSERT INTO numbers SELECT unnest(range({BACKLOG_ROWS}));
                             FINISH STREAM numbers; SELECT count(*) FROM copy""")
    async with step(server, "read the backlog alone"):
        await read_backlog(server)
    with contextlib.ExitStack() as sockets:
        async with step(server, "subscribe and stall"):
            for _ in range(count):
                await server.stall("copy", sockets)
        async with step(server, "read the backlog next to the stalled"):
            await read_backlog(server)
        async with step(server, "stay stalled"):
            await asyncio.sleep(5)


class Queries:
    """Defines queries that each have a different sum, and checks them against the rows that it has sent."""

    def __init__(self, server: Server, count: int) -> None:
        self.server, self.count = server, count
        self.generator = random.Random(0)
        # The count and the sum of each key are listed for each batch. A batch fills one window.
        self.windows: list[dict[int, tuple[int, int]]] = []

    async def define(self) -> None:
        await self.server.sql(
            "CREATE STREAM events (ts TIMESTAMP, k BIGINT, v BIGINT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's')"
        )
        statements = [
            f"""CREATE QUERY q{index} AS
                SELECT to_unixtime(window_start) AS second, k, count(*) AS n, sum(v + {index}) AS total
                FROM TUMBLE(events, ts, INTERVAL '1' SECOND) GROUP BY window_start, k"""
            for index in range(self.count)
        ]
        for first in range(0, self.count, QUERIES_PER_SCRIPT):
            await self.server.sql(";".join(statements[first : first + QUERIES_PER_SCRIPT]))

    async def send_batch(self) -> None:
        second, lines = len(self.windows), ["ts,k,v"]
        window: dict[int, tuple[int, int]] = {}
        for _ in range(BATCH_ROWS):
            key, value = self.generator.randrange(KEYS), self.generator.randrange(10**9)
            count, total = window.get(key, (0, 0))
            window[key] = (count + 1, total + value)
            lines.append(f"{second},{key},{value}")
        self.windows.append(window)
        ack = await self.server.call("POST", "/v1/streams/events", "\n".join(lines))
        check(ack["accepted"] == BATCH_ROWS, f"a batch got {ack}")

    async def check_all(self, is_finished: bool) -> None:
        """Reads every query's results from the start. The last window is open until the stream is finished."""
        closed = self.windows if is_finished else self.windows[:-1]
        for index in range(self.count):
            expected = sorted(
                (second, key, count, total + count * index)
                for second, window in enumerate(closed)
                for key, (count, total) in window.items()
            )
            received = []
            async with self.server.subscribe(f"q{index}") as events:
                async for row in results(events):
                    received.append((row["second"], row["k"], row["n"], row["total"]))
                    if not is_finished and len(received) == len(expected):
                        break
            check(sorted(received) == expected, f"q{index} has wrong, missing or repeated results")


async def many_queries(server: Server, count: int) -> None:
    # The stream counts towards the limit too.
    queries = Queries(server, min(count, MAX_DEFINITIONS - 1))
    print_heading(f"a stream and {queries.count:,} windowed queries")
    async with step(server, "define them"):
        await queries.define()
    async with step(server, f"send {BATCHES} batches of {BATCH_ROWS:,} rows"):
        for _ in range(BATCHES):
            await queries.send_batch()
    async with step(server, "check each query's results"):
        await queries.check_all(is_finished=False)
    async with step(server, "kill -9 with a window open, and restart"):
        await server.kill_and_restart()
    async with step(server, "send a batch, finish, and check all results again"):
        await queries.send_batch()
        await server.sql("FINISH STREAM events")
        await queries.check_all(is_finished=True)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--weir", type=Path, required=True, help="the binary")
    add("--subscribers", type=int, default=MAX_SUBSCRIBERS, help="0 skips their parts (default: %(default)s)")
    add("--queries", type=int, default=MAX_DEFINITIONS, help="0 skips their part (default: %(default)s)")
    options = parser.parse_args()
    if not (0 <= options.subscribers <= MAX_SUBSCRIBERS and 0 <= options.queries <= MAX_DEFINITIONS):
        parser.error(f"--subscribers must be from 0 to {MAX_SUBSCRIBERS}, and --queries from 0 to {MAX_DEFINITIONS}")
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if options.subscribers + 100 > files:
        parser.error(f"only {files} files can be open; raise the hard limit, or lower --subscribers")

    parts = [
        (healthy_subscribers, options.subscribers),
        (stalled_subscribers, options.subscribers),
        (many_queries, options.queries),
    ]
    for part, count in parts:
        if count > 0:
            async with serving.serve(options.weir) as server:
                await part(server, count)


if __name__ == "__main__":
    serving.run(main)
