"""A batch job's progress bar and summary."""

import sys
import time
from dataclasses import dataclass, field

from tqdm import tqdm

from vllm_blockserve.batch.results import Result

MAX_ERRORS_SHOWN = 5
MAX_ERROR_CHARS = 300
# In a log file every update stays, so there are fewer.
SECONDS_BETWEEN_UPDATES_IN_LOG = 10


@dataclass
class Tally:
    """The results that the output holds, from this run and earlier ones."""

    num_requests: int
    num_succeeded: int = 0
    num_failed: int = 0
    first_errors: list[str] = field(default_factory=list)

    @property
    def num_left(self) -> int:
        return self.num_requests - self.num_succeeded - self.num_failed

    def add(self, result: Result) -> None:
        if result.error_message is None:
            self.num_succeeded += 1
            return
        self.num_failed += 1
        if len(self.first_errors) < MAX_ERRORS_SHOWN:
            self.first_errors.append(result.error_message[:MAX_ERROR_CHARS])

    def summary(self) -> str:
        counts = (
            f"{self.num_requests} requests: {self.num_succeeded} succeeded, "
            f"{self.num_failed} failed"
        )
        if self.num_left > 0:
            counts += f", {self.num_left} left. Run the same command to resume"
        lines = [counts + "."]
        lines += [f"  {_printable(message)}" for message in self.first_errors]
        if num_not_shown := self.num_failed - len(self.first_errors):
            lines.append(f"  and {num_not_shown} more in the output")
        return "\n".join(lines)


class ProgressBar:
    """Shows the requests done, the time left and the output tokens a second, on standard error."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._num_output_tokens = 0
        self._start_time = time.monotonic()
        self._bar = tqdm(
            total=tally.num_requests,
            initial=tally.num_requests - tally.num_left,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left{postfix}]",
            smoothing=0,  # Requests finish in bursts, so only the mean rate predicts the end.
            mininterval=0.2 if sys.stderr.isatty() else SECONDS_BETWEEN_UPDATES_IN_LOG,
            dynamic_ncols=True,
        )

    def add(self, result: Result, num_output_tokens: int) -> None:
        self._tally.add(result)
        self._num_output_tokens += num_output_tokens
        rate = self._num_output_tokens / (time.monotonic() - self._start_time)
        postfix = f"{rate:.0f} tokens/s, {self._tally.num_failed} failed"
        self._bar.set_postfix_str(postfix, refresh=False)
        self._bar.update()

    def close(self) -> None:
        self._bar.close()


def _printable(text: str) -> str:
    """An error quotes the input, whose control characters must not reach the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
