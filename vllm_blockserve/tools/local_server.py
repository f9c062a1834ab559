"""`vllm serve` in a child process, on loopback, for benchmarks and tests."""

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

HOST = "127.0.0.1"
MODEL_NAME = "model"
START_TIMEOUT_SECONDS = 900
STOP_TIMEOUT_SECONDS = 30


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


class LocalServer:
    """Starts the server at once. Entering the context waits for it, and leaving stops it."""

    def __init__(
        self, model: str | Path, *flags: str, log: Path, env: dict[str, str] | None = None
    ) -> None:
        port = free_port()
        self.url = f"http://{HOST}:{port}"
        self.log = log

        command = [sys.executable, "-m", "vllm.entrypoints.cli.main", "serve", str(model), *flags]
        command += ["--host", HOST, "--port", str(port), "--served-model-name", MODEL_NAME]
        # The commands and tests turn multiprocessing off for their own engines.
        environment = os.environ | {"VLLM_ENABLE_V1_MULTIPROCESSING": "1"} | (env or {})
        with log.open("w") as log_file:
            self.process = psutil.Popen(
                command, stdout=log_file, stderr=subprocess.STDOUT, env=environment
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
        """Ask the server to shut down, and kill any of its processes that outlive the timeout."""
        if self.process.poll() is not None:
            return
        processes = [self.process, *self.process.children(recursive=True)]
        self.process.terminate()
        _, still_alive = psutil.wait_procs(processes, timeout=STOP_TIMEOUT_SECONDS)
        for process in still_alive:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    def _wait_until_healthy(self) -> None:
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + START_TIMEOUT_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), without_proxy.open(f"{self.url}/health", timeout=5):
                return
            time.sleep(0.5)
        log_tail = self.log.read_text()[-6000:]
        raise RuntimeError(f"vllm serve did not start; the end of its log:\n{log_tail}")
