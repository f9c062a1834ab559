"""Forward passes over made-up sequences, to warm up, check and time the runner.

They write to arbitrary KV pages, so they may only run while no request has any.
"""

import random
import time
from dataclasses import dataclass, replace

import torch
from vllm.distributed import get_tp_group
from vllm.utils.math_utils import cdiv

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

REQUEST_ID = "dummy"

# A timed pass has this many tokens before each block.
TYPICAL_CONTEXT = 256
# Timing stops at the first of these limits.
MAX_TIMED_PASSES = 7
MAX_TIMED_SECONDS = 0.5

# Drafts may make a pass this many times as slow as a pass over a single block.
MAX_DRAFT_SLOWDOWN = 1.15
DRAFT_BATCH_SIZES = (2, 3, 4, 6, 8, 12, 16, 24, 32)


def max_across_ranks(value: float) -> float:
    """Under tensor parallelism, all ranks must base a decision on the same value."""
    group = get_tp_group()
    shared = torch.tensor(value, dtype=torch.float64, device="cpu")
    if group.world_size > 1:
        torch.distributed.all_reduce(shared, torch.distributed.ReduceOp.MAX, group.cpu_group)
    return shared.item()


@dataclass
class DummyRuns:
    runner: BlockRunner
    page_size: int
    num_pages: int  # In the KV cache, with the null page.
    block_length: int  # The server's default.

    def make_batch(
        self,
        num_seqs: int,
        context_len: int,
        block_length: int,
        refresh: bool = False,
        seed: int = 0,
    ) -> BatchInput:
        """Random sequences that each end in a half-masked block, cut to what the buffers hold.

        A refresh computes the context too. Sequences share pages only if there are too few.
        """
        capacity = self.runner.buffers.capacity
        max_context_len = min(capacity.max_seq_len, capacity.num_tokens) - block_length
        context_len = max(min(context_len, max_context_len), 0)
        seq_len = context_len + block_length
        start_pos = 0 if refresh else context_len
        query_len = seq_len - start_pos
        num_pages_per_seq = cdiv(seq_len, self.page_size)

        rng = random.Random(seed)
        batch = BatchInput()
        for seq_index in range(min(num_seqs, self._max_num_seqs(query_len))):
            pages = range(seq_index * num_pages_per_seq, (seq_index + 1) * num_pages_per_seq)
            page_ids = [1 + page % (self.num_pages - 1) for page in pages]
            input_ids = [rng.randrange(self.runner.vocab_size) for _ in range(query_len)]
            input_ids[-block_length::2] = [self.runner.sampler.mask_id] * cdiv(block_length, 2)
            batch.pages_to_zero += page_ids
            batch.sequences.append(
                SequenceInput(
                    request_id=REQUEST_ID,
                    input_ids=input_ids,
                    start_pos=start_pos,
                    seq_len=seq_len,
                    attention=BIDIRECTIONAL,
                    page_ids=page_ids,
                    block_start=context_len,
                    block=input_ids[-block_length:],
                    logit_shift=0,
                    step=0,
                    unmasking_rule=codes.QUOTA,
                    threshold=2,
                    confidence_metric=codes.ENTROPY,
                )
            )
        return batch

    def run(self, batch: BatchInput, sampling: RequestSampling | None = None) -> BatchOutput:
        if sampling:
            batch = replace(batch, new_requests={REQUEST_ID: sampling})
        try:
            return self.runner.execute(batch)
        finally:
            self.runner.remove_requests([REQUEST_ID])

    def warm_up(self) -> None:
        """Make Triton compile every variant of each kernel that serving will use."""
        # Triton specializes on sizes that are 1, a multiple of 16, or neither.
        for num_seqs in (1, 2, 16):
            self.run(self.make_batch(num_seqs, 3, self.block_length, refresh=True))
            self.run(self.make_batch(num_seqs, context_len=3, block_length=1))
        with_filters = RequestSampling(temperature=1, top_k=2, top_p=0.5, num_logprobs=1)
        self.run(self.make_batch(1, 3, self.block_length), with_filters)

    def time_pass(self, num_seqs: int) -> float:
        """The best time of a denoising pass over this many sequences."""
        batch = self.make_batch(num_seqs, TYPICAL_CONTEXT, self.block_length)
        self.run(batch)
        batch.pages_to_zero = []
        times: list[float] = []
        while len(times) < MAX_TIMED_PASSES and sum(times) < MAX_TIMED_SECONDS:
            start = time.perf_counter()
            self.run(batch)
            times.append(max_across_ranks(time.perf_counter() - start))
        return min(times)

    def draft_token_budget(self) -> int:
        """The most tokens that a pass can have and take hardly longer than a single block."""
        max_seconds = MAX_DRAFT_SLOWDOWN * self.time_pass(1)
        max_num_seqs = min(MAX_DRAFTS_PER_BATCH, self._max_num_seqs(self.block_length))
        budget = 0
        for num_seqs in DRAFT_BATCH_SIZES:
            if num_seqs > max_num_seqs or self.time_pass(num_seqs) > max_seconds:
                break
            budget = num_seqs * self.block_length
        return budget

    def _max_num_seqs(self, query_len: int) -> int:
        capacity = self.runner.buffers.capacity
        return min(capacity.num_seqs // 2, capacity.num_tokens // query_len)
