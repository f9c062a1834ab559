"""The system's Prometheus in another process, on loopback, scraping one server."""

import json
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import requests

from vllm_blockserve.tools.local_server import HOST, free_port

PROMETHEUS = shutil.which("prometheus")
SCRAPE_INTERVAL = "1s"  # Also a scrape's timeout, which a busy machine must be able to meet.
TIMEOUT_SECONDS = 120


def wait_until(condition, what):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


class Prometheus:
    def __init__(self, url):
        self._url = url

    def get(self, route, **parameters):
        response = requests.get(f"{self._url}/api/v1/{route}", params=parameters, timeout=30)
        assert response.ok, response.text
        return response.json()["data"]

    def query(self, expression, at):
        """The labels and the value of each series, at a Unix time."""
        series = self.get("query", query=expression, time=at)["result"]
        return [(each["metric"], float(each["value"][1])) for each in series]

    def wait_for_scrapes(self):
        """Return a time whose last two scrapes, enough for a rate, both began after this call."""
        start = time.time()

        def scrape_times():
            series = self.get("query", query="up[5m]")["result"]
            samples = series[0]["values"] if series else []
            return [at for at, is_up in samples if at > start and is_up == "1"]

        wait_until(lambda: len(scrape_times()) >= 2, "two scrapes")
        return scrape_times()[-1] + 0.001

    def is_ready(self):
        with suppress(requests.ConnectionError):
            return requests.get(f"{self._url}/-/ready", timeout=30).ok
        return False


@contextmanager
def start_prometheus(server_url, rules, folder):
    """`rules` is the text of a rule file."""
    (folder / "rules.yml").write_text(rules)
    targets = [server_url.removeprefix("http://")]
    config = {
        "global": {"scrape_interval": SCRAPE_INTERVAL},
        "rule_files": ["rules.yml"],
        "scrape_configs": [{"job_name": "vllm", "static_configs": [{"targets": targets}]}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(config))  # JSON is YAML.

    address = f"{HOST}:{free_port()}"
    command = [
        PROMETHEUS,
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address={address}",
    ]
    log = folder / "prometheus.log"
    with log.open("w") as log_file:
        process = subprocess.Popen(command, stdout=log_file, stderr=subprocess.STDOUT)
    try:
        prometheus = Prometheus(f"http://{address}")
        wait_until(lambda: process.poll() is not None or prometheus.is_ready(), "Prometheus")
        assert process.poll() is None, log.read_text()
        yield prometheus
    finally:
        process.kill()
        process.wait()
