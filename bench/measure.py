"""Timing whole processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Sample:
    """What one run took."""

    seconds: float
    cpu_seconds: float
    peak_mib: float
    output: str


def run(command: Sequence[str | os.PathLike[str]]) -> Sample:
    """Runs `command` to its end. A failure ends the benchmark."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode != 0:
            sys.exit(f"{command[0]} failed:\n{errors.read()}")
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return Sample(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_per_unit / 2**20, output.read())


def median_seconds(samples: Sequence[Sample]) -> float:
    return statistics.median(sample.seconds for sample in samples)


def print_table(results: dict[str, list[Sample]]) -> None:
    print(f"{'':16}{'median':>9}{'range':>16}{'CPU':>9}{'peak memory':>14}")
    for name, samples in results.items():
        seconds = [sample.seconds for sample in samples]
        spread = f"{min(seconds):.2f} to {max(seconds):.2f}"
        cpu = statistics.median(sample.cpu_seconds for sample in samples)
        peak = max(sample.peak_mib for sample in samples)
        print(f"{name:16}{median_seconds(samples):7.2f} s{spread:>16}{cpu:7.2f} s{peak:10.0f} MiB")
