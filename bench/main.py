"""Runs queries in Weir and in its peers, on the same input and in turns, and checks that their results agree."""

import argparse
import io
import sys
import tempfile
from pathlib import Path

import broker
import contest
import flink_disks
import flink_peer
import measure
import nexmark_suite
import nodes
import operator_suite
import task_events
from contest import Library, Peer

PACKS = contest.HERE.parent / "queries"
PEERS = ["duckdb", "polars", "flink"]


def libraries(options: argparse.Namespace, scripts: dict[str, str], peer_input: measure.Words) -> list[Peer]:
    """Those that were asked for, of the packages in `scripts`."""
    return [Library(name, scripts[name], peer_input, options.runs) for name in scripts if name.lower() in options.peers]


def readings(options: argparse.Namespace) -> Path:
    csv: Path = options.data / "disks.csv"
    measure.run([options.weir, "demo", "--disks", str(options.disks), "--days", str(options.days), "--save", csv])
    return csv


def disks(options: argparse.Namespace) -> None:
    csv, rows = readings(options), options.disks * options.days
    size = csv.stat().st_size
    print(f"disks: {rows:,} rows of {size / rows:.0f} bytes, {size / 1e6:.0f} MB")
    peers = libraries(options, {"DuckDB": "duckdb_disks.py", "Polars": "polars_disks.py"}, [csv, str(options.days)])
    with tempfile.TemporaryDirectory() as scratch:
        if "flink" in options.peers:
            peers.append(flink_disks.on_files(csv, Path(scratch), options.days, options.flink_runs))
        contest.hold([options.weir, "run", PACKS / "disks", f"--input=disks={csv}"], options.runs, peers).print()


def kafka(options: argparse.Namespace) -> None:
    csv, topic, partitions = readings(options), "disks", flink_peer.CORES
    print(f"kafka: {options.disks * options.days:,} messages of JSON in {partitions} partitions")
    with broker.with_topic(topic, partitions) as started:
        address = started.address
        measure.run([options.weir, "replay", csv, "--brokers", address, "--topic", topic, "--key", "serial_number"])
        source = ["--var=connector='kafka'", f"--var=brokers='{address}'", f"--var=topic='{topic}'"]
        flink = flink_disks.on_topic(address, topic, options.days, options.flink_runs)
        peers = [flink] if "flink" in options.peers else []
        contest.hold([options.weir, "run", PACKS / "disks", *source], options.runs, peers).print()


def cluster(options: argparse.Namespace) -> None:
    files = options.trace or task_events.write(options.data, options.tasks)
    print(f"cluster: {len(files)} files, {sum(file.stat().st_size for file in files) / 1e6:.0f} MB")
    three_alerts = options.data / "three_alerts.sql"
    three_alerts.write_text("DROP QUERY trailing_delay_alerts")
    inputs = [f"--input=tasks={file}" for file in files]
    peers = libraries(options, {"DuckDB": "duckdb_cluster.py"}, files)
    contest.hold([options.weir, "run", PACKS / "cluster", three_alerts, *inputs], options.runs, peers).print()


def several_nodes(options: argparse.Namespace) -> None:
    nodes.run(options, readings(options), PACKS / "disks")


WORKLOADS = {
    "disks": disks,
    "cluster": cluster,
    "kafka": kafka,
    "nexmark": nexmark_suite.run,
    "nodes": several_nodes,
    "operators": operator_suite.run,
    "spill": operator_suite.spill,
}


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("workload", nargs="?", choices=WORKLOADS, help="without one, all of them")
    add("--weir", type=Path, required=True, help=argparse.SUPPRESS)
    add("--data", type=Path, required=True, help=argparse.SUPPRESS)
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="with none, Weir is timed alone")
    add("--runs", type=count, default=9, help="timed runs of Weir, DuckDB and Polars")
    add("--flink-runs", type=count, default=1, help="timed runs of Flink")

    add = parser.add_argument_group("disks, kafka and nodes").add_argument
    add("--disks", type=count, default=130_500, help="the size of the fleet")
    add("--days", type=count, default=23, help="the days of its readings")

    add = parser.add_argument_group("nodes").add_argument
    add("--cluster-runs", type=count, default=3, help="runs with each number of nodes")
    add("--kills", type=count, default=5, help="timed failovers")

    add = parser.add_argument_group("cluster").add_argument
    add("--tasks", type=count, default=370_000, help="made-up tasks")
    add("--trace", type=Path, nargs="+", help="files of real task events, to use instead")

    add = parser.add_argument_group("nexmark").add_argument
    add("--events", type=count, default=10_000_000, help="people, auctions and bids")
    add(
        "--queries", nargs="+", choices=nexmark_suite.NAMES, default=nexmark_suite.NAMES, metavar="QUERY", help="to run"
    )

    add = parser.add_argument_group("operators and spill").add_argument
    add("--rows", type=count, default=10_000_000, help="events; spill has twice as many")
    add("--operators", nargs="+", choices=operator_suite.NAMES, default=operator_suite.NAMES, help="to run")
    add("--limit-mib", type=count, default=256, help="the memory limit of spill")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    options.data.mkdir(parents=True, exist_ok=True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    for name, workload in WORKLOADS.items():
        if options.workload in (None, name):
            workload(options)


if __name__ == "__main__":
    main()
