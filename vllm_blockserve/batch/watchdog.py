"""A small process that kills a job's engine if the job itself is killed.

vLLM's engine outlives a parent that got SIGKILL, and keeps the memory that the resumed job needs.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

POLL_SECONDS = 0.5


@contextmanager
def children_die_with_this_process() -> Iterator[None]:
    watchdog = subprocess.Popen(
        [sys.executable, "-P", __file__, str(os.getpid())],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C must not reach it.
    )
    try:
        yield
    finally:
        watchdog.kill()
        watchdog.wait()


def watch(parent_pid: int) -> None:
    descendants: set[psutil.Process] = set()
    while os.getppid() == parent_pid:
        with suppress(psutil.NoSuchProcess):
            descendants.update(psutil.Process(parent_pid).children(recursive=True))
        time.sleep(POLL_SECONDS)

    for process in descendants - {psutil.Process()}:
        with suppress(psutil.NoSuchProcess):
            process.kill()  # psutil first checks that the id has not passed to another process.


if __name__ == "__main__":
    watch(int(sys.argv[1]))
