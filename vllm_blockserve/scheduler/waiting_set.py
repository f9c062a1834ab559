"""A replacement for the queue that vLLM's scheduler keeps in `self.waiting`."""

from collections.abc import Iterable, Iterator

from vllm.v1.request import Request


class WaitingSet:
    """The part of vLLM's `RequestQueue` that its scheduler's inherited methods use.

    vLLM's own queues take linear time to remove a request. The order is the policy's business.
    """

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
