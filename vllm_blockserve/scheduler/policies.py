"""Which rows run in the next pass. Plain Python: no vLLM, no torch, and the time is an argument."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Protocol

from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.scheduler.fairness import Queue, size_class

# Sand filling looks this far down the queue, so that a pass costs the same however long the queue is.
SAND_LOOKAHEAD = 64
# A block that has computed this many tokens since it opened takes turns with the others. A usual one needs a quarter.
TIME_SLICE_TOKENS = 4096
# An overdue request goes before an older row that costs this many times more, and one such part of the budget.
LIGHTER = 4


class PagePool(Protocol):
    def reserve(self, canvas: Canvas) -> bool:
        """Grow the canvas's pages to its width, or change nothing and return False."""

    def release(self, canvas: Canvas) -> None:
        """Take back the pages of a canvas that is being preempted."""


@dataclass(slots=True)
class Plan:
    """The rows of one pass."""

    rows: list[Canvas] = field(default_factory=list)
    tokens: int = 0
    widest: int = 0
    adapter_ids: set[int] = field(default_factory=set)

    def add(self, canvas: Canvas) -> None:
        self.rows.append(canvas)
        self.tokens += canvas.cost
        self.widest = max(self.widest, canvas.breadth)
        self.adapter_ids.add(canvas.adapter_id)


class Policy(ABC):
    """What both policies share: a block under way runs unless it is a very long one, and a new one opens if it fits."""

    def __init__(
        self,
        pool: PagePool,
        budget: int,
        max_rows: int,
        max_wait: float,
        sort: bool = True,
        max_adapters: int = 0,
    ) -> None:
        self.pool, self.budget, self.max_rows, self.max_wait, self.sort = (
            pool,
            budget,
            max_rows,
            max_wait,
            sort,
        )
        self.max_adapters = max_adapters
        self.running: dict[Canvas, None] = {}
        self.queue = Queue(self.queue_order)
        self._last_jump: dict[int, float] = defaultdict(lambda: -math.inf)  # by size class

    @abstractmethod
    def plan(self, now: float, admit: bool = True) -> Plan: ...

    @abstractmethod
    def spent(self, rows: int, tokens: int, widest: int) -> int:
        """How much of the budget a pass of this size uses."""

    def queue_order(self, canvas: Canvas) -> tuple[int, ...]:
        return canvas.priority, canvas.arrival

    def next_in_queue(self, plan: Plan) -> Canvas | None:
        return next(iter(self.queue), None)

    def add(self, canvas: Canvas, now: float) -> None:
        self.queue.arrive(canvas, now)

    def remove(self, canvas: Canvas) -> None:
        if canvas in self.running:
            del self.running[canvas]
        else:
            self.queue.remove(canvas, canvas.waiting_since)

    def preempt(self, canvas: Canvas) -> None:
        del self.running[canvas]
        self.pool.release(canvas)
        canvas.lose_pages()
        self.queue.add(canvas)

    def blocks_under_way(self) -> Plan:
        rows = [
            canvas for canvas in self.running if canvas.opened and canvas.spent < TIME_SLICE_TOKENS
        ]
        widest = max([canvas.breadth for canvas in rows], default=0)
        return Plan(
            rows,
            sum([canvas.cost for canvas in rows]),
            widest,
            {canvas.adapter_id for canvas in rows},
        )

    def open_blocks(self, plan: Plan, now: float, admit: bool) -> deque[Canvas]:
        """Add rows to the plan until one doesn't fit, and return the running rows that were left out.

        Nothing is taken from behind a row that doesn't fit: that is how the budget is held for it.
        """
        ready = deque(
            sorted(
                (c for c in self.running if not c.opened or c.spent >= TIME_SLICE_TOKENS),
                key=lambda c: self._turn(c, now),
            )
        )
        while True:
            admitting = admit and bool(self.queue)
            jumper = self._jumper(ready, now) if admitting else None
            urgent = jumper or (self._overdue(ready, now) if admitting else None)
            canvas = urgent or (
                ready[0] if ready else self.next_in_queue(plan) if admitting else None
            )
            if canvas is None or not self._fits(plan, canvas):
                return ready
            if not self._make_room(canvas, ready):
                self._go_on_with_pinned(plan, ready)
                return ready
            if canvas in self.running:
                ready.popleft()
            else:
                self.queue.remove(canvas, now)
                self.running[canvas] = None
            if jumper:
                self._last_jump[size_class(canvas)] = now
            plan.add(canvas)

    def _turn(self, canvas: Canvas, now: float) -> tuple[float, ...]:
        if now - canvas.waiting_since >= self.max_wait:
            return 0, canvas.waiting_since, canvas.arrival
        return 1, canvas.priority, canvas.waiting_since, canvas.arrival

    def _overdue(self, ready: deque[Canvas], now: float) -> Canvas | None:
        """Once a request has waited too long, requests go by arrival, and before running rows that arrived later."""
        heads = self.queue.longest_waiting_to_resume() + self.queue.longest_waiting_to_start()
        if not (
            overdue := [canvas for canvas in heads if now - canvas.waiting_since >= self.max_wait]
        ):
            return None
        if ready and now - ready[0].waiting_since < self.max_wait:
            lightest = min(overdue, key=lambda canvas: canvas.cost)
            if max(LIGHTER * lightest.cost, self.budget / LIGHTER) <= ready[0].cost:
                return lightest
        canvas = min(heads, key=lambda canvas: canvas.arrival)
        if ready and (
            ready[0].arrival < canvas.arrival or ready[0].waiting_since <= canvas.waiting_since
        ):
            return None
        return canvas

    def _jumper(self, ready: deque[Canvas], now: float) -> Canvas | None:
        """A request that has waited too long to start goes before all others: one of each size class in a `max_wait`.

        No more, because in a long backlog every request is overdue, and taking turns would finish them all last.
        """
        entitled = [
            canvas
            for canvas in self.queue.longest_waiting_to_start()
            if now - max(canvas.waiting_since, self._last_jump[size_class(canvas)]) >= self.max_wait
        ]
        # Only so many arrive within max_wait of a started row, so it can't be passed for ever.
        for passed in (
            (*self.queue.longest_waiting_to_resume(), *itertools.islice(ready, 1))
            if entitled
            else ()
        ):
            group_runs = passed.group and any(
                row.group == passed.group and row is not passed for row in self.running
            )
            latest = passed.waiting_since + self.max_wait
            entitled = [
                c
                for c in entitled
                if c.waiting_since <= latest or (group_runs and c.group != passed.group)
            ]
        return min(
            entitled, key=lambda c: (self._last_jump[size_class(c)], -c.prompt_len), default=None
        )

    def _fits(self, plan: Plan, canvas: Canvas) -> bool:
        if (
            canvas.adapter_id
            and len((plan.adapter_ids | {canvas.adapter_id}) - {0}) > self.max_adapters
        ):
            return False
        spent = self.spent(
            len(plan.rows) + 1, plan.tokens + canvas.cost, max(plan.widest, canvas.breadth)
        )
        return spent <= self.budget

    def _make_room(self, canvas: Canvas, ready: deque[Canvas]) -> bool:
        """Get a seat and pages, preempting from the back of `ready`: those rows are between blocks or turns."""
        while (
            canvas not in self.running and len(self.running) >= self.max_rows
        ) or not self.pool.reserve(canvas):
            if (victim := next((row for row in reversed(ready) if not row.pinned), None)) is None:
                return False
            ready.remove(victim)
            self.preempt(victim)
            if victim is canvas:
                return False
        return True

    def _go_on_with_pinned(self, plan: Plan, ready: deque[Canvas]) -> None:
        """They hold what another row lacks, and give it up only by finishing their blocks."""
        for canvas in [row for row in ready if row.pinned]:
            if self._fits(plan, canvas):
                ready.remove(canvas)
                plan.add(canvas)


class StepPolicy(Policy):
    """No barrier between rows. The budget bounds the tokens that one pass computes."""

    def spent(self, rows: int, tokens: int, widest: int) -> int:
        return tokens

    def plan(self, now: float, admit: bool = True) -> Plan:
        plan = self.blocks_under_way()
        self.open_blocks(plan, now, admit)
        return plan


class CyclePolicy(Policy):
    """The paper's Algorithm 1. The budget bounds the box: rows times the widest row."""

    def spent(self, rows: int, tokens: int, widest: int) -> int:
        return rows * widest

    def plan(self, now: float, admit: bool = True) -> Plan:
        plan = self.blocks_under_way()
        if not plan.rows:  # The cycle is over, and finished requests have been evicted.
            for outside_the_box in self.open_blocks(plan, now, admit):
                if not outside_the_box.pinned:
                    self.preempt(outside_the_box)
        return plan

    def queue_order(self, canvas: Canvas) -> tuple[int, ...]:
        return canvas.priority, not canvas.started, canvas.prompt_len * self.sort, canvas.arrival

    def next_in_queue(self, plan: Plan) -> Canvas | None:
        """Sand filling: a row that fits the present box goes before one that would widen it."""
        head = super().next_in_queue(plan)
        if head is None:
            return None
        nearby = itertools.islice(self.queue, SAND_LOOKAHEAD)
        return next(
            (c for c in nearby if c.breadth <= plan.widest and c.priority == head.priority), head
        )


POLICIES: dict[str, type[Policy]] = {"step": StepPolicy, "cycle": CyclePolicy}
