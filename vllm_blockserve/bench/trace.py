"""What every system records while it runs: each request's times, and each forward pass's work."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

# What a forward pass does for one request. Results files store these letters.
REFRESH = "R"  # Computes KV before the current block, as a refresh or a commit does.
DENOISE = "D"
WASTED = "W"  # The request has reached its stop token, but its static batch goes on.


class RequestFailedError(ValueError):
    """The engine rejected a request of a run, or could not finish it."""

    def __init__(self, index: int, reason: object) -> None:
        super().__init__(f"request {index + 1} failed: {reason}")


class Prompt(NamedTuple):
    """A tokenized request."""

    token_ids: list[int]
    max_tokens: int


class PassSize(NamedTuple):
    """The work of one forward pass. Results files store it as a list, so the order is fixed."""

    num_tokens: int  # Computed.
    num_proposals: int  # Positions that need the last layer and the LM head.
    num_attention_pairs: int  # Of a computed token and a position that it attends to.
    num_proposal_attention_pairs: int  # The same, for the proposals alone.
    num_kv_tokens: int  # Read by attention.


class PassTrace(NamedTuple):
    start_time: float
    size: PassSize
    phases: dict[int, str]  # By request index: REFRESH, DENOISE or WASTED.


@dataclass
class RequestTrace:
    """One request's output, and its times in seconds from the start of the run."""

    output_token_ids: list[int] = field(default_factory=list)  # Without the stop token.
    text: str = ""  # As a client gets it. Only an offline run of the engine records it.
    arrival_time: float = 0.0
    first_scheduled_time: float | None = None
    first_token_time: float | None = None
    finished_time: float | None = None


@dataclass
class Trace:
    """The trace of one run. Its clock starts when it is created."""

    requests: list[RequestTrace]
    passes: list[PassTrace] = field(default_factory=list)
    # The unfinished requests in each pass that has a refresh. Where all requests start their
    # blocks together, that is one entry for each block-cycle.
    num_active_per_refresh: list[int] = field(default_factory=list)
    start_time: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """How long the finished run took."""
        return max(request.finished_time or 0 for request in self.requests)

    def elapsed(self) -> float:
        return time.perf_counter() - self.start_time

    def add_pass(self, size: PassSize, phases: dict[int, str], has_refresh: bool) -> None:
        """Record a forward pass that is about to start."""
        now = self.elapsed()
        self.passes.append(PassTrace(start_time=now, size=size, phases=phases))
        if has_refresh:
            self.num_active_per_refresh.append(sum(phase != WASTED for phase in phases.values()))
        for index in phases:
            if self.requests[index].first_scheduled_time is None:
                self.requests[index].first_scheduled_time = now

    def add_output(self, index: int, token_ids: list[int]) -> None:
        request = self.requests[index]
        request.output_token_ids += token_ids
        if request.first_token_time is None:
            request.first_token_time = self.elapsed()

    def finish(self, index: int) -> None:
        self.requests[index].finished_time = self.elapsed()
