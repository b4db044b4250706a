"""Nexmark's queries in Weir and in Flink, one at a time, from CSV files to CSV files."""

import argparse
import re
import statistics
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import contest
import flink_peer
import measure
from contest import Outcome
from flink_peer import Flink
from measure import Words

# Both engines read the same SQL, unless a query NAME.sql has a NAME.flink.sql beside it.
QUERIES, STREAMS = contest.HERE / "nexmark" / "queries", contest.HERE / "nexmark" / "streams"
GENERATOR = "nexmark_events.py"

LEFT_OUT = {
    "q4": "updates the mean closing price of each category",
    "q6": "updates the mean of each seller's last ten sales",
    "q9": "updates the winning bid of each auction",
    "q12": "has windows of processing time, which Weir lacks, and whose results differ from run to run",
    "q15": "updates the counts of each day with every bid",
    "q16": "updates the counts of each channel and day with every bid",
    "q17": "updates the prices of each auction and day with every bid",
    "q18": "updates the last bid of each bidder in each auction",
    "q19": "updates the ten highest bids of each auction",
}
NAMES = [name for number in range(23) if (name := f"q{number}") not in LEFT_OUT]


def events(data: Path, count: int) -> Path:
    """The folder of the input, which is made the first time, and again when the generator changes."""
    folder = data / f"nexmark-{count}-{zlib.crc32((contest.HERE / GENERATOR).read_bytes()):08x}"
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        partial.mkdir(exist_ok=True)
        contest.script(GENERATOR, partial, str(count))
        partial.rename(folder)
    return folder


def streams_of(query: str) -> list[str]:
    sql = (QUERIES / f"{query}.sql").read_text()
    return sorted(set(re.findall(r"(?:FROM|JOIN|TABLE) (person|auction|bid)\b", sql)))


def weir_run(weir: Path, query: str, folder: Path) -> Words:
    file, streams = QUERIES / f"{query}.sql", streams_of(query)
    inputs = [f"--input={stream}={folder / stream}.csv" for stream in streams]
    if "$side_input" in file.read_text():
        inputs.append(f"--var=side_input='{folder}/side_input.csv'")
    return [weir, "run", *(STREAMS / f"{stream}.sql" for stream in streams), file, *inputs]


def flink(query: str, folder: Path, sources: Mapping[str, str], runs: int) -> Flink:
    own = QUERIES / f"{query}.flink.sql"
    file = own if own.exists() else QUERIES / f"{query}.sql"
    tables = "".join(f"{(STREAMS / f'{stream}.sql').read_text()} {sources[stream]};\n" for stream in streams_of(query))
    sql = tables + flink_peer.fill(file.read_text(), side_input=f"'{folder}/side_input.csv'")
    return Flink(sql, ("same_rows.py", query), runs)


def print_row(query: str, outcome: Outcome) -> None:
    against = (
        f"{measure.figures(peer.samples)}{outcome.ratio(peer):8.1f}{peer.agreed_rows:13,}" for peer in outcome.peers
    )
    print(f"{query:5}{measure.figures(outcome.weir)}{''.join(against)}")


def print_summary(outcomes: Mapping[str, Outcome]) -> None:
    ratios = {query: outcome.ratio(peer) for query, outcome in outcomes.items() for peer in outcome.peers}
    if ratios:
        mean, least = statistics.geometric_mean(ratios.values()), min(ratios, key=ratios.__getitem__)
        print(f"\nWeir is {mean:.2f} times as fast as Flink in the geometric mean of {len(ratios)} queries")
        print(f"The least ratio is {ratios[least]:.2f}, in {least}")
    print("\nLeft out:")
    for query, reason in LEFT_OUT.items():
        print(f"{query:5}{reason}")
    print()


def run(options: argparse.Namespace) -> None:
    folder, with_flink = events(options.data, options.events), "flink" in options.peers
    size = sum(file.stat().st_size for file in folder.iterdir())
    print(f"nexmark: {options.events:,} events, {size / 1e6:.0f} MB, on {flink_peer.CORES} cores\n")
    against = f"{f'Flink {flink_peer.install()}':>12}{measure.COST}{'ratio':>8}{'same rows':>13}" if with_flink else ""
    print(f"{'':5}{'Weir':>12}{measure.COST}{against}")
    outcomes = {}
    with tempfile.TemporaryDirectory() as scratch:
        streams = {stream for query in options.queries for stream in streams_of(query) if with_flink}
        sources = {stream: flink_peer.deal(folder / f"{stream}.csv", Path(scratch, stream)) for stream in streams}
        for query in options.queries:
            peers = [flink(query, folder, sources, options.flink_runs)] if with_flink else []
            outcomes[query] = contest.hold(weir_run(options.weir, query, folder), options.runs, peers)
            print_row(query, outcomes[query])
    print_summary(outcomes)
