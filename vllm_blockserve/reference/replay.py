"""Recompute a reply's logprobs from its tokens and the order in which they were unmasked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vllm_blockserve.reference.base import KVCache, ReferenceModel
from vllm_blockserve.reference.config import ReferenceConfig


@dataclass(frozen=True)
class DecodedReply:
    """A reply that ends with a whole block, and was decoded with no suffix."""

    prompt_token_ids: list[int]
    token_ids: list[int]
    decode_order: list[int]  # For each token, the denoising step that unmasked it.
    block_length: int


@dataclass(frozen=True)
class DenoisingStep:
    """What one forward pass saw, and what it unmasked."""

    input_ids: Tensor  # [position], to the end of the current block
    attention_mask: Tensor  # [query, key]
    block_start: int
    is_first_of_block: bool
    reply_indices: list[int]  # The tokens that it unmasked.
    logits_positions: list[int]  # Where their logits are read.


def denoising_steps(reply: DecodedReply, config: ReferenceConfig) -> Iterator[DenoisingStep]:
    """Rebuild the forward passes that unmasked the reply, in order."""
    prompt_len = len(reply.prompt_token_ids)
    first_block_start = config.first_block_start(prompt_len, reply.block_length)
    sequence = torch.tensor(reply.prompt_token_ids + [config.mask_token_id] * len(reply.token_ids))
    previous_block_start = None
    for step_number in sorted(set(reply.decode_order)):
        indices = [
            index for index, number in enumerate(reply.decode_order) if number == step_number
        ]
        positions = [prompt_len + index for index in indices]
        block_start = positions[0] - (positions[0] - first_block_start) % reply.block_length
        # An engine that wrongly unmasks past the block must fail the comparison, not crash it.
        end = max(block_start + reply.block_length, positions[-1] + 1)
        seq_len = min(end, len(sequence))
        yield DenoisingStep(
            input_ids=sequence[:seq_len].clone(),
            attention_mask=config.attention_mask(seq_len, block_start, reply.block_length),
            block_start=block_start,
            is_first_of_block=block_start != previous_block_start,
            reply_indices=indices,
            logits_positions=[
                config.logits_position(position, block_start) for position in positions
            ],
        )
        sequence[positions] = torch.tensor([reply.token_ids[index] for index in indices])
        previous_block_start = block_start


def make_step_logits_fn(
    model: ReferenceModel, dual_cache: bool
) -> Callable[[DenoisingStep], Tensor]:
    """Return a function that computes a step's logits. Call it on one reply's steps, in order.

    With `dual_cache`, only a block's first step computes the whole sequence, as in the engine.
    """
    kv_cache: KVCache = {}

    @torch.inference_mode()
    def compute(step: DenoisingStep) -> Tensor:
        seq_len = len(step.input_ids)
        start = 0
        write_at = None
        if dual_cache and not step.is_first_of_block:
            start = step.block_start
            write_at = slice(start, seq_len)
        hidden_states = model.forward(
            input_ids=step.input_ids[None, start:].to(model.device),
            positions=torch.arange(start, seq_len, device=model.device)[None],
            attention_mask=step.attention_mask[None, start:].to(model.device),
            kv_cache=kv_cache if dual_cache else None,
            write_at=write_at,
        )
        indices = [position - start for position in step.logits_positions]
        return model.compute_logits(hidden_states[0, indices]).cpu()

    return compute
