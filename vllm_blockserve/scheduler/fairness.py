"""Aging and time slices. The BlockServe paper's offline batches need neither; a server does."""

import math
from collections import defaultdict, deque
from collections.abc import Collection

from vllm_blockserve.scheduler.request import BlockRequest
from vllm_blockserve.scheduler.waiting_queue import WaitingQueue, length_bucket

# The tokens that a block may compute before it must be admitted again: 128 passes of 32.
TIME_SLICE_TOKENS = 4096
# A request is cheap beside another that computes this many times its tokens.
CHEAP_RATIO = 4
# A request with this share of the budget lets cheap starving ones go first.
LARGE_BUDGET_SHARE = 0.25


def is_within_time_slice(request: BlockRequest) -> bool:
    return request.is_mid_block and request.num_tokens_computed_for_block < TIME_SLICE_TOKENS


def end_time_slice(request: BlockRequest) -> None:
    if request.is_mid_block:
        request.num_tokens_computed_for_block = TIME_SLICE_TOKENS


class Fairness:
    """Bounds how long any request waits, whatever its priority and length.

    A *ready* request is running, but between blocks, so it must be admitted again. A *call* is one
    HTTP request or `generate()`, which may hold many requests.

    **Time slices.** A block normally runs to its end. Once it has computed `TIME_SLICE_TOKENS`, it
    competes for the budget before every pass, like a ready request.

    **Aging.** A request is *starving* once it has waited `max_wait` seconds. Then, in this order:

    1. If it has not started, it is *promoted* over the running requests, and may preempt them.
       Each length bucket gets one promotion in every `max_wait`. In a long backlog every request
       is starving, and promoting them all would only make them all finish last.
    2. If it is cheap, it goes before a ready request that would take much of the budget.
    3. Requests are admitted by arrival, in place of the policy's own order.
    """

    def __init__(
        self,
        running: Collection[BlockRequest],
        waiting: WaitingQueue,
        max_wait: float,
        token_budget: int,
    ) -> None:
        """`running` and `waiting` are the policy's own, and are only read."""
        self._running = running
        self._waiting = waiting
        self._max_wait = max_wait
        self._token_budget = token_budget
        self._last_promotion_time: dict[int, float] = defaultdict(lambda: -math.inf)  # By bucket.
        self._offered_promotion: BlockRequest | None = None

    def requests_within_time_slice(self) -> list[BlockRequest]:
        return [request for request in self._running if is_within_time_slice(request)]

    def ready_requests(self, now: float) -> deque[BlockRequest]:
        """The other running requests: starving ones first, then by priority and by last run."""

        def order(request: BlockRequest) -> tuple[float, ...]:
            if self._is_starving(request, now):
                return 0, request.waiting_since, request.arrival_index
            return 1, request.priority, request.waiting_since, request.arrival_index

        ready = [
            request
            for request in self._running
            if not (is_within_time_slice(request) or request.is_suspended)
        ]
        return deque(sorted(ready, key=order))

    def find_starving(self, ready: deque[BlockRequest], now: float) -> BlockRequest | None:
        """The waiting request that must be admitted before `ready[0]`, if there is one."""
        next_ready = ready[0] if ready else None
        oldest = self._waiting.oldest_preempted() + self._waiting.oldest_unstarted_per_bucket()
        starving = [request for request in oldest if self._is_starving(request, now)]
        self._offered_promotion = None
        if not starving:
            return None
        self._offered_promotion = self._find_promotion(next_ready, now)
        return (
            self._offered_promotion
            or self._find_cheap(starving, next_ready, now)
            or self._find_earliest(oldest, next_ready)
        )

    def on_admitted(self, request: BlockRequest, now: float) -> None:
        if request is self._offered_promotion:
            self._last_promotion_time[length_bucket(request)] = now

    def _is_starving(self, request: BlockRequest, now: float) -> bool:
        return now - request.waiting_since >= self._max_wait

    def _find_promotion(self, next_ready: BlockRequest | None, now: float) -> BlockRequest | None:
        def last_promotion_time(request: BlockRequest) -> float:
            return self._last_promotion_time[length_bucket(request)]

        candidates = [
            request
            for request in self._waiting.oldest_unstarted_per_bucket()
            if now - max(request.waiting_since, last_promotion_time(request)) >= self._max_wait
        ]
        started = self._waiting.oldest_preempted()
        if next_ready:
            started.append(next_ready)
        for overtaken in started:
            candidates = [each for each in candidates if self._may_overtake(each, overtaken)]
        return min(
            candidates,
            key=lambda request: (last_promotion_time(request), -request.state.prompt_len),
            default=None,
        )

    def _may_overtake(self, request: BlockRequest, overtaken: BlockRequest) -> bool:
        # Only so many requests arrive within max_wait, so none is overtaken for ever.
        if request.waiting_since <= overtaken.waiting_since + self._max_wait:
            return True
        # A request may also be overtaken while another request of its call is running.
        if not overtaken.call_id or overtaken.call_id == request.call_id:
            return False
        return any(
            other.call_id == overtaken.call_id and other is not overtaken for other in self._running
        )

    def _find_cheap(
        self, starving: list[BlockRequest], next_ready: BlockRequest | None, now: float
    ) -> BlockRequest | None:
        if next_ready is None or self._is_starving(next_ready, now):
            return None
        cheapest = min(starving, key=lambda request: request.state.max_tokens_per_pass)
        num_ready_tokens = next_ready.state.max_tokens_per_pass
        is_cheap = CHEAP_RATIO * cheapest.state.max_tokens_per_pass <= num_ready_tokens
        takes_much_of_budget = num_ready_tokens >= LARGE_BUDGET_SHARE * self._token_budget
        return cheapest if is_cheap and takes_much_of_budget else None

    def _find_earliest(
        self, oldest: list[BlockRequest], next_ready: BlockRequest | None
    ) -> BlockRequest | None:
        earliest = min(oldest, key=lambda request: request.arrival_index)
        if next_ready is None:
            return earliest
        arrived_first = earliest.arrival_index <= next_ready.arrival_index
        waited_longer = earliest.waiting_since < next_ready.waiting_since
        return earliest if arrived_first and waited_longer else None
