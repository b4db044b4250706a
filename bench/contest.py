"""Runs Weir and its peers in turns, and checks that their results agree."""

import dataclasses
import importlib.metadata
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import measure
from measure import Sample, Words

HERE = Path(__file__).resolve().parent


class Peer(Protocol):
    @property
    def name(self) -> str:
        """With its version."""

    @property
    def runs(self) -> int: ...

    def run(self, results: Path) -> Sample:
        """Answers the queries once. It may make the folder `results`. The seconds leave out its start-up."""

    def check(self, results: Path, weirs: Path) -> int:
        """Returns the number of rows that agree with those in Weir's folder. Any that does not ends the benchmark."""


def script(name: str, *arguments: str | os.PathLike[str]) -> Sample:
    """Runs a neighbouring script. Big work needs a process of its own: a child inherits its parent's peak memory."""
    return measure.run([sys.executable, HERE / name, *arguments])


@dataclasses.dataclass(frozen=True)
class Library:
    """A peer whose script takes `run INPUT...` and prints its seconds, or `check WEIRS INPUT...` and prints a count."""

    package: str
    script: str
    input: Words
    runs: int

    @property
    def name(self) -> str:
        return f"{self.package} {importlib.metadata.version(self.package)}"

    def run(self, results: Path) -> Sample:
        return script(self.script, "run", *self.input).by_its_own_clock()

    def check(self, results: Path, weirs: Path) -> int:
        return int(script(self.script, "check", weirs, *self.input).output)


@dataclasses.dataclass(frozen=True)
class OtherWeir:
    """Weir with other flags, as a peer. `command` has no `--out`."""

    name: str
    command: Words
    runs: int

    def run(self, results: Path) -> Sample:
        return measure.run([*self.command, "--out", results, "--strict"])

    def check(self, results: Path, weirs: Path) -> int:
        def lines(folder: Path) -> dict[str, list[str]]:
            return {file.name: sorted(file.read_text().splitlines()[1:]) for file in folder.glob("*.csv")}

        own = lines(results)
        if own != lines(weirs):
            sys.exit(f"Weir has other results with {self.name}")
        return sum(map(len, own.values())) or sys.exit("there are no results to compare")


@dataclasses.dataclass(frozen=True)
class Entry:
    """How a peer did."""

    name: str
    samples: list[Sample]
    agreed_rows: int


@dataclasses.dataclass(frozen=True)
class Outcome:
    weir: list[Sample]
    peers: list[Entry]

    def ratio(self, peer: Entry) -> float:
        return measure.median_seconds(peer.samples) / measure.median_seconds(self.weir)

    def print(self) -> None:
        for peer in self.peers:
            print(f"{peer.name} agrees in all {peer.agreed_rows:,} rows that both compute")
        print(f"\non {os.cpu_count()} cores")
        measure.print_table({"Weir": self.weir, **{peer.name: peer.samples for peer in self.peers}})
        for peer in self.peers:
            print(f"Weir is {self.ratio(peer):.2f} times as fast as {peer.name}")
        print()


def hold(weir_run: Words, runs: int, peers: Sequence[Peer]) -> Outcome:
    """`weir_run` is a command without `--out`. The results of each peer's first run are the ones that are checked."""
    # Writing new files back to disk must not take its time from a run.
    os.sync()
    with tempfile.TemporaryDirectory() as scratch:
        weirs, theirs = Path(scratch, "weir"), Path(scratch, "peer")

        def run_weir() -> Sample:
            shutil.rmtree(weirs, ignore_errors=True)
            return measure.run([*weir_run, "--out", weirs, "--strict"])

        def run_peer(peer: Peer) -> Sample:
            shutil.rmtree(theirs, ignore_errors=True)
            return peer.run(theirs)

        run_weir()  # It warms the file cache, and gives the results to check.
        outcome = Outcome([], [Entry(peer.name, [run_peer(peer)], peer.check(theirs, weirs)) for peer in peers])
        for turn in range(1, max([runs, *(peer.runs for peer in peers)]) + 1):
            if turn <= runs:
                outcome.weir.append(run_weir())
            for peer, entry in zip(peers, outcome.peers, strict=True):
                if turn < peer.runs:
                    entry.samples.append(run_peer(peer))
    return outcome
