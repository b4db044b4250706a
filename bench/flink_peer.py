"""Apache Flink as a peer, through bench/flink/run."""

import contextlib
import dataclasses
import functools
import itertools
import os
import string
from collections.abc import Mapping
from pathlib import Path

import contest
import measure
from measure import Sample

FOLDER = contest.HERE / "flink"
CORES = os.cpu_count() or 1
DEALT_BYTES = 1 << 16


@functools.cache
def install() -> str:
    """Returns the version."""
    return measure.run([FOLDER / "run", "--version"]).output.strip()


@dataclasses.dataclass(frozen=True)
class Flink:
    """`checker` is a script with its first argument. It gets Weir's folder and Flink's too, and prints a count."""

    sql: str
    checker: tuple[str, str]
    runs: int
    settings: str = ""
    """Lines of YAML, which take the place of those in Flink's configuration."""

    @property
    def name(self) -> str:
        return f"Flink {install()}"

    def run(self, results: Path) -> Sample:
        install()
        results.mkdir()
        script = results / "job.sql"
        script.write_text(self.sql)
        (results / "config.yaml").write_text(self.settings or "{}")
        return measure.run([FOLDER / "run", script, results]).by_its_own_clock()

    def check(self, results: Path, weirs: Path) -> int:
        return int(contest.script(*self.checker, weirs, results).output)


def fill(sql: str, **values: object) -> str:
    """Puts each value in place of its `$name`."""
    return string.Template(sql).substitute(values)


def options(values: Mapping[str, object]) -> str:
    return "WITH (" + ", ".join(f"'{name}' = '{value}'" for name, value in values.items()) + ")"


def deal(csv: Path, folder: Path) -> str:
    """Deals the rows of `csv` into a file for each core, and returns the options of a table that reads those.

    Flink can neither skip a header nor split a CSV file, so it would read on one core. Like the partitions of a topic,
    each file spans all the time, in order: each reader has one, no row is late, and their watermarks keep in step.
    """
    folder.mkdir()
    with csv.open("rb") as rows, contextlib.ExitStack() as files:
        rows.readline()
        hands = itertools.cycle([files.enter_context((folder / f"{core}.csv").open("wb")) for core in range(CORES)])
        while some := rows.read(DEALT_BYTES) + rows.readline():
            next(hands).write(some)
    return options({"connector": "filesystem", "path": folder.as_uri(), "format": "csv", "csv.null-literal": ""})


def topic(brokers: str, name: str) -> str:
    """The options of a table that reads a topic of JSON to its present end."""
    source = {"connector": "kafka", "topic": name, "format": "json", "properties.bootstrap.servers": brokers}
    bounds = {"scan.startup.mode": "earliest-offset", "scan.bounded.mode": "latest-offset"}
    # Large fetches, and no checksums, though Weir verifies them.
    tuning = {
        "properties.max.poll.records": 10_000,
        "properties.max.partition.fetch.bytes": 8 << 20,
        "properties.receive.buffer.bytes": -1,
        "properties.check.crcs": "false",
    }
    return options(source | bounds | tuning)
