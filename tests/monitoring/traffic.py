"""A query from Kafka to Kafka, and input that gives every metric something to count."""

import json
import uuid
from datetime import datetime, timedelta

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic
from servers import TIMEOUT_SECONDS

SCRIPT = """
CREATE STREAM readings (ts TIMESTAMP, divisor INT, WATERMARK FOR ts AS ts)
WITH (connector = 'kafka', brokers = '{brokers}', topic = '{source}', format = 'json');

CREATE QUERY per_minute WITH (connector = 'kafka', brokers = '{brokers}', topic = '{sink}') AS
SELECT window_start, sum(12 / divisor) AS total FROM TUMBLE(readings, ts, INTERVAL '1' MINUTE) GROUP BY window_start;
"""


class Traffic:
    def __init__(self, weir, brokers):
        self.source, sink = (f"monitoring-{uuid.uuid4()}" for _ in range(2))
        admin = AdminClient({"bootstrap.servers": brokers})
        for creation in admin.create_topics([NewTopic(self.source, 1), NewTopic(sink, 1)]).values():
            creation.result(TIMEOUT_SECONDS)
        weir.sql(SCRIPT.format(brokers=brokers, source=self.source, sink=sink))
        self.producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})
        self.minutes = 0

    def send_minute(self):
        """Closes the last minute's window, and has one row of each fate."""
        self.minutes += 1
        now = datetime(2024, 1, 1) + timedelta(minutes=self.minutes)
        used = {"ts": now, "divisor": 3}
        failed = {"ts": now, "divisor": 0}
        late = {"ts": now - timedelta(hours=1), "divisor": 3}
        rejected = {"ts": now, "divisor": "three"}
        for row in used, failed, late, rejected:
            self.producer.produce(self.source, json.dumps(row, default=str))
        assert self.producer.flush(TIMEOUT_SECONDS) == 0, "the broker takes no records"
