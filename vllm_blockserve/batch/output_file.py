"""The output of a batch job, which is also the only record of how far the job has come."""

import errno
import fcntl
import json
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from vllm_blockserve.batch.results import LINE_START, Result, decode_result

# A killed process loses nothing. A machine that loses power has this much work to do again.
SYNC_INTERVAL_SECONDS = 1.0


class OutputFile:
    """An open output, which no other job can open. Reading it changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._real_path = path.resolve()
        self._was_created = not self._real_path.exists()
        self._fd = self._open_locked(self._real_path)
        self._num_whole_bytes = 0  # Where the torn last line begins, if there is one.
        self._ends_with_newline = True
        self._last_sync_time = time.monotonic()

    def close(self) -> None:
        try:
            os.fsync(self._fd)
            status = os.fstat(self._fd)
            is_still_at_path = self._real_path.exists() and os.path.samestat(
                status, self._real_path.stat()
            )
            if self._was_created and status.st_size == 0 and is_still_at_path:
                self._real_path.unlink()
        finally:
            os.close(self._fd)

    def read(self) -> Iterator[tuple[bytes, Result]]:
        """Each whole line and its result. A line that no job wrote is an error."""
        self._num_whole_bytes = 0
        self._ends_with_newline = True
        num_bytes = os.fstat(self._fd).st_size
        # Closing any descriptor of the file would release the lock.
        with open(self._fd, "rb", closefd=False) as file:
            self._check_first_bytes(file)
            for line_number, data in enumerate(file, 1):
                if data.strip():
                    is_last = self._num_whole_bytes + len(data) == num_bytes
                    result = self._parse_line(data, line_number, is_last)
                    if result is None:
                        return
                    yield data, result
                self._num_whole_bytes += len(data)
                self._ends_with_newline = data.endswith(b"\n")

    def drop_torn_line(self) -> None:
        """Call this after `read`, and before `append`."""
        if os.fstat(self._fd).st_size > self._num_whole_bytes:
            os.ftruncate(self._fd, self._num_whole_bytes)
        if not self._ends_with_newline:
            self.append(b"\n")

    def drop_results(self, should_drop: Callable[[Result], bool]) -> None:
        """Replace the file with a copy that lacks these results. A crash leaves one of the two."""
        copy_path = self._real_path.with_name(f".{self._real_path.name}.blockserve-copy")
        copy_fd = self._open_locked(copy_path)
        try:
            os.ftruncate(copy_fd, 0)
            os.fchmod(copy_fd, stat.S_IMODE(os.fstat(self._fd).st_mode))
            with open(copy_fd, "ab", closefd=False) as copy:
                for data, result in self.read():
                    if not should_drop(result):
                        copy.write(data.rstrip(b"\n") + b"\n")
            os.fsync(copy_fd)
            copy_path.replace(self._real_path)
        except BaseException:
            copy_path.unlink(missing_ok=True)
            os.close(copy_fd)
            raise
        os.close(self._fd)
        self._fd = copy_fd

    def append(self, data: bytes) -> None:
        """Write the whole line, or leave the file as it was and raise an OSError."""
        status = os.fstat(self._fd)
        if status.st_nlink == 0:
            raise OSError(f"{self.path} was deleted or replaced while the job ran")
        try:
            while data:
                num_written = os.write(self._fd, data)
                data = data[num_written:]
            if time.monotonic() - self._last_sync_time > SYNC_INTERVAL_SECONDS:
                os.fsync(self._fd)
                self._last_sync_time = time.monotonic()
        except OSError as error:
            with suppress(OSError):  # Then the next run drops the torn line.
                os.ftruncate(self._fd, status.st_size)
            raise OSError(f"can't write to {self.path}: {error.strerror}") from error

    def _open_locked(self, path: Path) -> int:
        if path.exists() and not path.is_file():
            raise ValueError(f"{self.path} is not a regular file, which a job needs to resume")
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
        try:
            # Unlike a lock of `flock`, this one is not inherited by the engine's processes.
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Another job may have replaced the file between the two calls above.
            if not os.path.samestat(os.fstat(fd), path.stat()):
                raise OSError(errno.EAGAIN, "replaced")
        except OSError as error:
            os.close(fd)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise ValueError(f"another job is writing to {self.path}") from None
            raise OSError(f"can't lock {self.path}: {error.strerror}") from error
        return fd

    def _check_first_bytes(self, file: BinaryIO) -> None:
        """Refuse most other files at once, since one may be huge and have no newline."""
        file.seek(0)
        if file.read(64).strip()[:1] not in (b"", b"{"):
            raise self._foreign_file_error("line 1 is not a result of `blockserve batch`")
        file.seek(0)

    def _parse_line(self, data: bytes, line_number: int, is_last: bool) -> Result | None:
        """The line's result, or None if it is the last and was cut short."""
        try:
            fields = json.loads(data)
        except (ValueError, RecursionError):
            if is_last and self._is_torn(data):
                return None
            raise self._foreign_file_error(f"line {line_number} is not valid JSON") from None
        try:
            return decode_result(fields)
        except ValueError as error:
            raise self._foreign_file_error(f"line {line_number} {error}") from None

    def _is_torn(self, data: bytes) -> bool:
        start = data.rstrip(b"\0\r\n")[: len(LINE_START)]  # A loss of power can leave zeros.
        follows_results = self._num_whole_bytes > 0
        return LINE_START.startswith(start) or (follows_results and start.startswith(b"{"))

    def _foreign_file_error(self, problem: str) -> ValueError:
        return ValueError(
            f"{self.path} exists, and its {problem}. It was left as it is; choose another output"
        )
