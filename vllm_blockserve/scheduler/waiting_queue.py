"""The waiting requests, indexed in several orders so that no lookup scans the queue."""

import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator

from sortedcontainers import SortedKeyList

from vllm_blockserve.scheduler.request import BlockRequest


def length_bucket(request: BlockRequest) -> int:
    """The prompts of one bucket are within a factor of two in length."""
    return request.state.prompt_len.bit_length()


def _by_waiting_time() -> SortedKeyList:
    return SortedKeyList(key=lambda request: (request.waiting_since, request.arrival_index))


class WaitingQueue:
    """Iterates in the policy's order.

    The requests of one API call share one place in the queue: the next enters when the one before
    has started. So a call with ten thousand choices delays other clients no more than one request.
    """

    def __init__(self, order: Callable[[BlockRequest], tuple[int, ...]]) -> None:
        self._in_policy_order = SortedKeyList(key=order)
        self._preempted = _by_waiting_time()
        self._unstarted_by_bucket: dict[int, SortedKeyList] = defaultdict(_by_waiting_time)
        self._arrival_counter = itertools.count()
        # For each call that has a request in the queue, its other requests, as an ordered set.
        self.held_back: dict[str, OrderedDict[BlockRequest, None]] = {}

    def __len__(self) -> int:
        return len(self._in_policy_order)

    def __iter__(self) -> Iterator[BlockRequest]:
        return iter(self._in_policy_order)

    @property
    def num_preempted(self) -> int:
        return len(self._preempted)

    def peek(self) -> BlockRequest:
        return self._in_policy_order[0]

    def add_new(self, request: BlockRequest, now: float) -> None:
        if request.call_id in self.held_back:
            self.held_back[request.call_id][request] = None
            return
        if request.call_id is not None:
            self.held_back[request.call_id] = OrderedDict()
        self._enter(request, now)

    def add_preempted(self, request: BlockRequest) -> None:
        """The request keeps its arrival index and its waiting time."""
        self._insert(request)

    def remove(self, request: BlockRequest, now: float) -> None:
        """If the request held its call's place, the call's next request enters at `now`."""
        call_id = None if request.has_started else request.call_id
        if call_id is not None and request in self.held_back[call_id]:
            del self.held_back[call_id][request]
            return
        self._in_policy_order.remove(request)
        self._waiting_time_index(request).remove(request)
        if call_id is None:
            return
        if self.held_back[call_id]:
            successor, _ = self.held_back[call_id].popitem(last=False)
            self._enter(successor, now)
        else:
            del self.held_back[call_id]

    def oldest_preempted(self) -> list[BlockRequest]:
        """The preempted request that has waited longest, if there is one."""
        return self._preempted[:1]

    def oldest_unstarted_per_bucket(self) -> list[BlockRequest]:
        """For each length bucket, the request that has waited longest for its first pass."""
        return [bucket[0] for bucket in self._unstarted_by_bucket.values() if bucket]

    def _enter(self, request: BlockRequest, now: float) -> None:
        request.arrival_index = next(self._arrival_counter)
        request.waiting_since = now
        self._insert(request)

    def _insert(self, request: BlockRequest) -> None:
        self._in_policy_order.add(request)
        self._waiting_time_index(request).add(request)

    def _waiting_time_index(self, request: BlockRequest) -> SortedKeyList:
        if request.has_started:
            return self._preempted
        return self._unstarted_by_bucket[length_bucket(request)]
