"""What every system records of a run: each request's times, and what each pass computed."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple


class Prompt(NamedTuple):
    tokens: list[int]
    max_tokens: int


class PassSize(NamedTuple):
    tokens: int  # computed
    proposals: int  # positions that went through the last layer and the LM head
    pairs: int  # of a computed token and a position that it attends to
    proposal_pairs: int
    kv_tokens: int  # read


@dataclass
class Reply:
    tokens: list[int] = field(default_factory=list)  # before the stop
    arrived: float = 0.0
    started: float | None = None
    first_token: float | None = None
    finished: float | None = None


@dataclass
class Trace:
    replies: list[Reply]
    sizes: list[PassSize] = field(default_factory=list)
    # For each pass: its start, and one letter for each row in it. R: refresh, D: denoise, W: wasted on a finished row.
    members: list[tuple[float, dict[int, str]]] = field(default_factory=list)
    active_at_refreshes: list[int] = field(
        default_factory=list
    )  # under a barrier, one for each block-cycle
    began: float = field(default_factory=time.perf_counter)

    def now(self) -> float:
        return time.perf_counter() - self.began

    def add_pass(self, size: PassSize, members: dict[int, str], refreshes: bool) -> None:
        now = self.now()
        self.sizes.append(size)
        self.members.append((now, members))
        if refreshes:
            self.active_at_refreshes.append(sum(letter != "W" for letter in members.values()))
        for index in members:
            if self.replies[index].started is None:
                self.replies[index].started = now
