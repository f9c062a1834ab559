"""The waiting requests, in two orders at once, so that no question about them scans the queue."""

from collections.abc import Callable, Iterator
from typing import Any

from sortedcontainers import SortedKeyList

from vllm_blockserve.scheduler.canvas import Canvas


class Queue:
    def __init__(self, order: Callable[[Canvas], Any]) -> None:
        self._in_order = SortedKeyList(key=order)
        self._by_wait = SortedKeyList(key=lambda canvas: (canvas.waiting_since, canvas.arrival))

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Canvas]:
        return iter(self._in_order)

    def add(self, canvas: Canvas) -> None:
        self._in_order.add(canvas)
        self._by_wait.add(canvas)

    def remove(self, canvas: Canvas) -> None:
        self._in_order.remove(canvas)
        self._by_wait.remove(canvas)

    def longest_waiting(self) -> Canvas | None:
        return self._by_wait[0] if self._by_wait else None
