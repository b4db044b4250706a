"""Runs good clients next to bad ones, on a server with a hard memory cap.

The run fails if the server dies, if any response or result is wrong, or if memory is not level. Memory is level if the
peak RSS of the run's last third is at most 1.25 times the peak of the thirds before it. The kinds of bad client take
turns, so that each cycle has the same load. Memory is judged only if a cycle ended before the last third began.
"""

import argparse
import asyncio
import collections
import json
import random
import statistics
import time
from pathlib import Path

import bad_clients
import serving
from serving import Refusal, Server, check

MAX_GROWTH = 1.25
PRODUCERS = 2
KEYS = 200
# A batch stays under 64 KiB, because a larger one would wait for the memory that the half-sent bodies have reserved.
BATCH_ROWS = 500
BATCH_MS = 100
SETUP = f"""
    CREATE STREAM events (ts TIMESTAMP, k BIGINT, v BIGINT, WATERMARK FOR ts AS ts)
    WITH (partitions = {PRODUCERS}, epoch_unit = 'ms');
    CREATE QUERY totals AS
    SELECT to_unixtime(window_start) AS second, k, count(*) AS n, sum(v) AS total, max(v) AS highest
    FROM TUMBLE(events, ts, INTERVAL '1' SECOND) GROUP BY window_start, k;
    CREATE STREAM few (n BIGINT);
    CREATE QUERY small AS SELECT n FROM few;
    INSERT INTO few SELECT unnest(range(1000))"""


class Soak:
    def __init__(self, server: Server, seconds: float) -> None:
        self.server, self.seconds = server, seconds
        self.began = time.monotonic()
        # These are the values sent for each second and key whose result has not yet come.
        self.pending: dict[tuple[int, int], list[int]] = collections.defaultdict(list)
        self.good: collections.Counter[str] = collections.Counter()
        self.bad: collections.Counter[str] = collections.Counter()
        self.current_kind = "the start"
        self.cycle_ends: list[float] = []
        self.longest_ack = (0.0, self.current_kind)
        self.rss_by_third: list[list[float]] = [[], [], []]

    def progress(self) -> float:
        return (time.monotonic() - self.began) / self.seconds

    async def produce(self, partition: int) -> None:
        """Sends batches on a fixed schedule, and every fiftieth one twice."""
        generator, sequence = random.Random(partition), 0
        while self.progress() < 1:
            lines = ["ts,k,v"]
            for row in range(BATCH_ROWS):
                ms = sequence * BATCH_MS + row * BATCH_MS // BATCH_ROWS
                key, value = generator.randrange(KEYS), generator.randrange(10**9)
                self.pending[ms // 1000, key].append(value)
                lines.append(f"{ms},{key},{value}")
            sequence += 1
            path = f"/v1/streams/events?partition={partition}&producer=soak-{partition}&sequence={sequence}"
            began, kind = time.monotonic(), self.current_kind
            ack = await self.server.call("POST", path, "\n".join(lines))
            self.longest_ack = max(self.longest_ack, (time.monotonic() - began, kind))
            check(ack["accepted"] == BATCH_ROWS and not ack["duplicate"], f"a batch got {ack}")
            self.good["rows sent"] += BATCH_ROWS
            if sequence % 50 == 0:
                ack = await self.server.call("POST", path, "\n".join(lines))
                check(ack["duplicate"], f"a resent batch got {ack}")
            await asyncio.sleep(self.began + sequence * BATCH_MS / 1000 - time.monotonic())

    async def check_results(self) -> None:
        async with self.server.subscribe("totals") as events:
            async for name, data in events:
                if name != "row":
                    continue
                row = json.loads(data)
                values = self.pending.pop((row["second"], row["k"]), [])
                check(bool(values), f"the result {data} is repeated, or has no rows")
                expected = (len(values), sum(values), max(values))
                check((row["n"], row["total"], row["highest"]) == expected, f"the result {data} should be {expected}")
                self.good["results checked"] += 1
        check(not self.pending, f"{len(self.pending):,} results are missing")

    async def select(self) -> None:
        generator = random.Random(0)
        while self.progress() < 1:
            bound = generator.randrange(1, 1000)
            try:
                rows = await self.server.sql(f"SELECT sum(n) AS total FROM small WHERE n < {bound}")
                check(rows == [{"total": sum(range(bound))}], f"the sum below {bound} came as {rows}")
                self.good["small SELECTs checked"] += 1
            except Refusal as refused:
                check(refused.names_limit("--select-memory"), f"a small SELECT got {refused}")
                self.good["small SELECTs refused"] += 1
            await asyncio.sleep(0.2)

    async def misbehave(self) -> None:
        while True:
            for kind, clients in bad_clients.KINDS.items():
                if self.progress() >= 1:
                    return
                self.current_kind = kind
                self.bad[kind] += await clients(self.server)
            self.cycle_ends.append(self.progress())
            minutes, rss = (time.monotonic() - self.began) / 60, self.server.memory_mib()
            print(f"cycle {len(self.cycle_ends)} ended after {minutes:.1f} min, with {rss:.0f} MiB", flush=True)

    async def sample_memory(self) -> None:
        while (progress := self.progress()) < 1:
            self.rss_by_third[int(progress * 3)].append(self.server.memory_mib())
            await asyncio.sleep(1)

    async def run(self) -> None:
        async with asyncio.timeout(self.seconds + 2 * serving.TIMEOUT_SECONDS), asyncio.TaskGroup() as subscriber:
            subscriber.create_task(self.check_results())
            async with asyncio.TaskGroup() as tasks:
                producers = [self.produce(partition) for partition in range(PRODUCERS)]
                for work in [*producers, self.select(), self.misbehave(), self.sample_memory()]:
                    tasks.create_task(work)
            await self.server.sql("FINISH STREAM events")

    def report(self) -> None:
        for name in ("rows sent", "results checked", "small SELECTs checked", "small SELECTs refused"):
            print(f"{name:24}{self.good[name]:12,}")
        for kind in bad_clients.KINDS:
            print(f"{kind:24}{self.bad[kind]:12,}")
        seconds, kind = self.longest_ack
        print(f"{'longest acknowledgement':24}{seconds:10.2f} s, during {kind}")
        print(f"{'RSS':24}{'median':>12}{'peak':>12}")
        for name, samples in zip(("first", "second", "last"), self.rss_by_third, strict=True):
            if samples:
                print(f"{name + ' third':24}{statistics.median(samples):8.0f} MiB{max(samples):8.0f} MiB")

    def check_memory(self) -> None:
        if not any(end <= 2 / 3 for end in self.cycle_ends):
            print("memory is not judged: no cycle of bad clients ended before the last third")
            return
        first, second, last = self.rss_by_third
        growth = max(last) / max(first + second)
        comparison = f"the last third's peak is {growth:.2f} times the earlier peak"
        check(growth <= MAX_GROWTH, f"memory is not level: {comparison}")
        print(f"memory is level: {comparison}")


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--weir", type=Path, required=True, help="the binary")
    parser.add_argument("--minutes", type=float, default=30, help="the length of the run (default: %(default)s)")
    parser.add_argument("--cap-mib", type=int, default=2048, help="the server's RLIMIT_DATA (default: %(default)s)")
    options = parser.parse_args()
    if options.minutes <= 0 or options.cap_mib <= 0:
        parser.error("--minutes and --cap-mib must be positive")

    flags = ["--memory-limit=256MiB", "--retention-size=64MiB"]
    flags.append(f"--select-timeout={bad_clients.SELECT_TIMEOUT_SECONDS}s")
    async with serving.serve(options.weir, *flags, cap_mib=options.cap_mib) as server:
        await server.sql(f"{SETUP}; {bad_clients.SETUP}")
        soak = Soak(server, options.minutes * 60)
        try:
            await soak.run()
        except Exception:
            print(f"the run broke off during {soak.current_kind}")
            raise
        finally:
            soak.report()
        print(f"peak RSS, also between samples: {server.memory_mib('VmHWM'):.0f} MiB")
    soak.check_memory()


if __name__ == "__main__":
    serving.run(main)
