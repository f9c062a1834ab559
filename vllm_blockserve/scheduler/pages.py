"""The pages of each canvas, from vLLM's pool and its prefix cache."""

import math
from collections.abc import Callable
from typing import Any

from vllm.v1.request import Request

from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.protocol import SequenceInput


class Pages:
    def __init__(
        self,
        manager: Any,
        size: int,
        requests: dict[str, Request],
        preempt: Callable[[Request], None],
    ):
        self._manager, self._pool, self._size = manager, manager.block_pool, size
        self._requests, self._preempt = requests, preempt
        self._twins: dict[str, list] = {}
        self._borrowed: list = []
        # For the next pass. A back end may read past a row's end and weigh it by zero, which would not cancel a NaN.
        self.clears: list[int] = []
        self.copies: list[tuple[int, int]] = []

    def reserve(self, canvas: Canvas) -> bool:
        held, wanted = len(canvas.pages), -(-canvas.width // self._size)
        if held < wanted:
            if canvas.lanes > 1 and self._pool.get_num_free_blocks() < 2 * (wanted - held):
                return False
            if not self._allocate(canvas):
                return False
            if canvas.lanes > 1:
                twins = self._twins.setdefault(canvas.request_id, [])
                twins += self._pool.get_new_blocks(wanted - held)
                canvas.twin_pages = [page.block_id for page in twins]
            unfilled = max(canvas.span.end // self._size, held)
            self.clears += canvas.pages[unfilled:] + canvas.twin_pages[unfilled:]
        # Each layer writes before it attends, so the rest of this very pass can use these pages.
        self.publish(canvas, min(canvas.span.end, canvas.start))
        return True

    def release(self, canvas: Canvas) -> None:
        self.free_twin(canvas)
        self._preempt(self._requests[canvas.request_id])

    def free_twin(self, canvas: Canvas) -> None:
        self._pool.free_blocks(self._twins.pop(canvas.request_id, ()))

    def borrow(self, row: SequenceInput) -> list[int] | None:
        """Until `give_back`, the row's pages with others in place of those that it writes. None if they are short."""
        end = row.start_pos + len(row.input_ids)
        low, high = row.start_pos // self._size, -(-end // self._size)
        if self._pool.get_num_free_blocks() < high - low:
            return None
        self._borrowed += (new := self._pool.get_new_blocks(high - low))
        pages = row.page_ids[:low] + [page.block_id for page in new] + row.page_ids[high:]
        in_part = {edge // self._size for edge in (row.start_pos, end) if edge % self._size}
        self.copies += [(row.page_ids[index], pages[index]) for index in in_part]
        return pages

    def give_back(self) -> None:
        if self._borrowed:
            self._pool.free_blocks(self._borrowed)
            self._borrowed = []

    def hash_by_blocks(self, request: Request, canvas: Canvas) -> None:
        """vLLM's hash of a page ends with that page, but its KV depends on all tokens to the end of its last block."""
        together, hasher = self._unit(canvas) // self._size, request._block_hasher
        if hasher is None or together == 1:
            return

        def by_units(hashes: list[bytes]) -> list[bytes]:
            # A unit's last hash stays as it is, since vLLM chains the next one to it.
            lasts = hashes[together - 1 :: together]
            return [last + b"+" * before for last in lasts for before in reversed(range(together))]

        request.block_hashes = by_units(request.block_hashes)
        request._block_hasher = lambda request: by_units(hasher(request))

    def publish(self, canvas: Canvas, final: int) -> None:
        """Let others use the pages of the positions before `final`."""
        if self._manager.enable_caching:
            self._manager.cache_blocks(
                self._requests[canvas.request_id], final - final % self._unit(canvas)
            )

    def withdraw(self, canvas: Canvas) -> None:
        """What a failed request has published may never have been computed."""
        if self._manager.enable_caching:
            self._manager.evict_blocks(set(canvas.pages))

    def _allocate(self, canvas: Canvas) -> bool:
        request, reach, reused, found = (
            self._requests[canvas.request_id],
            canvas.model.scheme,
            0,
            None,
        )
        if looks_up := self._manager.enable_caching and not canvas.pages:
            found, reused, *_ = self._manager.get_computed_blocks(request)
            reused = min(reused, reach.most_reused(canvas))
            reused -= reused % self._unit(canvas)
            found = self._manager.create_kv_cache_blocks((found.blocks[0][: reused // self._size],))
        # With num_computed_tokens left at 0, this grows the row's pages to its width.
        if (
            self._manager.allocate_slots(
                request, canvas.width - reused, reused, found, delay_cache_blocks=True
            )
            is None
        ):
            return False
        (canvas.pages,) = self._manager.get_block_ids(canvas.request_id)
        if looks_up:
            self._manager.record_prefix_cache_stats(request, reused)
            canvas.kept = reused
            canvas.plan()
        return True

    def _unit(self, canvas: Canvas) -> int:
        """KV is shared in runs of whole blocks and whole pages."""
        return math.lcm(
            canvas.model.scheme.causal_block_size(canvas.options.block_length), self._size
        )
