"""A `vllm serve` of our own on loopback, for benchmarks and tests."""

import contextlib
import os
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from typing import Self

import psutil

START_SECONDS = 900
STOP_SECONDS = 30
MODEL_NAME = "model"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class LocalServer:
    def __init__(
        self, model: str | Path, *flags: str, log: Path, env: dict[str, str] | None = None
    ) -> None:
        port = free_port()
        self.url, self.log = f"http://127.0.0.1:{port}", log
        command = [sys.executable, "-m", "vllm.entrypoints.cli.main", "serve", str(model), *flags]
        command += ["--host", "127.0.0.1", "--port", str(port), "--served-model-name", MODEL_NAME]
        environment = os.environ | {"VLLM_ENABLE_V1_MULTIPROCESSING": "1"} | (env or {})
        with log.open("w") as output:
            self.process = psutil.Popen(
                command, stdout=output, stderr=subprocess.STDOUT, env=environment
            )

    def __enter__(self) -> Self:
        try:
            self._wait_until_healthy()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        if self.process.poll() is not None:
            return
        family = [self.process, *self.process.children(recursive=True)]
        self.process.terminate()
        for survivor in psutil.wait_procs(family, timeout=STOP_SECONDS)[1]:
            with contextlib.suppress(psutil.NoSuchProcess):
                survivor.kill()

    def _wait_until_healthy(self) -> None:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), direct.open(f"{self.url}/health", timeout=5):
                return
            time.sleep(0.5)
        raise RuntimeError(
            f"vllm serve did not start; the end of its log:\n{self.log.read_text()[-6000:]}"
        )
