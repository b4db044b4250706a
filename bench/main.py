"""The disk pack against DuckDB, on the same CSV, in turns."""

import argparse
import dataclasses
import importlib.metadata
import os
import sys
import tempfile
from pathlib import Path

import measure

HERE = Path(__file__).resolve().parent


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("--weir", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--data", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--disks", type=int, default=130_500, help="the size of the fleet (default: %(default)s)")
    parser.add_argument("--days", type=int, default=23, help="the number of days (default: %(default)s)")
    parser.add_argument("--runs", type=int, default=7, help="timed runs of each, after a warm-up (default: 7)")
    options = parser.parse_args()

    options.data.mkdir(parents=True, exist_ok=True)
    csv, days = options.data / "disks.csv", str(options.days)
    measure.run([options.weir, "demo", "--disks", str(options.disks), "--days", days, "--save", csv])
    # Writing the new file back to disk must not take its time from a run.
    os.sync()
    rows, size = options.disks * options.days, csv.stat().st_size
    print(f"{rows:,} rows of {size / rows:.0f} bytes, {size / 1e6:.0f} MB; {os.cpu_count()} cores")

    with tempfile.TemporaryDirectory() as results:
        weir = [options.weir, "run", HERE.parent / "queries/disks", "--input", f"disks={csv}", "--out", results]
        weir.append("--strict")
        peer = [sys.executable, str(HERE / "duckdb_disks.py")]
        measure.run(weir)
        agreed = measure.run([*peer, "check", csv, days, results]).output
        print(f"the results agree in all {int(agreed):,} rows that both compute\n")

        ours, theirs = [], []
        for _ in range(options.runs):
            ours.append(measure.run(weir))
            sample = measure.run([*peer, "run", csv, days])
            theirs.append(dataclasses.replace(sample, seconds=float(sample.output)))

    measure.print_table({"Weir": ours, f"DuckDB {importlib.metadata.version('duckdb')}": theirs})
    print(f"\nWeir is {measure.median_seconds(theirs) / measure.median_seconds(ours):.2f} times as fast")


if __name__ == "__main__":
    main()
