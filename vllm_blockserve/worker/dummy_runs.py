"""Made-up passes for start-up, while no request has any page."""

import random
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from vllm.distributed import get_tp_group

from blockserve_kernels import codes
from vllm_blockserve.decoding.attention import BIDIRECTIONAL
from vllm_blockserve.decoding.protocol import (
    MAX_DRAFTS_PER_BATCH,
    BatchInput,
    BatchOutput,
    RequestSampling,
    SequenceInput,
)
from vllm_blockserve.worker.runner import BlockRunner

NAME = "trial"
# Room counts as free while a pass takes at most this many times as long as one of a single block.
NEARLY_FREE = 1.15
TYPICAL_CONTEXT = 256
TIMED_PASSES, TIMED_SECONDS = 7, 0.5


def worst_of_ranks(value: float) -> float:
    """Under tensor parallelism every rank must take the same way."""
    shared = torch.tensor(value, dtype=torch.float64, device="cpu")
    if get_tp_group().world_size > 1:
        torch.distributed.all_reduce(
            shared, torch.distributed.ReduceOp.MAX, get_tp_group().cpu_group
        )
    return shared.item()


@dataclass
class DummyRuns:
    block_runner: BlockRunner
    page_size: int
    num_pages: int
    block_length: int

    def rows(
        self, count: int, context: int, length: int, refresh: bool = False, seed: int = 0
    ) -> BatchInput:
        """Up to `count` rows of a context and a half-masked block. They share pages only if the pool is short."""
        capacity, rng = self.block_runner.buffers.capacity, random.Random(seed)
        context = max(min(context, min(capacity.widest, capacity.tokens) - length), 0)
        width, first = context + length, 0 if refresh else context
        each, mask_id, work = (
            -(-width // self.page_size),
            self.block_runner.sampler.mask_id,
            BatchInput(),
        )
        for nth in range(min(count, capacity.rows // 2, capacity.tokens // (width - first))):
            pages = [
                1 + page % (self.num_pages - 1) for page in range(nth * each, (nth + 1) * each)
            ]
            query = [rng.randrange(self.block_runner.vocab_size) for _ in range(width - first)]
            query[-length::2] = [mask_id] * len(query[-length::2])
            block, rule = query[-length:], (codes.QUOTA, 2, codes.ENTROPY)
            work.sequences.append(
                SequenceInput(
                    NAME, query, first, width, BIDIRECTIONAL, pages, context, block, 0, 0, *rule
                )
            )
            work.pages_to_zero += pages
        return work

    def run(self, work: BatchInput, sampling: RequestSampling | None = None) -> BatchOutput:
        try:
            return self.block_runner(
                replace(work, new_requests={NAME: sampling}) if sampling else work
            )
        finally:
            self.block_runner.forget([NAME])

    def warm_up(self) -> None:
        """Triton compiles anew for a size of 1 and for a multiple of 16, so each comes up once."""
        for count in (1, 2, 16):
            self.run(self.rows(count, 3, self.block_length, refresh=True))
            self.run(self.rows(count, 3, 1))
        self.run(
            self.rows(1, 3, self.block_length),
            RequestSampling(temperature=1, top_k=2, top_p=0.5, num_logprobs=1),
        )

    def seconds(self, count: int) -> float:
        """The best time of a denoising pass of this many rows."""
        work, times = self.rows(count, TYPICAL_CONTEXT, self.block_length), list[float]()
        self.run(work)
        while len(times) < TIMED_PASSES and sum(times) < TIMED_SECONDS:
            began = time.perf_counter()
            self.run(replace(work, pages_to_zero=[]))
            times.append(worst_of_ranks(time.perf_counter() - began))
        return min(times)

    def draft_token_budget(self) -> int:
        """The most tokens that a pass can have and take hardly longer than one of a single block."""
        limit, free = NEARLY_FREE * self.seconds(1), 0
        for count in self._counts():
            if self.seconds(count) > limit:
                break
            free = count * self.block_length
        return free

    def _counts(self) -> Iterator[int]:
        capacity = self.block_runner.buffers.capacity
        most = min(MAX_DRAFTS_PER_BATCH, capacity.rows // 2, capacity.tokens // self.block_length)
        return (count for count in (2, 3, 4, 6, 8, 12, 16, 24, 32) if count <= most)
