"""The waiting requests, in several orders at once, so that no question about them scans the queue."""

import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from sortedcontainers import SortedKeyList

from vllm_blockserve.decoding.diffusion import Canvas


class Queue:
    def __init__(self, order: Callable[[Canvas], Any]) -> None:
        self._in_order = SortedKeyList(key=order)
        self._started = SortedKeyList(key=wait_order)
        self._unstarted: dict[int, SortedKeyList] = defaultdict(
            lambda: SortedKeyList(key=wait_order)
        )
        self._arrivals = itertools.count()
        # For each group with a request in the queue, the others. So ten thousand choices wait as one client.
        self._held_back: dict[str, OrderedDict[Canvas, None]] = {}

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Canvas]:
        return iter(self._in_order)

    def arrive(self, canvas: Canvas, now: float) -> None:
        if canvas.group in self._held_back:
            self._held_back[canvas.group][canvas] = None
            return
        if canvas.group is not None:
            self._held_back[canvas.group] = OrderedDict()
        self._enter(canvas, now)

    def add(self, canvas: Canvas) -> None:
        self._in_order.add(canvas)
        self._by_wait(canvas).add(canvas)

    def remove(self, canvas: Canvas, now: float) -> None:
        """The next of its group arrives `now`."""
        group = None if canvas.started else canvas.group
        if group is not None and canvas in self._held_back[group]:
            del self._held_back[group][canvas]
            return
        self._in_order.remove(canvas)
        self._by_wait(canvas).remove(canvas)
        if group is not None and self._held_back[group]:
            self._enter(self._held_back[group].popitem(last=False)[0], now)
        elif group is not None:
            del self._held_back[group]

    def longest_waiting_to_resume(self) -> list[Canvas]:
        return self._started[:1]

    def longest_waiting_to_start(self) -> list[Canvas]:
        """One for each size class."""
        return [waiting[0] for waiting in self._unstarted.values() if waiting]

    def _enter(self, canvas: Canvas, now: float) -> None:
        canvas.arrival, canvas.waiting_since = next(self._arrivals), now
        self.add(canvas)

    def _by_wait(self, canvas: Canvas) -> SortedKeyList:
        return self._started if canvas.started else self._unstarted[size_class(canvas)]


def size_class(canvas: Canvas) -> int:
    """Prompts of one class are within a factor of two in length."""
    return canvas.prompt_len.bit_length()


def wait_order(canvas: Canvas) -> tuple[float, int]:
    return canvas.waiting_since, canvas.arrival
