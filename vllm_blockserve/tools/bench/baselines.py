"""The systems to beat, on dense left-padded batches in plain PyTorch. All are greedy.

vanilla: the models' own sampler. No cache, the whole suffix, one token a pass, fixed groups.
static:  Fast-dLLM. Dual cache, threshold decoding, the whole suffix, fixed groups that run to the limit.
paper:   BlockServe as published. Sorted queue, a box under a token budget, no suffix, eviction between blocks.
"""

from collections import deque
from collections.abc import Collection, Sequence

import torch

from vllm_blockserve.tools.bench.trace import PassSize, Prompt, Reply, Trace
from vllm_blockserve.tools.plain import Cache, PlainModel

BLOCK, THRESHOLD = 32, 0.9


class DenseRun:
    def __init__(self, model: PlainModel, prompts: Sequence[Prompt], stop_ids: Collection[int]) -> None:
        self.model, self.prompts, self.stop_ids = model, prompts, stop_ids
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
        mask_id, shift, start = model.config.mask_token_id, model.config.logit_shift, max(map(len, rows))
        padded = [[-1] * (start - len(row)) + row + [mask_id] * (BLOCK + suffix) for row in rows]
        ids = torch.tensor(padded, device=model.device)
        visible, at = ids >= 0, slice(start, start + BLOCK)
        positions = (visible.cumsum(1) - 1).clamp(min=0)
        block = ids.clamp_(min=0)[:, at]
        cache: Cache = {}
        while (masked := block == mask_id).any():
            self._record(group, ids.shape[1], refresh=not cache)
            if cache:
                hidden = model.hidden(block, positions[:, at], visible, cache, at).roll(shift, 1)
            else:
                hidden = model.hidden(ids, positions, visible, None if vanilla else cache, None)
                hidden = hidden[:, start - shift : start + BLOCK - shift]
                if shift and not vanilla:
                    masked[:, 1:] = False
            probabilities = model.logits(hidden).softmax(-1)
            probabilities[..., mask_id] = 0
            confidence, best = probabilities.max(-1)
            confidence = confidence.masked_fill(~masked, -1)
            fixed = torch.zeros_like(masked) if vanilla else confidence >= THRESHOLD
            block.copy_(best.where(fixed.scatter(1, confidence.argmax(1, keepdim=True), True) & masked, block))
        for index, tokens in zip(group, block.tolist()):
            self._extend(index, tokens)

    def _record(self, group: list[int], width: int, refresh: bool) -> None:
        tokens = len(group) * (width if refresh else BLOCK)
        size = PassSize(tokens, tokens, tokens * width, tokens * width, len(group) * width)
        self.trace.add_pass(size, {index: "W" if index in self.ended else "DR"[refresh] for index in group}, refresh)

    def _extend(self, index: int, block: list[int]) -> None:
        self.rows[index] += block
        if index in self.ended:
            return
        reply, limit = self.trace.replies[index], self.prompts[index].max_tokens
        reply.first_token = reply.first_token or self.trace.now()
        useful = next((place for place, token in enumerate(block) if token in self.stop_ids), BLOCK)
        reply.tokens = (reply.tokens + block[:useful])[:limit]
        if useful < BLOCK or len(reply.tokens) == limit:
            self.ended.add(index)
