"""Admission and preemption, which both policies share.

The policies import neither vLLM nor torch, and get the time as an argument.
"""

import itertools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

from vllm_blockserve.scheduler.budget import Batch, Budget
from vllm_blockserve.scheduler.fairness import Fairness, end_time_slice
from vllm_blockserve.scheduler.request import BlockRequest
from vllm_blockserve.scheduler.stats import PreemptionCause
from vllm_blockserve.scheduler.waiting_queue import WaitingQueue


class PageAllocator(Protocol):
    def allocate(self, request: BlockRequest) -> bool:
        """Give the request the pages for its current block, or change nothing and return False."""

    def preempt(self, request: BlockRequest) -> None:
        """Take all of the request's pages back."""


class LeftOut(NamedTuple):
    """What an admission has left out of its batch."""

    ready: deque[BlockRequest]
    first: BlockRequest | None  # The request that didn't fit, which may be a waiting one.


class Policy(ABC):
    """A request is *waiting* in the queue, or *running*, which means that it holds KV pages.

    A running request is in every batch until its block ends, or the block has used up its time
    slice (see `Fairness`). Then it is *ready*: it competes with the waiting ones for the budget,
    and may be preempted.

    A *suspended* request waits for its grammar. It is in no batch, and is the first to be
    preempted. It then enters the queue only once it is resumed.
    """

    budget_class: ClassVar[type[Budget]]

    def __init__(
        self,
        pages: PageAllocator,
        token_budget: int,
        max_num_seqs: int,
        max_wait: float,
        sort_by_length: bool = True,
        max_loras: int = 0,
        on_preemption: Callable[[PreemptionCause], None] = lambda cause: None,
    ) -> None:
        self.pages = pages
        self.budget = self.budget_class(token_budget, max_loras)
        self.max_num_seqs = max_num_seqs
        self.sort_by_length = sort_by_length
        self.running: dict[BlockRequest, None] = {}  # An ordered set.
        self.suspended: dict[BlockRequest, None] = {}
        self.waiting = WaitingQueue(self.queue_order)
        self._fairness = Fairness(self.running, self.waiting, max_wait, token_budget)
        self._on_preemption = on_preemption

    @abstractmethod
    def schedule(self, now: float, admit_new: bool = True) -> Batch:
        """Choose the batch of the next forward pass. A draining engine starts no new request."""

    @abstractmethod
    def queue_order(self, request: BlockRequest) -> tuple[int, ...]:
        """The sort key of the waiting queue."""

    @abstractmethod
    def next_waiting(self, batch: Batch) -> BlockRequest:
        """The waiting request to try next. The queue is not empty."""

    def add(self, request: BlockRequest, now: float) -> None:
        self.waiting.add_new(request, now)

    def remove(self, request: BlockRequest) -> None:
        """Forget a request that has finished or was aborted."""
        self.suspended.pop(request, None)
        if request in self.running:
            del self.running[request]
        elif not request.is_suspended:
            # The next request of the same call inherits the time that this one has waited.
            self.waiting.remove(request, now=request.waiting_since)

    def preempt(self, request: BlockRequest, cause: PreemptionCause) -> None:
        self._on_preemption(cause)
        del self.running[request]
        self.pages.preempt(request)
        request.on_preempted()
        if not request.is_suspended:
            self.waiting.add_preempted(request)

    def suspend(self, request: BlockRequest) -> None:
        """Keep a running request out of the batches. Its share of the budget goes to others."""
        request.is_suspended = True
        self.suspended[request] = None
        end_time_slice(request)

    def resume(self, request: BlockRequest) -> None:
        request.is_suspended = False
        del self.suspended[request]
        if request not in self.running:
            self.waiting.add_preempted(request)

    @property
    def num_preempted(self) -> int:
        num_not_queued = sum(request not in self.running for request in self.suspended)
        return self.waiting.num_preempted + num_not_queued

    def requests_within_time_slice(self) -> list[BlockRequest]:
        """The requests that go on with their current block, without being admitted again."""
        return self._fairness.requests_within_time_slice()

    def admit(self, batch: Batch, now: float, admit_new: bool) -> LeftOut:
        """Add requests to the batch until one doesn't fit.

        Nothing is admitted from behind a request that doesn't fit, or it might never fit.
        """
        ready = self._fairness.ready_requests(now)
        while candidate := self._next_candidate(batch, ready, now, admit_new):
            if not self.budget.fits(batch, candidate):
                break
            if not self._make_room(candidate, ready):
                self._add_non_preemptible(batch, ready)
                break
            if candidate in self.running:
                ready.popleft()
            else:
                self.waiting.remove(candidate, now)
                self.running[candidate] = None
                self._fairness.on_admitted(candidate, now)
            batch.add(candidate)
        return LeftOut(ready=ready, first=candidate)

    def _next_candidate(
        self, batch: Batch, ready: deque[BlockRequest], now: float, admit_new: bool
    ) -> BlockRequest | None:
        """A starving request if there is one, then the ready ones, then the waiting ones."""
        if not (admit_new and self.waiting):
            return ready[0] if ready else next(iter(self.waiting.oldest_preempted()), None)
        if starving := self._fairness.find_starving(ready, now):
            return starving
        return ready[0] if ready else self.next_waiting(batch)

    def _make_room(self, candidate: BlockRequest, ready: deque[BlockRequest]) -> bool:
        """Get a sequence slot and pages for the candidate, by preemption if need be."""
        while not (self._has_slot_for(candidate) and self.pages.allocate(candidate)):
            victim = self._choose_victim(ready)
            if victim is None:
                return False
            if not victim.is_suspended:
                ready.remove(victim)
            if self._has_slot_for(candidate):
                self.preempt(victim, PreemptionCause.KV_CACHE)
            else:
                self.preempt(victim, PreemptionCause.MAX_NUM_SEQS)
            if victim is candidate:
                return False
        return True

    def _choose_victim(self, ready: deque[BlockRequest]) -> BlockRequest | None:
        """A suspended request if there is one, and else the last of the ready ones."""
        for request in itertools.chain(self.suspended, reversed(ready)):
            if request in self.running and request.is_preemptible:
                return request
        return None

    def _has_slot_for(self, request: BlockRequest) -> bool:
        return request in self.running or len(self.running) < self.max_num_seqs

    def _add_non_preemptible(self, batch: Batch, ready: deque[BlockRequest]) -> None:
        """Keep running the requests that can't be preempted, so that they finish and free pages.

        Those are within a block whose progress would be lost with their pages.
        """
        for request in list(ready):
            if not request.is_preemptible and self.budget.fits(batch, request):
                ready.remove(request)
                batch.add(request)
