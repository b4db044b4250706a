"""What the server tells: metrics, health and logs."""

import json
import re
import subprocess
from urllib.error import HTTPError

import pytest
from servers import wait_for
from shipped import MANUAL


def test_promtool_finds_no_fault_in_the_metrics(weir, node, traffic):
    for server in (weir, node):
        subprocess.run(["promtool", "check", "metrics"], input=server.get("/metrics"), text=True, check=True)


def test_the_metrics_name_their_format(weir):
    # Prometheus 3 fails a scrape that does not.
    with weir.open("/metrics") as response:
        assert response.headers["Content-Type"].startswith("text/plain; version=0.0.4")


def test_the_manual_lists_exactly_the_metrics_that_there_are(weir, node, traffic):
    served = set(re.findall(r"^# TYPE (\w+) (\w+)$", weir.get("/metrics") + node.get("/metrics"), re.MULTILINE))
    listed = re.findall(r"^\| `(\w+)` \| (counter|gauge|histogram) \|", MANUAL, re.MULTILINE)
    assert sorted(listed) == sorted(served)


def test_the_metrics_account_for_every_row(prometheus, traffic):
    expected = {
        "weir_stream_rows_total": 3 * traffic.minutes,
        "weir_stream_rejected_rows_total": traffic.minutes,
        "weir_query_input_rows_total": 3 * traffic.minutes,
        "weir_query_late_rows_total": traffic.minutes,
        "weir_query_failed_rows_total": traffic.minutes,
        "weir_query_rows_total": traffic.minutes - 1,
        "weir_query_subscribers": 1,
        "sum(weir_connector_up)": 2,
        "weir_kafka_lag_records": 0,
        "weir_query_backlog_rows": 0,
        "weir_query_subscriber_lag_rows": 0,
        "weir_query_sink_lag_rows": 0,
    }
    for metric, value in expected.items():
        wait_for(f"{metric} to be {value}", lambda reached=f"{metric} == {value}": prometheus.query(reached))


@pytest.mark.parametrize("route", ["/healthz", "/readyz"])
def test_a_working_server_is_healthy_and_ready(weir, traffic, route):
    assert weir.get(route).strip() == "ok"


def test_the_metrics_need_a_token(weir):
    with pytest.raises(HTTPError, match="401"):
        weir.open("/metrics", token=None)


def test_each_line_of_the_log_is_an_object(weir, traffic):
    lines = [json.loads(line) for line in weir.log.read_text().splitlines()]
    assert lines
    for line in lines:
        assert {"timestamp", "level", "message"} <= line.keys()
