"""Runs a query pack in Weir and in DuckDB, on the same files and in turns, and checks that their results agree."""

import argparse
import dataclasses
import importlib.metadata
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import measure
import task_events

HERE = Path(__file__).resolve().parent
PACKS = HERE.parent / "queries"

Words = Sequence[str | os.PathLike[str]]


def compare(options: argparse.Namespace, weir_run: Words, peer: str, peer_input: Words) -> None:
    """`peer` is a script that takes `run INPUT...` or `check RESULTS INPUT...`."""
    # Writing new files back to disk must not take its time from a run.
    os.sync()
    with tempfile.TemporaryDirectory() as results:
        weir: Words = [options.weir, "run", *weir_run, "--out", results, "--strict"]
        measure.run(weir)
        agreed = measure.run([sys.executable, HERE / peer, "check", results, *peer_input]).output
        print(f"the results agree in all {int(agreed):,} rows that both compute; {os.cpu_count()} cores\n")
        ours, theirs = [], []
        for _ in range(options.runs):
            ours.append(measure.run(weir))
            sample = measure.run([sys.executable, HERE / peer, "run", *peer_input])
            theirs.append(dataclasses.replace(sample, seconds=float(sample.output)))
    measure.print_table({"Weir": ours, f"DuckDB {importlib.metadata.version('duckdb')}": theirs})
    print(f"\nWeir is {measure.median_seconds(theirs) / measure.median_seconds(ours):.2f} times as fast\n")


def disks(options: argparse.Namespace) -> None:
    csv, days = options.data / "disks.csv", str(options.days)
    measure.run([options.weir, "demo", "--disks", str(options.disks), "--days", days, "--save", csv])
    rows, size = options.disks * options.days, csv.stat().st_size
    print(f"disks: {rows:,} rows of {size / rows:.0f} bytes, {size / 1e6:.0f} MB")
    compare(options, [PACKS / "disks", "--input", f"disks={csv}"], "duckdb_disks.py", [csv, days])


def cluster(options: argparse.Namespace) -> None:
    files = options.trace or task_events.write(options.data, options.tasks)
    print(f"cluster: {len(files)} files, {sum(file.stat().st_size for file in files) / 1e6:.0f} MB")
    three_alerts = options.data / "three_alerts.sql"
    three_alerts.write_text("DROP QUERY trailing_delay_alerts")
    inputs = [f"--input=tasks={file}" for file in files]
    compare(options, [PACKS / "cluster", three_alerts, *inputs], "duckdb_cluster.py", files)


def main() -> None:
    packs = {"disks": disks, "cluster": cluster}
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("pack", nargs="?", choices=packs, help="default: both")
    parser.add_argument("--weir", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--data", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--runs", type=int, default=9, help="timed runs of each, after a warm-up (default: 9)")
    parser.add_argument("--disks", type=int, default=130_500, help="the size of the fleet (default: %(default)s)")
    parser.add_argument("--days", type=int, default=23, help="the days of its readings (default: %(default)s)")
    parser.add_argument("--tasks", type=int, default=370_000, help="made-up tasks (default: %(default)s)")
    parser.add_argument("--trace", type=Path, nargs="+", help="files of real task events, to use instead")
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    for name, pack in packs.items():
        if options.pack in (None, name):
            pack(options)


if __name__ == "__main__":
    main()
