"""The systems to beat, on dense left-padded batches in plain PyTorch. All are greedy.

vanilla: the models' own sampler. No cache, the whole suffix, one token a pass, fixed groups.
static:  Fast-dLLM. Dual cache, threshold decoding, the whole suffix, fixed groups that run to the limit.
paper:   BlockServe as published. Sorted queue, a box under a token budget, no suffix, eviction between blocks.
authors: a block-causal family's own sampler. Kept KV, a commit for each block, fixed groups until all have stopped.
"""

from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from vllm_blockserve.bench.trace import PassSize, Prompt, Reply, Trace
from vllm_blockserve.reference.base import KVCache, ReferenceModel

BLOCK, THRESHOLD = 32, 0.9


class DenseRun:
    def __init__(
        self,
        model: ReferenceModel,
        family: Any,
        prompts: Sequence[Prompt],
        stop_ids: Collection[int],
    ) -> None:
        self.model, self.prompts, self.stop_ids = model, prompts, stop_ids
        self.family = family
        self.rows = [list(prompt.tokens) for prompt in prompts]
        self.ended: set[int] = set()
        self.trace = Trace([Reply() for _ in prompts])

    def in_groups(self, batch: int, vanilla: bool) -> Trace:
        for first in range(0, len(self.rows), batch):
            group = list(range(len(self.rows))[first : first + batch])
            blocks = -(-max(self.prompts[index].max_tokens for index in group) // BLOCK)
            for blocks_after in reversed(range(blocks)):
                self._denoise(group, blocks_after * BLOCK, vanilla)
            for index in group:
                self.trace.replies[index].finished = self.trace.now()
        return self.trace

    def as_published(self, budget: int) -> Trace:
        pending = deque(sorted(range(len(self.rows)), key=lambda index: len(self.rows[index])))
        active: list[int] = []
        while pending or active:
            while pending and (not active or self._box([*active, pending[0]]) <= budget):
                active.append(pending.popleft())
            self._denoise(active, 0, vanilla=False)
            for index in self.ended.intersection(active):
                self.trace.replies[index].finished = self.trace.now()
                active.remove(index)
        return self.trace

    def _box(self, group: list[int]) -> int:
        return len(group) * (max(len(self.rows[index]) for index in group) + BLOCK)

    @torch.inference_mode()
    def _denoise(self, group: list[int], suffix: int, vanilla: bool) -> None:
        """Add the next block to each row of the group."""
        model, rows = self.model, [self.rows[index] for index in group]
        mask_id, shift, start = (
            model.config.mask_token_id,
            model.config.logit_shift,
            max(map(len, rows)),
        )
        padded = [[-1] * (start - len(row)) + row + [mask_id] * (BLOCK + suffix) for row in rows]
        ids = torch.tensor(padded, device=model.device)
        visible, at = ids >= 0, slice(start, start + BLOCK)
        positions = (visible.cumsum(1) - 1).clamp(min=0)
        block = ids.clamp_(min=0)[:, at]
        cache: KVCache = {}
        while (masked := block == mask_id).any():
            self._record_pass(
                group, BLOCK if cache else ids.shape[1], ids.shape[1], refresh=not cache
            )
            if cache:
                hidden = model.forward(block, positions[:, at], visible, cache, at).roll(shift, 1)
            else:
                hidden = model.forward(ids, positions, visible, None if vanilla else cache, None)
                hidden = hidden[:, start - shift : start + BLOCK - shift]
                if shift and not vanilla:
                    masked[:, 1:] = False
            confidence, best = self._propose(hidden)
            confidence = confidence.masked_fill(~masked, -1)
            fixed = torch.zeros_like(masked) if vanilla else confidence >= THRESHOLD
            block.copy_(
                best.where(
                    fixed.scatter(1, confidence.argmax(1, keepdim=True), True) & masked, block
                )
            )
        for index, tokens in zip(group, block.tolist()):
            self._extend(index, tokens)

    def _propose(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        probabilities = self.model.compute_logits(hidden).softmax(-1)
        probabilities[..., self.model.config.mask_token_id] = 0
        return probabilities.max(-1)

    def _record_pass(self, group: list[int], columns: int, width: int, refresh: bool) -> None:
        tokens = len(group) * columns
        size = PassSize(tokens, tokens, tokens * width, tokens * width, len(group) * width)
        self.trace.add_pass(
            size, {index: "W" if index in self.ended else "DR"[refresh] for index in group}, refresh
        )

    def _extend(self, index: int, block: list[int]) -> None:
        self.rows[index] += block
        if index in self.ended:
            return
        reply, limit = self.trace.replies[index], self.prompts[index].max_tokens
        reply.first_token = reply.first_token or self.trace.now()
        useful = next(
            (place for place, token in enumerate(block) if token in self.stop_ids), len(block)
        )
        reply.tokens = (reply.tokens + block[:useful])[:limit]
        if useful < len(block) or len(reply.tokens) == limit:
            self.ended.add(index)


class KeptKVRun(DenseRun):
    def in_groups_until_stopped(self, batch: int) -> Trace:
        for first in range(0, len(self.rows), batch):
            self._generate(group := list(range(len(self.rows))[first : first + batch]))
            for index in group:
                self.trace.replies[index].finished = self.trace.now()
        return self.trace

    @torch.inference_mode()
    def _generate(self, group: list[int]) -> None:
        model, config, rows = self.model, self.family, [self.rows[index] for index in group]
        length, mask_id = config.default_options().block_length, config.mask_token_id
        starts = [config.scheme.first_block_start(len(row), length) for row in rows]
        tails, width = [len(row) - start for row, start in zip(rows, starts)], max(*starts, 1)
        ids = torch.tensor(
            [[-1] * (width - start) + row[:start] for row, start in zip(rows, starts)],
            device=model.device,
        )
        block = ids.new_tensor(
            [(row[start:] + [mask_id] * length)[:length] for row, start in zip(rows, starts)]
        )
        masked = torch.arange(length, device=model.device) >= ids.new_tensor(tails)[:, None]
        cache: KVCache = {}
        visible = ids >= 0
        while not self.ended.issuperset(group):
            last = self._commit(group, ids.clamp(min=0), visible, cache)
            if config.scheme.predicts_first_token:
                block[:, 0] = self._propose(last)[1].where(masked[:, 0], block[:, 0])
                masked[:, 0] = False
            visible = torch.cat([visible, torch.ones_like(masked)], 1)
            self._fill(group, block, masked, visible, cache)
            for index, tokens, tail in zip(group, block.tolist(), tails):
                self._extend(index, tokens[tail:])
            ids, block, masked, tails = (
                block,
                torch.full_like(block, mask_id),
                torch.ones_like(masked),
                [0] * len(group),
            )

    def _commit(self, group: list[int], ids: Tensor, visible: Tensor, cache: KVCache) -> Tensor:
        """Keep the KV of the last columns, and give the very last one's hidden state."""
        config, count, width = self.family, ids.shape[1], visible.shape[1]
        positions = (visible.cumsum(1) - 1).clamp(min=0)
        runs = positions // config.scheme.causal_block_size(config.default_options().block_length)
        # Padding sees itself, so that no row of the mask is empty.
        sees = (runs[:, None] <= runs[:, -count:, None]) & (
            visible[:, None] == visible[:, -count:, None]
        )
        self._record_pass(group, count, width, refresh=True)
        at = slice(width - count, width) if cache else None
        return self.model.forward(ids, positions[:, -count:], sees, cache, at)[:, -1]

    def _fill(
        self, group: list[int], block: Tensor, masked: Tensor, visible: Tensor, cache: KVCache
    ) -> None:
        config, length, width = self.family, block.shape[1], visible.shape[1]
        positions, threshold = (
            visible.cumsum(1)[:, -length:] - 1,
            config.default_options().threshold,
        )
        parts = torch.arange(length, device=block.device) // config.scheme.sub_block_length(
            config.default_options()
        )
        while masked.any():
            self._record_pass(group, length, width, refresh=False)
            hidden = self.model.forward(
                block, positions, visible, cache, slice(width - length, width)
            )
            confidence, best = self._propose(hidden.roll(config.logit_shift, 1))
            candidates = masked & (parts == parts[masked.int().argmax(1), None])
            confidence = confidence.masked_fill(~candidates, -1)
            sure = confidence > threshold if config.strict_threshold else confidence >= threshold
            fixed = sure.scatter(1, confidence.argmax(1, keepdim=True), True) & candidates
            block.copy_(best.where(fixed, block))
            masked &= ~fixed
