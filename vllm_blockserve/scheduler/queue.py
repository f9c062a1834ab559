"""The waiting requests, in several orders at once, so that no question about them scans the queue."""

from collections.abc import Callable, Iterator
from typing import Any

from sortedcontainers import SortedKeyList

from vllm_blockserve.scheduler.canvas import Canvas


class Queue:
    def __init__(self, order: Callable[[Canvas], Any]) -> None:
        self._in_order = SortedKeyList(key=order)
        self._by_wait = {started: SortedKeyList(key=_wait_order) for started in (False, True)}

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Canvas]:
        return iter(self._in_order)

    def add(self, canvas: Canvas) -> None:
        self._in_order.add(canvas)
        self._by_wait[canvas.started].add(canvas)

    def remove(self, canvas: Canvas) -> None:
        self._in_order.remove(canvas)
        self._by_wait[canvas.started].remove(canvas)

    def longest_waiting(self, started: bool) -> Canvas | None:
        return next(iter(self._by_wait[started]), None)


def _wait_order(canvas: Canvas) -> tuple[float, int]:
    return canvas.waiting_since, canvas.arrival
