"""Made-up task events in the shape of Google's cluster trace: gzip files without a header, in the order of time."""

import base64
import gzip
import random
from pathlib import Path

FILES = 6
HOURS = 8
SECOND = 1_000_000
SUBMIT, SCHEDULE = 0, 1


def write(folder: Path, tasks: int) -> list[Path]:
    """Each task is submitted, scheduled and ended, so there are three events for each."""
    rng = random.Random(1)
    users = [base64.b64encode(rng.randbytes(32)).decode() for _ in range(200)]
    events: list[tuple[int, str]] = []
    while len(events) < 3 * tasks:
        job, user, priority = 6_000_000_000 + len(events), rng.choice(users), rng.choice([0, 0, 1, 2, 4, 9])
        submitted, cpu = rng.randrange(HOURS * 3600 * SECOND), round(rng.lognormvariate(-4, 1), 5)
        for index in range(rng.choice([1, 1, 5, 40, 200])):
            scheduled = submitted + round(rng.lognormvariate(1, 1.5) * SECOND)
            ended, machine = scheduled + round(rng.lognormvariate(4, 2) * SECOND), str(rng.randrange(12_000))
            life = [(submitted, "", SUBMIT), (scheduled, machine, SCHEDULE), (ended, machine, rng.randrange(2, 6))]
            for time, where, kind in life:
                events.append((time, f"{time},,{job},{index},{where},{kind},{user},0,{priority},{cpu},0.01,0.0001,0\n"))
    events.sort(key=lambda event: event[0])
    paths = [folder / f"task_events_{number}.csv.gz" for number in range(FILES)]
    for number, path in enumerate(paths):
        part = events[number * len(events) // FILES : (number + 1) * len(events) // FILES]
        path.write_bytes(gzip.compress("".join(line for _, line in part).encode(), compresslevel=6))
    return paths
