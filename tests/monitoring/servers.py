"""Weir and Prometheus as processes on loopback."""

import json
import os
import re
import secrets
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.error import URLError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import yaml
from shipped import RULES, SCRAPE_CONFIG

TIMEOUT_SECONDS = 90
ADMIN_TOKEN, READ_TOKEN = secrets.token_hex(16), secrets.token_hex(16)
HTTP = build_opener(ProxyHandler({}))


def wait_for(what, attempt):
    """Calls `attempt` until it gives something true, and returns that."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (outcome := attempt()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return outcome


@dataclass
class Weir:
    address: str
    log: Path

    def open(self, path, body=None, token=READ_TOKEN):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return HTTP.open(Request(f"http://{self.address}{path}", body, headers), timeout=TIMEOUT_SECONDS)

    def get(self, path):
        with self.open(path) as response:
            return response.read().decode()

    def sql(self, script):
        self.open("/v1/sql", script.encode(), ADMIN_TOKEN).close()


@dataclass
class Prometheus:
    address: str

    def query(self, expression):
        url = f"http://{self.address}/api/v1/query?{urlencode({'query': expression})}"
        with HTTP.open(url, timeout=TIMEOUT_SECONDS) as response:
            return json.load(response)["data"]["result"]

    def values(self, expression):
        return [float(series["value"][1]) for series in self.query(expression)]


@contextmanager
def running(command, log, is_up, env=None):
    """Runs a server, and gives what `is_up` gives once that is true."""
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, env=env) as process:

        def attempt():
            assert process.poll() is None, f"{command[0]} exited:\n{log.read_text()}"
            return is_up()

        try:
            yield wait_for(f"{command[0]} to start; see {log}", attempt)
        finally:
            process.kill()


@contextmanager
def run_weir(folder, *flags):
    log = folder / "weir.log"
    command = [os.environ["WEIR"], "serve", "--listen", "127.0.0.1:0", "--log-format", "json", *flags]
    env = {"WEIR_TOKENS": f"admin:{ADMIN_TOKEN},read:{READ_TOKEN}"}
    with running(command, log, lambda: re.search(r"listening on http://([\d.:]+)", log.read_text()), env) as listening:
        yield Weir(listening[1], log)


@contextmanager
def run_prometheus(folder, weir):
    """Runs on the shipped configuration, with another target, token file and pace."""
    token = folder / "token"
    token.write_text(READ_TOKEN)
    config = yaml.safe_load(SCRAPE_CONFIG.read_text())
    config["global"]["scrape_interval"] = "500ms"
    (job,) = config["scrape_configs"]
    job["authorization"]["credentials_file"] = str(token)
    job["static_configs"] = [{"targets": [weir.address]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    (folder / RULES.name).symlink_to(RULES)

    with socket.create_server(("127.0.0.1", 0)) as free:
        prometheus = Prometheus(f"127.0.0.1:{free.getsockname()[1]}")
    command = ["prometheus", "--config.file", folder / "prometheus.yml", "--storage.tsdb.path", folder / "data"]
    command += ["--web.listen-address", prometheus.address]

    def has_scraped():
        with suppress(URLError):
            return prometheus.query("up == 1")

    with running(command, folder / "prometheus.log", has_scraped):
        yield prometheus
