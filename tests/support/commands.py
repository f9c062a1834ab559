"""Run a program in another process, as a user would."""

import os
import subprocess
import sys
from pathlib import Path

VLLM = Path(sys.executable).with_name("vllm")
BLOCKSERVE = Path(sys.executable).with_name("blockserve")


def run(*command, cwd=None):
    """Assert that the command succeeds, and return its standard output."""
    environment = dict(os.environ)
    # The tests run their engines in-process. A user gets vLLM's default.
    environment.pop("VLLM_ENABLE_V1_MULTIPROCESSING", None)
    process = subprocess.run(
        [str(argument) for argument in command],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=1800,
    )
    assert process.returncode == 0, process.stdout[-3000:] + process.stderr[-3000:]
    return process.stdout
