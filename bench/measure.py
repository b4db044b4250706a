"""Timing whole processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

Words = Sequence[str | os.PathLike[str]]

COST = f"{'CPU':>9}{'peak memory':>14}"


@dataclass(frozen=True)
class Sample:
    """What one run took."""

    seconds: float
    cpu_seconds: float
    peak_mib: float
    output: str

    def by_its_own_clock(self) -> "Sample":
        """For a program that prints the seconds of its work."""
        return replace(self, seconds=float(self.output))


def run(command: Words) -> Sample:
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


def cost(samples: Sequence[Sample]) -> str:
    """The median CPU time and the peak memory, under the headings `COST`."""
    cpu = statistics.median(sample.cpu_seconds for sample in samples)
    return f"{cpu:7.2f} s{max(sample.peak_mib for sample in samples):10.0f} MiB"


def figures(samples: Sequence[Sample]) -> str:
    return f"{median_seconds(samples):10.2f} s{cost(samples)}"


def print_table(results: dict[str, list[Sample]]) -> None:
    print(f"{'':16}{'median':>9}{'range':>16}{COST}")
    for name, samples in results.items():
        seconds = [sample.seconds for sample in samples]
        spread = f"{min(seconds):.2f} to {max(seconds):.2f}"
        print(f"{name:16}{median_seconds(samples):7.2f} s{spread:>16}{cost(samples)}")
