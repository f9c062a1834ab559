"""The baselines: published samplers, on the reference model in plain PyTorch.

All are greedy, and compute dense, left-padded batches. Tests hold each to the tokens of its
authors' code. A batch is a list of indices into the prompts.
"""

from collections import deque
from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor
from vllm.utils.math_utils import cdiv

from vllm_blockserve.bench.trace import (
    DENOISE,
    REFRESH,
    WASTED,
    PassSize,
    Prompt,
    RequestTrace,
    Trace,
)
from vllm_blockserve.models.family import ModelFamily
from vllm_blockserve.reference.base import KVCache, ReferenceModel

# Fast-dLLM's settings, which the paper uses too.
BLOCK_LENGTH = 32
THRESHOLD = 0.9

PADDING = -1  # Marks padding in a tensor of token ids, until the attention mask has been made.


class Baseline:
    """The state of one run of a baseline. The run's clock starts when this is created."""

    def __init__(
        self, model: ReferenceModel, prompts: Sequence[Prompt], stop_token_ids: Collection[int]
    ) -> None:
        self.model = model
        self.mask_id = model.config.mask_token_id
        self.logit_shift = model.config.logit_shift
        self.prompts = prompts
        self.stop_token_ids = stop_token_ids
        # Each request's prompt and finished blocks, including any that follow its stop token.
        self.sequences = [list(prompt.token_ids) for prompt in prompts]
        # The requests that have reached a stop token or their max_tokens.
        self.stopped: set[int] = set()
        self.trace = Trace(requests=[RequestTrace() for _ in prompts])

    def _static_batches(self, batch_size: int) -> Iterator[list[int]]:
        indices = list(range(len(self.prompts)))
        for start in range(0, len(indices), batch_size):
            yield indices[start : start + batch_size]

    def _propose(self, hidden_states: Tensor) -> tuple[Tensor, Tensor]:
        """The confidence and the token id of each position's most likely token."""
        probs = self.model.compute_logits(hidden_states).softmax(-1)
        probs[..., self.mask_id] = 0
        return probs.max(-1)

    def _record_pass(self, batch: list[int], query_len: int, seq_len: int, phase: str) -> None:
        num_tokens = len(batch) * query_len
        size = PassSize(
            num_tokens=num_tokens,
            num_proposals=num_tokens,  # The published samplers compute logits at every position.
            num_attention_pairs=num_tokens * seq_len,
            num_proposal_attention_pairs=num_tokens * seq_len,
            num_kv_tokens=len(batch) * seq_len,
        )
        phases = {index: WASTED if index in self.stopped else phase for index in batch}
        self.trace.add_pass(size, phases, has_refresh=phase == REFRESH)

    def _append_block(self, index: int, block: list[int]) -> None:
        """Add a finished block to a sequence. Only its tokens before the stop count as output."""
        self.sequences[index] += block
        if index in self.stopped:
            return
        for offset, token_id in enumerate(block):
            if token_id in self.stop_token_ids:
                block = block[:offset]
                self.stopped.add(index)
                break
        num_output_tokens = len(self.trace.requests[index].output_token_ids)
        num_remaining = self.prompts[index].max_tokens - num_output_tokens
        if len(block) >= num_remaining:
            self.stopped.add(index)
        self.trace.add_output(index, block[:num_remaining])


class BidirectionalBaseline(Baseline):
    """The systems `vanilla`, `static` (Fast-dLLM) and `paper`, for bidirectional models."""

    def run_vanilla(self, batch_size: int) -> Trace:
        """LLaDA's own sampler: static batches, the full suffix, no KV cache, one token a pass."""
        return self._run_static_batches(batch_size, vanilla=True)

    def run_fast_dllm(self, batch_size: int) -> Trace:
        """Fast-dLLM: static batches, the full suffix, the dual cache, and a threshold."""
        return self._run_static_batches(batch_size, vanilla=False)

    def run_paper(self, token_budget: int) -> Trace:
        """BlockServe as published (Algorithm 1): Fast-dLLM's decoding, with no suffix."""
        by_length = sorted(range(len(self.prompts)), key=lambda index: len(self.sequences[index]))
        pending = deque(by_length)
        batch: list[int] = []
        while pending or batch:
            # Admit requests while the bounding box is within the budget, and at least one.
            while pending:
                if batch and self._bounding_box([*batch, pending[0]]) > token_budget:
                    break
                batch.append(pending.popleft())
            self._decode_block(batch, suffix_len=0, vanilla=False)
            for index in self.stopped.intersection(batch):
                self.trace.finish(index)
                batch.remove(index)
        return self.trace

    def _run_static_batches(self, batch_size: int, vanilla: bool) -> Trace:
        """Every batch runs to its largest max_tokens, even after all its requests have stopped."""
        for batch in self._static_batches(batch_size):
            max_tokens = max(self.prompts[index].max_tokens for index in batch)
            for num_later_blocks in reversed(range(cdiv(max_tokens, BLOCK_LENGTH))):
                suffix_len = num_later_blocks * BLOCK_LENGTH
                self._decode_block(batch, suffix_len=suffix_len, vanilla=vanilla)
            for index in batch:
                self.trace.finish(index)
        return self.trace

    def _bounding_box(self, batch: list[int]) -> int:
        max_seq_len = max(len(self.sequences[index]) for index in batch)
        return len(batch) * (max_seq_len + BLOCK_LENGTH)

    @torch.inference_mode()
    def _decode_block(self, batch: list[int], suffix_len: int, vanilla: bool) -> None:
        """Denoise the next block of every sequence, with `suffix_len` more masks after it."""
        model = self.model
        shift = self.logit_shift
        masks = [self.mask_id] * (BLOCK_LENGTH + suffix_len)
        input_ids = _left_pad([self.sequences[index] + masks for index in batch], model.device)
        attention_mask = input_ids != PADDING
        input_ids.clamp_(min=0)
        positions = _positions(attention_mask)

        seq_len = input_ids.shape[1]
        block_end = seq_len - suffix_len
        block_start = block_end - BLOCK_LENGTH
        block_slice = slice(block_start, block_end)
        block = input_ids[:, block_slice]  # A view, so unmasking updates input_ids too.

        kv_cache: KVCache | None = None if vanilla else {}
        while (candidates := block == self.mask_id).any():
            if kv_cache:
                self._record_pass(batch, query_len=BLOCK_LENGTH, seq_len=seq_len, phase=DENOISE)
                hidden_states = model.forward(
                    block, positions[:, block_slice], attention_mask, kv_cache, block_slice
                )
                hidden_states = hidden_states.roll(shift, 1)
            else:
                self._record_pass(batch, query_len=seq_len, seq_len=seq_len, phase=REFRESH)
                hidden_states = model.forward(input_ids, positions, attention_mask, kv_cache, None)
                hidden_states = hidden_states[:, block_start - shift : block_end - shift]
                if shift and not vanilla:
                    # The first token's logits come from before the block, which later passes
                    # don't compute. So Fast-dLLM's refresh unmasks that token, and no other.
                    candidates[:, 1:] = False

            confidences, token_ids = self._propose(hidden_states)
            is_confident = torch.zeros_like(candidates) if vanilla else confidences >= THRESHOLD
            to_unmask = _select_to_unmask(candidates, confidences, is_confident)
            block.copy_(torch.where(to_unmask, token_ids, block))

        for index, block_token_ids in zip(batch, block.tolist()):
            self._append_block(index, block_token_ids)


class BlockCausalBaseline(Baseline):
    """The system `authors`: a block-causal family's own sampler, at its default options.

    It keeps the KV of finished blocks, with one extra forward pass to commit each. A static batch
    runs until all its requests have stopped.
    """

    def __init__(
        self,
        model: ReferenceModel,
        family: ModelFamily,
        prompts: Sequence[Prompt],
        stop_token_ids: Collection[int],
    ) -> None:
        super().__init__(model, prompts, stop_token_ids)
        self.scheme = family.scheme
        self.options = family.default_options()
        self.strict_threshold = family.strict_threshold

    def run(self, batch_size: int) -> Trace:
        for batch in self._static_batches(batch_size):
            self._generate(batch)
            for index in batch:
                self.trace.finish(index)
        return self.trace

    @torch.inference_mode()
    def _generate(self, batch: list[int]) -> None:
        block_length = self.options.block_length
        device = self.model.device

        # The first block may start within the prompt, and then holds the prompt's tail.
        prefixes = []
        first_blocks = []
        tail_lens = []
        for index in batch:
            prompt = self.sequences[index]
            block_start = self.scheme.first_block_start(len(prompt), block_length)
            tail = prompt[block_start:]
            prefixes.append(prompt[:block_start])
            first_blocks.append(tail + [self.mask_id] * (block_length - len(tail)))
            tail_lens.append(len(tail))

        uncommitted = _left_pad(prefixes, device)
        attention_mask = uncommitted != PADDING
        uncommitted.clamp_(min=0)
        block = torch.tensor(first_blocks, device=device)
        is_masked = (
            torch.arange(block_length, device=device) >= block.new_tensor(tail_lens)[:, None]
        )

        kv_cache: KVCache = {}
        while not self.stopped.issuperset(batch):
            last_hidden_states = self._commit(batch, uncommitted, attention_mask, kv_cache)
            if self.scheme.predicts_first_token:
                _, first_token_ids = self._propose(last_hidden_states)
                block[:, 0] = torch.where(is_masked[:, 0], first_token_ids, block[:, 0])
                is_masked[:, 0] = False
            attention_mask = torch.cat([attention_mask, torch.ones_like(is_masked)], 1)
            self._denoise(batch, block, is_masked, attention_mask, kv_cache)
            for index, token_ids, tail_len in zip(batch, block.tolist(), tail_lens):
                self._append_block(index, token_ids[tail_len:])

            uncommitted = block
            block = torch.full_like(block, self.mask_id)
            is_masked = torch.ones_like(is_masked)
            tail_lens = [0] * len(batch)

    def _commit(
        self, batch: list[int], input_ids: Tensor, attention_mask: Tensor, kv_cache: KVCache
    ) -> Tensor:
        """Write the KV of each sequence's last tokens. Return the very last one's hidden state."""
        query_len = input_ids.shape[1]
        seq_len = attention_mask.shape[1]
        queries = slice(seq_len - query_len, seq_len)
        positions = _positions(attention_mask)

        # The mask is [batch, query, key]. Padding attends to padding, so no query lacks a key.
        block_ids = positions // self.scheme.causal_block_size(self.options.block_length)
        is_not_later = block_ids[:, None, :] <= block_ids[:, queries, None]
        is_same_kind = attention_mask[:, None, :] == attention_mask[:, queries, None]
        causal_mask = is_not_later & is_same_kind

        self._record_pass(batch, query_len=query_len, seq_len=seq_len, phase=REFRESH)
        write_at = queries if kv_cache else None
        hidden_states = self.model.forward(
            input_ids, positions[:, queries], causal_mask, kv_cache, write_at
        )
        return hidden_states[:, -1]

    def _denoise(
        self,
        batch: list[int],
        block: Tensor,
        is_masked: Tensor,
        attention_mask: Tensor,
        kv_cache: KVCache,
    ) -> None:
        """Unmask the whole of `block` in place, one sub-block at a time from the left."""
        block_length = block.shape[1]
        seq_len = attention_mask.shape[1]
        block_slice = slice(seq_len - block_length, seq_len)
        positions = _positions(attention_mask)[:, block_slice]
        offsets = torch.arange(block_length, device=block.device)
        sub_block_ids = offsets // self.scheme.sub_block_length(self.options)

        while is_masked.any():
            self._record_pass(batch, query_len=block_length, seq_len=seq_len, phase=DENOISE)
            hidden_states = self.model.forward(
                block, positions, attention_mask, kv_cache, block_slice
            )
            confidences, token_ids = self._propose(hidden_states.roll(self.logit_shift, 1))

            first_mask = is_masked.int().argmax(1)
            candidates = is_masked & (sub_block_ids == sub_block_ids[first_mask, None])
            if self.strict_threshold:
                is_confident = confidences > self.options.threshold
            else:
                is_confident = confidences >= self.options.threshold
            to_unmask = _select_to_unmask(candidates, confidences, is_confident)
            block.copy_(torch.where(to_unmask, token_ids, block))
            is_masked &= ~to_unmask


def _left_pad(sequences: list[list[int]], device: torch.device) -> Tensor:
    # At least one column, since a prompt that is shorter than a block has an empty prefix.
    padded_len = max(1, *map(len, sequences))
    padded = [[PADDING] * (padded_len - len(sequence)) + sequence for sequence in sequences]
    return torch.tensor(padded, device=device)


def _positions(attention_mask: Tensor) -> Tensor:
    """Each token's position in its own sequence. Padding gets 0."""
    return (attention_mask.cumsum(1) - 1).clamp(min=0)


def _select_to_unmask(candidates: Tensor, confidences: Tensor, is_confident: Tensor) -> Tensor:
    """The candidates that are confident, and always each sequence's most confident candidate."""
    most_confident = confidences.masked_fill(~candidates, -1).argmax(1, keepdim=True)
    return is_confident.scatter(1, most_confident, True) & candidates
