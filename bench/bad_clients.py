"""The bad clients of the soak test. Each function misbehaves for a few seconds, and checks how the server responds."""

import asyncio
import contextlib
import subprocess
import time

from serving import HOST, Failure, Refusal, Row, Server, check

SECONDS = 4
SELECT_TIMEOUT_SECONDS = 5
SETUP = """
    CREATE STREAM history (n BIGINT);
    CREATE QUERY backlog AS SELECT n, repeat('x', 100) AS padding FROM history;
    INSERT INTO history SELECT unnest(range(100000));
    SELECT count(*) FROM backlog"""

# This takes hours, and no memory.
ENDLESS = (
    "SELECT count(*) FROM (SELECT unnest(range(1000000)) x) a, (SELECT unnest(range(1000000)) y) b WHERE x * y % 7 = 3"
)
# These need gigabytes for a hash table, for a sort and for the answer.
PAIRS = "FROM backlog a, (SELECT unnest(range(5000)) AS m) b"
HUNGRY = [
    f"SELECT count(DISTINCT n * 5000 + m) {PAIRS}",
    f"SELECT n, m, padding {PAIRS} ORDER BY n * m % 1009",
    f"SELECT n, m, padding {PAIRS}",
]


async def stalled_subscribers(server: Server) -> int:
    over_http, over_grpc = 200, 2
    with contextlib.ExitStack() as clients:
        for _ in range(over_grpc):
            # Nothing reads the pipe, so the client stalls once the pipe is full.
            clients.enter_context(server.cli("subscribe", "backlog", "--format", "json", output=subprocess.PIPE))
        for _ in range(over_http):
            await server.stall("backlog", clients)
        await asyncio.sleep(SECONDS)
    return over_http + over_grpc


async def half_sent_bodies(server: Server) -> int:
    """Sends more in total than the default memory cap, so the server must leave most of it unread."""
    count, half_mib, mib = 80, 30, b"1234567\n" * (1 << 17)

    async def send_half() -> None:
        _, writer = await asyncio.open_connection(HOST, server.port)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SECONDS):
                    writer.write(server.head("POST", "/v1/streams/history", 2 * half_mib << 20))
                    for _ in range(half_mib):
                        writer.write(mib)
                        await writer.drain()
                    await asyncio.sleep(SECONDS)
        finally:
            writer.transport.abort()

    await asyncio.gather(*(send_half() for _ in range(count)))
    rows = await server.sql("SELECT count(*) AS n FROM backlog")
    check(rows == [{"n": 100_000}], f"a half-sent body changed its stream: {rows}")
    return count


async def refusal(server: Server, sql: str) -> Refusal:
    try:
        await server.sql(sql)
    except Refusal as refused:
        return refused
    raise Failure(f"the server did not refuse {sql}")


async def until_endless(server: Server, count: int) -> list[Row]:
    """Waits until `count` endless SELECTs run, and returns them. The time limit must not be what ends one."""
    deadline = time.monotonic() + SELECT_TIMEOUT_SECONDS / 2
    while True:
        rows = [row for row in await server.sql("SELECT * FROM system.selects") if "1000000" in row["sql"]]
        if len(rows) == count:
            return rows
        check(time.monotonic() < deadline, f"{len(rows)} endless SELECTs run, and not {count}")
        await asyncio.sleep(0.05)


async def abandoned_selects(server: Server) -> int:
    async with asyncio.TaskGroup() as tasks:
        with server.cli("sql", ENDLESS):
            await until_endless(server, 1)
            over_http = tasks.create_task(server.sql(ENDLESS))
            await until_endless(server, 2)
            await asyncio.sleep(0.5)
            over_http.cancel()
    await until_endless(server, 0)
    return 2


async def cancelled_selects(server: Server) -> int:
    async with asyncio.TaskGroup() as tasks:
        selects = [tasks.create_task(refusal(server, ENDLESS)) for _ in range(3)]
        rows = await until_endless(server, len(selects))
        await asyncio.sleep(0.5)
        for row in rows:
            await server.sql(f"CANCEL {row['id']}")
    for select in selects:
        check(select.result().code == "CANCELLED", f"a cancelled SELECT got {select.result()}")
    return len(selects)


async def timed_out_selects(server: Server) -> int:
    refusals = await asyncio.gather(*(refusal(server, ENDLESS) for _ in range(3)))
    for refused in refusals:
        check(refused.names_limit("--select-timeout"), f"an endless SELECT got {refused}")
    return len(refusals)


async def hungry_selects(server: Server) -> int:
    for refused in await asyncio.gather(*(refusal(server, sql) for sql in HUNGRY)):
        # A slow machine can reach the time limit first.
        is_limit = refused.names_limit("--select-memory") or refused.names_limit("--select-timeout")
        check(is_limit, f"a memory-hungry SELECT got {refused}")
    return len(HUNGRY)


async def huge_strings(server: Server) -> int:
    """The planner evaluates the first string, and the executor evaluates the second."""
    selects = ["SELECT repeat('x', 2000000000)", "SELECT repeat('x', 2000000000 + n) FROM backlog WHERE n < 3"]
    for sql in selects:
        refused = await refusal(server, sql)
        check(refused.code in ("INVALID_ARGUMENT", "RESOURCE_EXHAUSTED"), f"{sql} got {refused}")
    return len(selects)


async def live_subscribers(server: Server) -> int:
    """Asks for snapshots of the good clients' query as often as the server allows."""
    count = 50

    async def watch() -> None:
        async with server.subscribe("totals", "?from=latest&live=20") as events:
            async for _ in events:
                pass

    with server.cli("subscribe", "totals", "--from", "latest", "--live", "--interval", "0.02", "--format", "json"):
        async with asyncio.TaskGroup() as tasks:
            watchers = [tasks.create_task(watch()) for _ in range(count)]
            await asyncio.sleep(SECONDS)
            for watcher in watchers:
                watcher.cancel()
    return count + 1


async def flood(server: Server, select: str, trigger: str) -> int:
    """Starts a query that has billions of results to emit, and drops it a few seconds after the first."""
    await server.sql(f"""
        CREATE STREAM burst (ts TIMESTAMP, k BIGINT, v BIGINT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
        CREATE QUERY flood AS {select}; {trigger}""")
    deadline = time.monotonic() + 60
    while True:
        (query,) = (query for query in (await server.call("GET", "/v1/queries"))["queries"] if query["name"] == "flood")
        if query["next_offset"] > 0:
            break
        check(time.monotonic() < deadline, f"the flood did not begin: {query['state']}, {query['detail']}")
        await asyncio.sleep(0.1)
    await asyncio.sleep(SECONDS)
    await server.sql("DROP QUERY flood; DROP STREAM burst")
    return 1


async def hop_floods(server: Server) -> int:
    select = "SELECT window_end, k, count(*) FROM HOP(burst, ts, INTERVAL '1' SECOND, INTERVAL '1' DAY) GROUP BY 1, 2"
    return await flood(server, select, "INSERT INTO burst SELECT 1, unnest(range(20000)), 0; FINISH STREAM burst")


async def join_floods(server: Server) -> int:
    select = """SELECT a.v, b.v AS w FROM burst a JOIN burst b
                ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '1' MINUTE"""
    return await flood(server, select, "INSERT INTO burst SELECT 1, 0, unnest(range(60000))")


# Each returns how many clients it ran.
KINDS = {
    "stalled subscribers": stalled_subscribers,
    "half-sent bodies": half_sent_bodies,
    "abandoned SELECTs": abandoned_selects,
    "cancelled SELECTs": cancelled_selects,
    "timed-out SELECTs": timed_out_selects,
    "memory-hungry SELECTs": hungry_selects,
    "huge strings": huge_strings,
    "live subscribers": live_subscribers,
    "HOP floods": hop_floods,
    "self-join floods": join_floods,
}
