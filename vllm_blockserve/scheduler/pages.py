"""Each request's KV pages, from vLLM's KV cache manager and its prefix cache.

vLLM calls them blocks. Here they are pages, since a block is what a diffusion model denoises.
"""

import math
from collections.abc import Callable

from vllm.utils.math_utils import cdiv, round_down
from vllm.v1.core.kv_cache_manager import KVCacheManager
from vllm.v1.core.kv_cache_utils import KVCacheBlock
from vllm.v1.request import Request

from vllm_blockserve.decoding.protocol import BatchInput, SequenceInput
from vllm_blockserve.decoding.state import DecodeState
from vllm_blockserve.scheduler.lora_versions import LoRAVersions
from vllm_blockserve.scheduler.request import BlockRequest


class PageManager:
    def __init__(
        self,
        kv_cache_manager: KVCacheManager,
        page_size: int,
        vllm_requests: dict[str, Request],
        preempt_vllm_request: Callable[[Request], None],
    ) -> None:
        self._manager = kv_cache_manager
        self._pool = kv_cache_manager.block_pool
        self._page_size = page_size
        self._vllm_requests = vllm_requests
        self._preempt_vllm_request = preempt_vllm_request
        # vLLM knows of one sequence for each request, so guidance takes its pages from the pool.
        self._unconditional_pages: dict[str, list[KVCacheBlock]] = {}
        self._pages_to_zero: list[int] = []
        self.lora_versions = LoRAVersions()

    def allocate(self, request: BlockRequest) -> bool:
        """Give the request the pages for its current block, or change nothing and return False."""
        state = request.state
        num_held = len(request.page_ids)
        if not num_held:
            self._use_current_lora(request)
        num_new = cdiv(state.num_kv_slots, self._page_size) - num_held
        if num_new > 0:
            has_guidance = state.num_branches > 1
            if has_guidance and self._pool.get_num_free_blocks() < 2 * num_new:
                return False
            if not self._allocate_main(request):
                return False
            if has_guidance:
                self._allocate_unconditional(request, num_new)
            # An attention backend may read past a sequence's end and multiply that by zero, which
            # would not cancel a NaN. So the pages that the pass doesn't fill are zeroed.
            first_unfilled = max(state.next_pass.end_pos // self._page_size, num_held)
            self._pages_to_zero += request.page_ids[first_unfilled:]
            self._pages_to_zero += request.unconditional_page_ids[first_unfilled:]

        # Each layer writes its KV before it attends, so later requests of this pass can share it.
        self.cache_prefix(state, min(state.next_pass.end_pos, state.block_start))
        return True

    def preempt(self, request: BlockRequest) -> None:
        self.free_unconditional(request)
        self._preempt_vllm_request(self._vllm_requests[request.request_id])

    def has_stale_kv(self, request: BlockRequest) -> bool:
        """Whether its adapter's weights have changed since the request got its pages."""
        return request.lora_salt != self._lora_salt(request)

    def free_unconditional(self, request: BlockRequest) -> None:
        self._pool.free_blocks(self._unconditional_pages.pop(request.request_id, ()))

    def take_pages_to_zero(self) -> list[int]:
        page_ids = self._pages_to_zero
        self._pages_to_zero = []
        return page_ids

    def copy_on_write(
        self, sequence: SequenceInput, batch_input: BatchInput, borrowed: list[KVCacheBlock]
    ) -> list[int] | None:
        """The sequence's page ids, with free pages in place of those that it writes to.

        A draft must not overwrite its request's KV, so it borrows pages for one pass. This appends
        them to `borrowed`, and their copies to the batch. It returns None if too few are free.
        """
        end_pos = sequence.start_pos + len(sequence.input_ids)
        first_page = sequence.start_pos // self._page_size
        end_page = cdiv(end_pos, self._page_size)
        if self._pool.get_num_free_blocks() < end_page - first_page:
            return None
        new_pages = self._pool.get_new_blocks(end_page - first_page)
        borrowed += new_pages
        page_ids = list(sequence.page_ids)
        page_ids[first_page:end_page] = [page.block_id for page in new_pages]

        # Only a page that is written in part needs its old contents.
        edges = (sequence.start_pos, end_pos)
        for index in {edge // self._page_size for edge in edges if edge % self._page_size}:
            batch_input.pages_to_copy.append((sequence.page_ids[index], page_ids[index]))
        return page_ids

    def free_borrowed(self, borrowed: list[KVCacheBlock]) -> None:
        self._pool.free_blocks(borrowed)

    def align_prefix_hashes(self, vllm_request: Request, state: DecodeState) -> None:
        """Make a page's hash cover every token that its KV depends on.

        vLLM's hash ends with the page. A block may span pages, and its tokens all see each other.
        """
        pages_per_unit = self._sharing_unit(state) // self._page_size
        vllm_hasher = vllm_request._block_hasher
        if vllm_hasher is None or pages_per_unit == 1:
            return

        def align(hashes: list[bytes]) -> list[bytes]:
            # A unit's last hash stays as it is, since vLLM chains the next to it. The earlier
            # pages get that hash too, with a mark for each page between them and the last.
            last_hashes = hashes[pages_per_unit - 1 :: pages_per_unit]
            distances = range(pages_per_unit - 1, -1, -1)
            return [last + b"+" * distance for last in last_hashes for distance in distances]

        unaligned = vllm_request.block_hashes  # Of the pages after the last whole unit.
        hashed_salt = vllm_request.cache_salt

        def hash_new_units(request: Request) -> list[bytes]:
            nonlocal hashed_salt
            # vLLM's hasher goes on from the request's last hash. It gets the unaligned ones for a
            # moment, or it would hash their pages again for every new token.
            num_aligned = len(request.block_hashes)
            if request.cache_salt != hashed_salt:  # `_use_current_lora` starts again.
                hashed_salt = request.cache_salt
                unaligned.clear()
            request.block_hashes += unaligned
            unaligned.extend(vllm_hasher(request))
            del request.block_hashes[num_aligned:]
            aligned = align(unaligned)
            del unaligned[: len(aligned)]
            return aligned

        vllm_request.block_hashes = []
        vllm_request._block_hasher = hash_new_units
        vllm_request.update_block_hashes()

    def cache_prefix(self, state: DecodeState, num_tokens: int) -> None:
        """Put the KV of the first `num_tokens` positions in the prefix cache."""
        if self._manager.enable_caching:
            num_shareable = round_down(num_tokens, self._sharing_unit(state))
            self._manager.cache_blocks(self._vllm_requests[state.request_id], num_shareable)

    def evict_prefix(self, request: BlockRequest) -> None:
        """For a failed request, whose cached pages may never have been computed."""
        if self._manager.enable_caching:
            self._manager.evict_blocks(set(request.page_ids))

    def _lora_salt(self, request: BlockRequest) -> str:
        return self.lora_versions.cache_salt(request.state.sampling.lora_request)

    def _use_current_lora(self, request: BlockRequest) -> None:
        """Make the request share pages only with those that have the same adapter weights."""
        if not self.has_stale_kv(request):
            return
        vllm_request = self._vllm_requests[request.request_id]
        own_salt = (vllm_request.cache_salt or "").removeprefix(request.lora_salt)
        request.lora_salt = self._lora_salt(request)
        vllm_request.cache_salt = request.lora_salt + own_salt
        vllm_request.block_hashes = []
        vllm_request.update_block_hashes()

    def _allocate_main(self, request: BlockRequest) -> bool:
        state = request.state
        vllm_request = self._vllm_requests[request.request_id]
        uses_prefix_cache = self._manager.enable_caching and not request.page_ids
        cached_pages = None
        num_cached_tokens = 0
        if uses_prefix_cache:
            hit, num_hit_tokens, *_ = self._manager.get_computed_blocks(vllm_request)
            num_usable = min(num_hit_tokens, state.max_prefix_cache_hit)
            num_cached_tokens = round_down(num_usable, self._sharing_unit(state))
            usable_pages = hit.blocks[0][: num_cached_tokens // self._page_size]
            cached_pages = self._manager.create_kv_cache_blocks((usable_pages,))

        # vLLM's own num_computed_tokens stays 0, so this grows the pages to num_kv_slots in all.
        new_pages = self._manager.allocate_slots(
            vllm_request,
            state.num_kv_slots - num_cached_tokens,
            num_cached_tokens,
            cached_pages,
            delay_cache_blocks=True,
        )
        if new_pages is None:
            return False
        (request.page_ids,) = self._manager.get_block_ids(request.request_id)
        if uses_prefix_cache:
            self._manager.record_prefix_cache_stats(vllm_request, num_cached_tokens)
            state.set_num_computed_tokens(num_cached_tokens)
        return True

    def _allocate_unconditional(self, request: BlockRequest, num_pages: int) -> None:
        pages = self._unconditional_pages.setdefault(request.request_id, [])
        pages += self._pool.get_new_blocks(num_pages)
        request.unconditional_page_ids = [page.block_id for page in pages]

    def _sharing_unit(self, state: DecodeState) -> int:
        """KV is shared in runs of this many tokens: whole blocks, and whole pages."""
        return math.lcm(state.causal_block_size, self._page_size)
