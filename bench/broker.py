"""A Kafka broker that lasts for one benchmark."""

import collections
import contextlib
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

SCRIPT = Path(__file__).resolve().parent.parent / "scripts" / "kafka"
# Apart from the broker of the tests.
PORT = 29092


@dataclass(frozen=True)
class Broker:
    address: str
    folder: Path

    def stored_bytes(self, topic: str) -> int:
        return sum(file.stat().st_size for file in self.folder.glob(f"data/{topic}-*/*.log"))


@contextlib.contextmanager
def with_topic(topic: str, partitions: int) -> Iterator[Broker]:
    address = f"127.0.0.1:{PORT}"
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([SCRIPT, str(PORT), folder], stdout=subprocess.PIPE, text=True) as broker,
    ):
        try:
            if not any("Kafka is ready" in line for line in broker.stdout or []):
                sys.exit("Kafka did not start")
            # A full pipe would stop the broker.
            threading.Thread(target=collections.deque, args=(broker.stdout, 0), daemon=True).start()
            create_topic(address, topic, partitions)
            yield Broker(address, Path(folder))
        finally:
            broker.kill()


def create_topic(address: str, topic: str, partitions: int) -> None:
    admin = AdminClient({"bootstrap.servers": address})
    admin.create_topics([NewTopic(topic, partitions, config={"retention.ms": "-1"})])[topic].result()
