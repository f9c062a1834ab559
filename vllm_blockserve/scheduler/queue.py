"""The waiting requests, in several orders at once, so that no question about them scans the queue."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from sortedcontainers import SortedKeyList

from vllm_blockserve.decoding.canvas import Canvas


class Queue:
    def __init__(self, order: Callable[[Canvas], Any]) -> None:
        self._in_order = SortedKeyList(key=order)
        self._started = SortedKeyList(key=wait_order)
        self._unstarted: dict[int, SortedKeyList] = defaultdict(lambda: SortedKeyList(key=wait_order))

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Canvas]:
        return iter(self._in_order)

    def add(self, canvas: Canvas) -> None:
        self._in_order.add(canvas)
        self._by_wait(canvas).add(canvas)

    def remove(self, canvas: Canvas) -> None:
        self._in_order.remove(canvas)
        self._by_wait(canvas).remove(canvas)

    def longest_waiting_to_resume(self) -> list[Canvas]:
        return self._started[:1]

    def longest_waiting_to_start(self) -> list[Canvas]:
        """One for each size class."""
        return [waiting[0] for waiting in self._unstarted.values() if waiting]

    def _by_wait(self, canvas: Canvas) -> SortedKeyList:
        return self._started if canvas.started else self._unstarted[size_class(canvas)]


def size_class(canvas: Canvas) -> int:
    """Prompts of one class are within a factor of two in length."""
    return canvas.prompt_len.bit_length()


def wait_order(canvas: Canvas) -> tuple[float, int]:
    return canvas.waiting_since, canvas.arrival
