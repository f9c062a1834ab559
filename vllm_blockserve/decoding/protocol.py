"""The messages between the scheduler and the worker.

The scheduler owns every request's state. For each forward pass it sends a `BatchInput`, and the
worker answers with a `BatchOutput`. A *proposal* is the token that a pass predicts for one mask,
with its confidence. The unmasking rule then picks the proposals that replace their masks.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from vllm_blockserve.decoding.attention import AttentionPattern
from vllm_blockserve.decoding.math_utils import cdiv

# Drafts are for a device that is nearly idle, so a batch has no use for more.
MAX_DRAFTS_PER_BATCH = 32

# What a sequence is to its request:
#   main:          the request itself. Every scheduled request has one.
#   unconditional: the preceding sequence with its prompt masked, for classifier-free guidance.
#   edit:          no input of its own. It gets proposals, from the preceding sequence's hidden
#                  states, for the positions that are already unmasked.
#   draft:         a state that the request's block may reach next.
SequenceRole = Literal["main", "unconditional", "edit", "draft"]


@dataclass(frozen=True, slots=True)
class RequestSampling:
    """A request's sampling settings, sent to the worker once. The defaults are greedy."""

    temperature: float = 0.0
    seed: int = 0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    prompt_token_ids: Sequence[int] = ()  # Only the repetition penalty needs them.
    logit_bias: dict[int, float] = field(default_factory=dict)
    allowed_token_ids: Sequence[int] = ()
    # For min_tokens: these can't be proposed before this position.
    stop_token_ids: Sequence[int] = ()
    min_stop_position: int = 0
    # For the option `end_tokens`. Banned tokens are left out of the confidence's softmax too.
    banned_token_ids: Sequence[int] = ()
    unmask_last_token_ids: Sequence[int] = ()
    dream_top_k_top_p: tuple[int, float] | None = None  # (top_k, top_p), under rule="dream"
    guidance: float = 0.0
    is_constrained: bool = False  # Whether its sequences bring a `first_mask_bitmask`.
    num_logprobs: int | None = None
    logprob_token_ids: Sequence[int] = ()
    lora_request: Any = None  # vLLM's LoRARequest. This package may not import vLLM.

    @property
    def has_penalties(self) -> bool:
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)

    @property
    def has_filters(self) -> bool:
        return self.temperature > 0 and bool(self.top_k or self.top_p < 1 or self.min_p)


class SequenceInput(NamedTuple):
    """One sequence of a batch: the tokens to compute, and the masks to propose tokens for."""

    request_id: str

    # What the model computes.
    input_ids: list[int]
    start_pos: int  # The position of input_ids[0].
    seq_len: int  # The inputs attend to the positions [0, seq_len).
    attention: AttentionPattern
    page_ids: list[int]

    # What the sampler does.
    block_start: int  # The position of block[0].
    block: list[int]  # The part of the current block whose masks get proposals.
    logit_shift: int  # Position p takes its logits from position p - logit_shift.
    step: int  # The block's denoising step, which seeds the sampling noise.
    unmasking_rule: int  # One of the rules in blockserve_kernels.codes.
    threshold: float  # The rule's confidence threshold, quota for this step, or factor.
    confidence_metric: int  # One of the metrics in blockserve_kernels.codes.

    lora_id: int = 0
    role: SequenceRole = "main"
    output_token_ids: list[int] | None = None  # For penalties: the tokens unmasked so far.
    first_mask_bitmask: np.ndarray | None = None  # The tokens that the first mask may take.
    target_token_ids: list[int] | None = None  # Report logprobs for these, not for the proposals.
    grammar_bitmasks: np.ndarray | None = None  # Applied to the first masks' logprobs, one each.

    def mask_indices(self, mask_id: int) -> list[int]:
        """The indices in `block` that get a proposal."""
        return [index for index, token_id in enumerate(self.block) if token_id == mask_id]


@dataclass(slots=True)
class BatchInput:
    sequences: list[SequenceInput] = field(default_factory=list)
    new_requests: dict[str, RequestSampling] = field(default_factory=dict)
    # The worker does these before the forward pass.
    pages_to_zero: list[int] = field(default_factory=list)
    pages_to_copy: list[tuple[int, int]] = field(default_factory=list)  # (source, destination)


class Logprobs(NamedTuple):
    """One sequence's logprobs. Column 0 is the proposed token, and the alternatives follow."""

    token_ids: np.ndarray  # [num_proposals, 1 + num_logprobs]
    values: np.ndarray  # [num_proposals, 1 + num_logprobs]
    ranks: np.ndarray  # [num_proposals]


@dataclass(slots=True)
class BatchOutput:
    blocks: list[list[int]]  # Each sequence's `block`, after unmasking.
    proposal_start_loc: list[int]  # [num_seqs + 1], like vLLM's query_start_loc
    proposed_token_ids: np.ndarray  # [num_proposals]
    confidences: np.ndarray  # [num_proposals]
    logprobs: dict[int, Logprobs] = field(default_factory=dict)  # By sequence index.
    errors: dict[str, str] = field(default_factory=dict)  # By request id: why it can't go on.
    lora_checksums: dict[int, int] = field(default_factory=dict)  # By adapter id.
    # A batch of this many tokens takes the device hardly longer than a single block does.
    draft_token_budget: int = 0

    def proposals(self, seq_index: int) -> tuple[list[int], list[float]]:
        """The proposed token ids and their confidences, for each mask of one sequence."""
        own = slice(self.proposal_start_loc[seq_index], self.proposal_start_loc[seq_index + 1])
        return self.proposed_token_ids[own].tolist(), self.confidences[own].tolist()


def to_bitmask(token_ids: Iterable[int], vocab_size: int) -> np.ndarray:
    """Pack token ids into int32 words, the format of vLLM's grammar bitmasks."""
    bits = np.zeros(cdiv(vocab_size, 32) * 32, bool)
    bits[np.fromiter(token_ids, np.int64)] = True
    return np.packbits(bits, bitorder="little").view(np.int32)
