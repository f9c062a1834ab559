"""Where vLLM's scheduler expects a type of its own, and we need another."""

from collections.abc import Iterable, Iterator

import numpy as np
from vllm.v1.outputs import LogprobsLists
from vllm.v1.request import Request


class WaitingSet:
    """Stands in for vLLM's queue, which takes linear time to remove from. The policy keeps the order."""

    def __init__(self) -> None:
        self._requests: dict[Request, None] = {}

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[Request]:
        return iter(self._requests)

    def add_request(self, request: Request) -> None:
        self._requests[request] = None

    prepend_request = add_request

    def remove_requests(self, requests: Iterable[Request]) -> None:
        for request in requests:
            self._requests.pop(request, None)


class SettledLogprobs(dict[int, list[tuple]]):
    """Stands in for vLLM's table, whose lines all have one length: here each request has its own."""

    def slice_request(self, index: int, count: int) -> LogprobsLists | None:
        return LogprobsLists(*map(np.array, zip(*self[index][:count]))) if count else None
