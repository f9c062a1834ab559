"""What a request's sampling parameters do to its logits, apart from temperature and noise.

The `propose` kernel takes two versions of the logits. It draws the token from the *processed
logits*, which have the bans, bias, penalties and filters applied, in vLLM's order. It computes the
token's confidence from the *confidence logits*, which only BlockServe's own options change.

vLLM's logits processors don't fit, because they assume one new token for each request and step.
"""

import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor
from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

from blockserve_kernels import codes
from vllm_blockserve.decoding.protocol import RequestSampling, SequenceInput, to_bitmask
from vllm_blockserve.worker.device_io import PendingUpload

# Beyond these, a penalized logit could leave the range of float32.
MIN_REPETITION_PENALTY = 1e-20
MAX_REPETITION_PENALTY = 1e20
NO_TOP_K_TOP_P = (0, 1.0)  # (top_k, top_p)


class RequestLogitsSettings:
    """The part of a request's logits processing that is the same in every pass, on the host."""

    def __init__(self, sampling: RequestSampling, mask_id: int, vocab_size: int) -> None:
        self.sampling = sampling
        self.mask_id = mask_id
        self.banned_token_ids = token_id_array(sampling.banned_token_ids)
        self.unmask_last_token_ids = token_id_array(sampling.unmask_last_token_ids)
        self.biased_token_ids = token_id_array(sampling.logit_bias)
        self.biases = None
        if sampling.logit_bias:
            self.biases = np.fromiter(sampling.logit_bias.values(), np.float32)
        self.allowed_bitmask = None
        if sampling.allowed_token_ids:
            self.allowed_bitmask = to_bitmask(sampling.allowed_token_ids, vocab_size)

        # Dream's own sampler computes the confidence after the temperature and the filters.
        filters = sampling.dream_top_k_top_p
        self.filter_before_confidence = filters is not None and (
            sampling.temperature > 0 or filters != NO_TOP_K_TOP_P
        )
        self._applies_to_every_pass = bool(
            sampling.banned_token_ids
            or sampling.unmask_last_token_ids
            or sampling.logit_bias
            or sampling.allowed_token_ids
            or sampling.has_penalties
            or sampling.has_filters
            or self.filter_before_confidence
        )

    @property
    def applies_to_any_pass(self) -> bool:
        sampling = self.sampling
        return (
            self._applies_to_every_pass or sampling.is_constrained or bool(sampling.stop_token_ids)
        )

    def applies_to(self, seq: SequenceInput) -> bool:
        return (
            self._applies_to_every_pass
            or seq.first_mask_bitmask is not None
            or self.num_masks_before_min_tokens(seq) > 0
        )

    def num_masks_before_min_tokens(self, seq: SequenceInput) -> int:
        """How many of the sequence's proposals come too early to be a stop token."""
        if not self.sampling.stop_token_ids:
            return 0
        num_positions = max(self.sampling.min_stop_position - seq.block_start, 0)
        return seq.block[:num_positions].count(self.mask_id)


class SequenceLogitsProcessor:
    """Processes the logits of one sequence in one pass. Its tensors are valid after the upload."""

    def __init__(
        self, settings: RequestLogitsSettings, seq: SequenceInput, upload: PendingUpload
    ) -> None:
        self._settings = settings
        self._sampling = sampling = settings.sampling
        self._confidence_metric = seq.confidence_metric
        self._allowed_bitmask = upload.add_optional(settings.allowed_bitmask)
        self._first_mask_bitmask = upload.add_optional(seq.first_mask_bitmask)
        self._banned_token_ids = upload.add_optional(settings.banned_token_ids)
        self._unmask_last_token_ids = upload.add_optional(settings.unmask_last_token_ids)
        self._biased_token_ids = upload.add_optional(settings.biased_token_ids)
        self._biases = upload.add_optional(settings.biases)

        self._num_masks_before_min_tokens = settings.num_masks_before_min_tokens(seq)
        self._stop_token_ids = None
        if self._num_masks_before_min_tokens:
            self._stop_token_ids = upload.add_optional(token_id_array(sampling.stop_token_ids))

        self._penalized_token_ids = None
        self._penalties = None
        if seq.output_token_ids is not None:
            token_ids, penalties = _additive_penalties(sampling, seq.output_token_ids)
            self._penalized_token_ids = upload.add(token_ids)
            self._penalties = upload.add(penalties)

    def process_logits(self, logits: Tensor, first_proposal: int) -> None:
        """Change in place the float32 logits of the sequence's proposals from this one on."""
        if self._allowed_bitmask is not None:
            apply_bitmask(logits, self._allowed_bitmask)
        if self._first_mask_bitmask is not None and first_proposal == 0:
            apply_bitmask(logits[:1], self._first_mask_bitmask)
        # The kernel bans the mask token too, but by then it would have taken a place in the top k.
        logits[:, self._settings.mask_id].fill_(-math.inf)
        if self._banned_token_ids is not None:
            logits.index_fill_(1, self._banned_token_ids, -math.inf)
        if self._biases is not None:
            logits[:, self._biased_token_ids] += self._biases
        if self._stop_token_ids is not None:
            self._ban_early_stops(logits, self._stop_token_ids, first_proposal)
        if self._penalties is not None:
            self._apply_penalties(logits, self._penalties)
        if self._sampling.has_filters:
            # The kernel applies the temperature, so the filters get a copy that has it applied.
            filtered = self._apply_filters(logits / self._sampling.temperature)
            logits.masked_fill_(filtered == -math.inf, -math.inf)

    def process_confidence_logits(self, logits: Tensor) -> None:
        """Change in place the float32 logits from which the confidences are computed."""
        for token_ids in (self._banned_token_ids, self._unmask_last_token_ids):
            if token_ids is not None:
                logits.index_fill_(1, token_ids, -math.inf)
        if self._settings.filter_before_confidence and self._sampling.dream_top_k_top_p:
            top_k, top_p = self._sampling.dream_top_k_top_p
            logits.div_(self._sampling.temperature or 1)
            _apply_dream_filters(logits, top_k, top_p)

    def process_confidences(self, token_ids: Tensor, confidences: Tensor) -> None:
        """Give the lowest confidence to the proposals that are to be unmasked last."""
        if self._unmask_last_token_ids is None:
            return
        # This is arithmetic and not a fill, so that a NaN stays one and fails the request.
        if self._confidence_metric == codes.ENTROPY:
            lowest = confidences - math.inf
        else:
            lowest = confidences * 0
        is_last = (token_ids[:, None] == self._unmask_last_token_ids).any(1)
        confidences.copy_(torch.where(is_last, lowest, confidences))

    def _ban_early_stops(self, logits: Tensor, stop_token_ids: Tensor, first_proposal: int) -> None:
        """Apply min_tokens. As in vLLM, a grammar that allows nothing but a stop may still end."""
        first_stop_logits = None
        if self._first_mask_bitmask is not None and first_proposal == 0:
            first_stop_logits = logits[:1].index_select(1, stop_token_ids)
        num_too_early = max(self._num_masks_before_min_tokens - first_proposal, 0)
        logits[:num_too_early].index_fill_(1, stop_token_ids, -math.inf)
        if first_stop_logits is not None:
            has_other_token = (logits[:1] > -math.inf).any()
            first_stop_logits.masked_fill_(has_other_token, -math.inf)
            logits[:1].index_copy_(1, stop_token_ids, first_stop_logits)

    def _apply_penalties(self, logits: Tensor, additive_penalties: Tensor) -> None:
        repetition = self._sampling.repetition_penalty
        repetition = min(max(repetition, MIN_REPETITION_PENALTY), MAX_REPETITION_PENALTY)
        seen = logits[:, self._penalized_token_ids]
        seen = torch.where(seen > 0, seen / repetition, seen * repetition)
        logits[:, self._penalized_token_ids] = seen - additive_penalties

    def _apply_filters(self, logits: Tensor) -> Tensor:
        sampling = self._sampling
        if sampling.min_p:
            cutoff = logits.amax(-1, keepdim=True) + math.log(sampling.min_p)
            logits.masked_fill_(logits < cutoff, -math.inf)
        if sampling.dream_top_k_top_p:
            _apply_dream_filters(logits, sampling.top_k, sampling.top_p)
            return logits
        _apply_top_k(logits, sampling.top_k)
        if sampling.top_p < 1:
            top_p = logits.new_full((len(logits),), sampling.top_p)
            return apply_top_k_top_p_pytorch(logits, None, top_p)
        return logits


def token_id_array(token_ids: Collection[int] | None) -> np.ndarray | None:
    """The ids in the dtype of PyTorch's indices, or None if there are none."""
    return np.fromiter(token_ids, np.int64) if token_ids else None


def apply_bitmask(logits: Tensor, bitmask: Tensor) -> None:
    """Ban, in place, each token whose bit is 0. There is one bitmask, or one for each position."""
    bit_indices = torch.arange(32, device=logits.device)
    is_allowed = (bitmask[..., None] >> bit_indices & 1).flatten(-2)
    logits.masked_fill_(is_allowed[..., : logits.shape[1]] == 0, -math.inf)


def _additive_penalties(
    sampling: RequestSampling, output_token_ids: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct tokens so far, and the frequency plus presence penalty of each."""
    all_token_ids = np.array([*sampling.prompt_token_ids, *output_token_ids], np.int64)
    token_ids, indices = np.unique(all_token_ids, return_inverse=True)
    # Unlike the repetition penalty, these two don't count the prompt.
    output_indices = indices[len(sampling.prompt_token_ids) :]
    counts = np.bincount(output_indices, minlength=len(token_ids))
    penalties = counts * sampling.frequency_penalty + (counts > 0) * sampling.presence_penalty
    return token_ids, penalties.astype(np.float32)


def _apply_top_k(logits: Tensor, top_k: int) -> None:
    if top_k:
        cutoff = logits.topk(top_k).values[:, -1:]
        logits.masked_fill_(logits < cutoff, -math.inf)


def _apply_dream_filters(logits: Tensor, top_k: int, top_p: float) -> None:
    """Filter in place as Dream's sampler does.

    Unlike in vLLM, top_p comes before top_k, and keeps each token whose likelier tokens sum to at
    most top_p.
    """
    if top_p < 1:
        sorted_logits, order = logits.sort(descending=True)
        is_dropped = (sorted_logits.softmax(-1).cumsum_(-1) > top_p).roll(1, -1)
        is_dropped[:, 0].fill_(False)
        logits.scatter_(1, order, sorted_logits.masked_fill_(is_dropped, -math.inf))
    _apply_top_k(logits, top_k)
