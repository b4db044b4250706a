"""Queries in which the operators do the work, rather than the decoding, in Weir, DuckDB and Flink."""

import argparse
import statistics
import tempfile
from collections.abc import Mapping
from pathlib import Path

import contest
import flink_peer
import measure
from contest import Library, OtherWeir, Outcome, Peer
from flink_peer import Flink
from measure import Words

# Weir and Flink read the same SQL, unless a query NAME.sql has a NAME.flink.sql beside it.
QUERIES = contest.HERE / "operators"
NAMES = ["by_key", "distinct_keys", "quantiles", "sessions", "previous", "first_rows"]
SCRIPT = "duckdb_operators.py"
# Most lookups are for a new key. Without Bloom filters each of those reads every level, and without partitioned indexes
# the filters push each other out of so small a cache.
ROCKSDB = """
state.backend.type: rocksdb
state.backend.rocksdb.use-bloom-filter: true
state.backend.rocksdb.memory.partitioned-index-filters: true
"""


def events(data: Path, rows: int, keys: int, ending: str) -> Path:
    """The file of the input, which is made the first time."""
    file = data / f"events-{rows}-{keys}.{ending}"
    if not file.exists():
        partial = data / f"partial.{ending}"
        contest.script(SCRIPT, "write", partial, str(rows), str(keys))
        partial.rename(file)
    return file


def weir_run(options: argparse.Namespace, query: str, file: Path, *flags: str) -> Words:
    return [options.weir, "run", QUERIES / "stream.sql", QUERIES / f"{query}.sql", f"--input=events={file}", *flags]


def flink(query: str, source: str, runs: int, settings: str = "") -> Flink:
    own = QUERIES / f"{query}.flink.sql"
    sql = (own if own.exists() else QUERIES / f"{query}.sql").read_text()
    return Flink(f"{(QUERIES / 'stream.sql').read_text()} {source};\n{sql}", (SCRIPT, f"flink:{query}"), runs, settings)


def print_row(name: str, outcome: Outcome) -> None:
    against = (f"{measure.figures(peer.samples)}{outcome.ratio(peer):8.1f}" for peer in outcome.peers)
    print(f"{name:16}{measure.figures(outcome.weir)}{''.join(against)}")


def contests(options: argparse.Namespace, title: str, file: Path, peers: Mapping[str, Peer], *flags: str) -> None:
    """Runs each query in Weir, and in its peer if it has one."""
    print(f"\n{title:16}{'Weir':>12}{measure.COST}" + "".join(f"{peer.name:>14}" for peer in list(peers.values())[:1]))
    ratios = []
    for query in options.operators:
        outcome = contest.hold(weir_run(options, query, file, *flags), options.runs, [peers[query]] if peers else [])
        print_row(query, outcome)
        ratios += [outcome.ratio(peer) for peer in outcome.peers]
    if ratios:
        print(
            f"The geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}, the least {min(ratios):.2f}"
        )


def run(options: argparse.Namespace) -> None:
    keys = options.rows // 10
    print(f"operators: {options.rows:,} rows with {keys:,} keys, on {flink_peer.CORES} cores")
    parquet = events(options.data, options.rows, keys, "parquet")
    duckdb = {query: Library("DuckDB", SCRIPT, [query, parquet], options.runs) for query in options.operators}
    contests(options, "from Parquet", parquet, duckdb if "duckdb" in options.peers else {})

    # Parquet is decoded on the thread that reads it, so only from CSV does one worker mean one core.
    csv = events(options.data, options.rows, keys, "csv")
    for file, name in ((csv, "CSV"), (parquet, "Parquet")):
        alone = {
            query: OtherWeir("one worker", weir_run(options, query, file, "--workers=1"), options.runs)
            for query in options.operators
        }
        contests(options, f"two, {name}", file, alone, "--workers=2")

    if "flink" in options.peers:
        with tempfile.TemporaryDirectory() as scratch:
            source = flink_peer.deal(csv, Path(scratch, "events"))
            contests(options, "from CSV", csv, {name: flink(name, source, options.flink_runs) for name in NAMES})
    print()


def spill(options: argparse.Namespace) -> None:
    """State of several times the memory limit. Nearly every row has a key of its own, or shares it with one other."""
    rows, limit = 2 * options.rows, f"--memory-limit={options.limit_mib}MiB"
    print(f"spill: {rows:,} rows, under {limit}\n\n{'':16}{'Weir':>12}{measure.COST}")
    parquet = events(options.data, rows, rows, "parquet")
    for query in ("one_window", "first_rows"):
        duckdb = [Library("DuckDB", SCRIPT, [query, parquet], 1)] if "duckdb" in options.peers else []
        print_row(query, contest.hold(weir_run(options, query, parquet), options.runs, []))
        print_row("  limited", contest.hold(weir_run(options, query, parquet, limit), options.runs, duckdb))

    if "flink" in options.peers:
        print("\nfrom CSV, against Flink on RocksDB with as much memory for it")
        csv = events(options.data, rows, rows, "csv")
        settings = f"{ROCKSDB}taskmanager.memory.managed.size: {options.limit_mib}m"
        with tempfile.TemporaryDirectory() as scratch:
            peer = flink("first_rows", flink_peer.deal(csv, Path(scratch, "events")), options.flink_runs, settings)
            print_row("first_rows", contest.hold(weir_run(options, "first_rows", csv, limit), options.runs, [peer]))
    print()
