"""The disk pack on one, two and three nodes: what each does, what they shuffle, and how soon they fail over."""

import argparse
import contextlib
import http.client
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import broker
import measure

SLOTS = 6
TOPIC = "disks"
TIMEOUT_SECONDS = 900
# These depend on the order of their rows.
SKETCHES = {"p25", "p50", "p75", "median"}

Row = dict[str, Any]


class Node:
    def __init__(self, command: measure.Words) -> None:
        with tempfile.NamedTemporaryFile("w+") as log:
            self.process = subprocess.Popen(command, stderr=log)
            until(lambda: "listening on" in Path(log.name).read_text() or self.process.poll() is not None)
            said = Path(log.name).read_text()
        if "listening on" not in said:
            sys.exit(f"a node did not start:\n{said}")
        self.address = said.split("listening on http://")[1].split()[0]

    def call(self, method: str, path: str, body: str = "") -> str:
        with contextlib.closing(http.client.HTTPConnection(self.address)) as connection:
            connection.request(method, path, body.encode())
            response = connection.getresponse()
            text = response.read().decode()
        return text if response.status == 200 else sys.exit(f"{path} {body[:80]}: {text}")

    def rows(self, sql: str) -> list[Row]:
        rows: list[Row] = json.loads(self.call("POST", "/v1/sql", sql))["results"][-1].get("rows", [])
        return rows

    def metric(self, name: str) -> float:
        lines = self.call("GET", "/metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def until_shared(self, count: int) -> None:
        """Until that many nodes have each restored an equal share of the slots, and committed."""
        until(lambda: [node["slots"] for node in self.rows("SHOW NODES")] == [SLOTS // count] * count)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def until(holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            sys.exit("the cluster is stuck")
        time.sleep(0.1)


def comparable(rows: list[Row]) -> list[str]:
    def cells(row: Row) -> Iterator[object]:
        kept = (value for name, value in row.items() if name not in SKETCHES and value is not None)
        return (f"{value:.6f}" if isinstance(value, float) else value for value in kept)

    return sorted(str(list(cells(row))) for row in rows)


class Trial:
    """One cluster, which reads the whole topic."""

    def __init__(self, weir: Path, kafka: broker.Broker, name: str, script: measure.Words) -> None:
        self.weir, self.kafka, self.name, self.script = weir, kafka, name, script
        self.nodes: list[Node] = []

    def grow_to(self, count: int) -> None:
        cluster = ["--cluster", self.name, "--brokers", self.kafka.address, "--slots", str(SLOTS)]
        while len(self.nodes) < count:
            self.nodes.append(Node([self.weir, "serve", "--listen", "127.0.0.1:0", *cluster]))
        self.nodes[0].until_shared(count)

    def define(self) -> None:
        measure.run([self.weir, "sql", "--server", self.nodes[0].address, "-f", *self.script])

    def finish(self) -> None:
        self.nodes[0].rows("FINISH STREAM disks")
        until(lambda: all(query["state"] == "finished" for query in self.nodes[0].rows("SHOW QUERIES")))

    def check(self, expected: Path) -> None:
        for file in expected.iterdir():
            rows = comparable([json.loads(line) for line in file.read_text().splitlines()])
            if not rows or comparable(self.nodes[-1].rows(f"SELECT * FROM {file.stem}")) != rows:
                sys.exit(f"{self.name}: {file.stem} differs from a single server's")

    def cpu_seconds(self) -> list[float]:
        return [node.metric("process_cpu_seconds_total") for node in self.nodes]

    def close(self) -> None:
        for node in self.nodes:
            node.kill()


def share_work(trial: Trial, count: int) -> None:
    trial.grow_to(count)
    before, began = trial.cpu_seconds(), time.perf_counter()
    trial.define()
    trial.finish()
    seconds = time.perf_counter() - began
    cpu = [after - first for first, after in zip(before, trial.cpu_seconds(), strict=True)]
    shares = " ".join(f"{each / sum(cpu):.0%}" for each in sorted(cpu, reverse=True))
    memory = max(node.metric("process_resident_memory_bytes") for node in trial.nodes) / 2**20
    read = trial.nodes[0].metric("weir_stream_received_bytes_total")
    written = [trial.nodes[0].metric("weir_cluster_shuffled_bytes_total")]
    written += [trial.kafka.stored_bytes(f"weir.{trial.name}.{kind}") for kind in ("shuffle", "state")]
    print(f"{count:5}{seconds:8.1f} s{sum(cpu):8.1f} s{shares:>14}{memory:8.0f} MiB", end="")
    print("".join(f"{size / read:12.2%}" for size in written), f"of {read / 1e6:.0f} MB")


def fail_over(trial: Trial, rows: int, kills: int) -> None:
    """With all rows read, and the last windows still open."""
    trial.grow_to(3)
    trial.define()
    first, seconds = trial.nodes[0], []
    until(lambda: first.metric("weir_stream_rows_total") == rows)
    first.rows("SHOW QUERIES")
    state = first.metric("weir_query_state_bytes") / 2**20
    for _ in range(kills):
        trial.grow_to(3)
        began = time.perf_counter()
        trial.nodes.pop(1).kill()
        first.until_shared(2)
        seconds.append(time.perf_counter() - began)
    print(f"failover with {state:.0f} MiB of state: median {statistics.median(seconds):.1f} s, ", end="")
    print(f"from {min(seconds):.1f} to {max(seconds):.1f}")
    trial.finish()


def run(options: argparse.Namespace, csv: Path, pack: Path) -> None:
    rows = options.disks * options.days
    print(f"nodes: {rows:,} messages of JSON in {SLOTS} partitions")
    with broker.with_topic(TOPIC, SLOTS) as kafka, tempfile.TemporaryDirectory() as expected:
        measure.run(
            [options.weir, "replay", csv, "--brokers", kafka.address, "--topic", TOPIC, "--key", "serial_number"]
        )
        script: measure.Words = [pack, "--var=connector='kafka'", f"--var=brokers='{kafka.address}'"]
        single = measure.run([options.weir, "run", *script, "--format", "json", "--out", expected])
        print(f"without a cluster: {single.seconds:.1f} s, {single.cpu_seconds:.1f} s of CPU")
        print(f"nodes{'time':>10}{'CPU':>10}{'its shares':>14}{'memory':>12}", end="")
        print(f"{'shuffled':>12}{'compressed':>12}{'state':>12}")
        for number, count in enumerate([1, 2, 3] * options.cluster_runs):
            with contextlib.closing(Trial(options.weir, kafka, f"run{number}", script)) as trial:
                share_work(trial, count)
                trial.check(Path(expected))
        with contextlib.closing(Trial(options.weir, kafka, "failover", script)) as trial:
            fail_over(trial, rows, options.kills)
            trial.check(Path(expected))
