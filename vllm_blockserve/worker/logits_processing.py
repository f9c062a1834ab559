"""From logits to the scores that a token is drawn from, in vLLM's order: bans, bias, penalties, filters."""

import math

import numpy as np
import torch
from torch import Tensor
from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

from blockserve_kernels import codes
from vllm_blockserve.decoding.protocol import RequestSampling, SequenceInput, to_bitmask

# Past these, a penalized logit could leave the range of float32.
SMALLEST_PENALTY, LARGEST_PENALTY = 1e-20, 1e20


class Scorer:
    """What one request does to its logits beyond the kernels' temperature and noise."""

    def __init__(self, sampling: RequestSampling, mask_id: int, vocab_size: int) -> None:
        self.sampling, self._mask_id = sampling, mask_id
        lists = {
            "biased": sampling.logit_bias,
            "never": sampling.banned_token_ids,
            "last": sampling.unmask_last_token_ids,
        }
        self._arrays = {name: np.fromiter(ids, np.int64) for name, ids in lists.items() if ids}
        if sampling.logit_bias:
            self._arrays["bias"] = np.fromiter(sampling.logit_bias.values(), np.float32)
        if sampling.allowed_token_ids:
            self._arrays["allowed"] = to_bitmask(sampling.allowed_token_ids, vocab_size)
        dream = sampling.confidence_filters
        self._tempers_confidence = dream is not None and (
            sampling.temperature > 0 or dream != (0, 1)
        )
        self._always = bool(
            self._arrays
            or sampling.has_penalties
            or sampling.has_filters
            or self._tempers_confidence
        )

    @property
    def may_apply(self) -> bool:
        return self._always or bool(self.sampling.stop_token_ids)

    def applies(self, row: SequenceInput) -> bool:
        return self._always or row.first_mask_bitmask is not None or self._early_places(row) > 0

    def arrays(self, row: SequenceInput) -> dict[str, np.ndarray]:
        """What `adjust` needs on the device for this row."""
        sampling, arrays = self.sampling, dict(self._arrays)
        if row.first_mask_bitmask is not None:
            arrays["allowed_first"] = row.first_mask_bitmask
        if self._early_places(row):
            arrays["stops"] = np.array(sampling.stop_token_ids, np.int64)
        if row.output_token_ids is not None:
            seen, which = np.unique(
                np.array([*sampling.prompt_token_ids, *row.output_token_ids], np.int64),
                return_inverse=True,
            )
            counts = np.bincount(which[len(sampling.prompt_token_ids) :], minlength=len(seen))
            penalty = counts * sampling.frequency_penalty + (counts > 0) * sampling.presence_penalty
            arrays |= {"seen": seen, "penalty": penalty.astype(np.float32)}
        return arrays

    def adjust(
        self, scores: Tensor, row: SequenceInput, skipped: int, tensors: dict[str, Tensor]
    ) -> None:
        """Change in place the float32 logits of the row's proposals, of which `skipped` came before these."""
        if "allowed" in tensors:
            keep_bits(scores, tensors["allowed"])
        if "allowed_first" in tensors and not skipped:
            keep_bits(scores[:1], tensors["allowed_first"])
        scores[:, self._mask_id].fill_(
            -math.inf
        )  # Before the filters, so that it takes no place among the top k.
        if "never" in tensors:
            scores.index_fill_(1, tensors["never"], -math.inf)
        if "stops" in tensors:
            scores[: max(self._early_places(row) - skipped, 0)].index_fill_(
                1, tensors["stops"], -math.inf
            )
        if "biased" in tensors:
            scores[:, tensors["biased"]] += tensors["bias"]
        if "seen" in tensors:
            seen = scores[:, tensors["seen"]]
            repetition = min(
                max(self.sampling.repetition_penalty, SMALLEST_PENALTY), LARGEST_PENALTY
            )
            scores[:, tensors["seen"]] = (
                torch.where(seen > 0, seen / repetition, seen * repetition) - tensors["penalty"]
            )
        if self.sampling.has_filters:
            scores.masked_fill_(
                self._filtered(scores / self.sampling.temperature) == -math.inf, -math.inf
            )

    def adjust_for_confidence(self, logits: Tensor, tensors: dict[str, Tensor]) -> None:
        for name in tensors.keys() & {"never", "last"}:
            logits.index_fill_(1, tensors[name], -math.inf)
        if self._tempers_confidence and self.sampling.confidence_filters:
            _dream_filters(
                logits.div_(self.sampling.temperature or 1), *self.sampling.confidence_filters
            )

    def rank_end_tokens_last(
        self, tokens: Tensor, confidences: Tensor, row: SequenceInput, tensors: dict[str, Tensor]
    ) -> None:
        if "last" in tensors:  # By arithmetic, so that a NaN stays one.
            lowest = (
                confidences - math.inf
                if row.confidence_metric == codes.ENTROPY
                else confidences * 0
            )
            confidences.copy_(
                lowest.where((tokens[:, None] == tensors["last"]).any(1), confidences)
            )

    def _filtered(self, tempered: Tensor) -> Tensor:
        sampling = self.sampling
        if sampling.min_p:
            tempered.masked_fill_(
                tempered < tempered.amax(-1, keepdim=True) + math.log(sampling.min_p), -math.inf
            )
        if sampling.confidence_filters:
            return _dream_filters(tempered, sampling.top_k, sampling.top_p)
        _keep_top_k(tempered, sampling.top_k)
        if sampling.top_p < 1:
            return apply_top_k_top_p_pytorch(
                tempered, None, tempered.new_full((len(tempered),), sampling.top_p)
            )
        return tempered

    def _early_places(self, row: SequenceInput) -> int:
        """How many of the row's proposals are too early to stop."""
        early = (
            self.sampling.min_stop_position - row.block_start if self.sampling.stop_token_ids else 0
        )
        return row.block[: max(early, 0)].count(self._mask_id)


def keep_bits(scores: Tensor, bits: Tensor) -> None:
    kept = (bits[..., None] >> torch.arange(32, device=scores.device) & 1).flatten(-2)[
        ..., : scores.shape[1]
    ]
    scores.masked_fill_(kept == 0, -math.inf)


def _keep_top_k(logits: Tensor, top_k: int) -> None:
    if top_k:
        logits.masked_fill_(logits < logits.topk(top_k).values[:, -1:], -math.inf)


def _dream_filters(logits: Tensor, top_k: int, top_p: float) -> Tensor:
    """In place. Unlike in vLLM, top_p comes first, and keeps each token whose likelier ones sum to at most that."""
    if top_p < 1:
        ranked, order = logits.sort(descending=True)
        dropped = (ranked.softmax(-1).cumsum_(-1) > top_p).roll(1, -1)
        dropped[:, 0].fill_(False)
        logits.scatter_(1, order, ranked.masked_fill_(dropped, -math.inf))
    _keep_top_k(logits, top_k)
    return logits
