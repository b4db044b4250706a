"""A server, a cluster's node and a Prometheus for all the tests, which only read from them."""

import os
import secrets

import pytest
from servers import run_prometheus, run_weir, wait_for
from traffic import Traffic

# Rates and quantiles need a change between two scrapes.
WARM = "rate(weir_query_latency_seconds_count[5m]) > 0 and on () rate(weir_checkpoints_total[5m]) > 0"


@pytest.fixture(scope="session")
def weir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weir")
    with run_weir(folder, "--data-dir", folder / "data", "--checkpoint-interval", "200ms") as weir:
        yield weir


@pytest.fixture(scope="session")
def node(tmp_path_factory):
    flags = ["--cluster", f"monitored{secrets.token_hex(4)}", "--brokers", os.environ["WEIR_TEST_KAFKA"]]
    with run_weir(tmp_path_factory.mktemp("node"), *flags) as node:
        yield node


@pytest.fixture(scope="session")
def prometheus(tmp_path_factory, weir):
    with run_prometheus(tmp_path_factory.mktemp("prometheus"), weir) as prometheus:
        yield prometheus


@pytest.fixture(scope="session")
def traffic(weir, prometheus):
    """Has flowed until Prometheus saw it. Its subscriber stays connected."""
    traffic = Traffic(weir, os.environ["WEIR_TEST_KAFKA"])

    def send_and_look():
        traffic.send_minute()
        return prometheus.query(WARM)

    with weir.open("/v1/queries/per_minute/results"):
        wait_for(f"Prometheus to see results and checkpoints; see {weir.log}", send_and_look)
        yield traffic
