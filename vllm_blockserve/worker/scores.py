"""From logits to the scores that a token is drawn from, in vLLM's order: bans, bias, penalties, filters."""

import bisect
import math

import numpy as np
import torch
from torch import Tensor
from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

from vllm_blockserve.decoding.rows import Row

# Past these, a penalized logit could leave the range of float32.
SMALLEST_PENALTY, LARGEST_PENALTY = 1e-20, 1e20


def needs_scores(row: Row) -> bool:
    sampling = row.sampling
    return bool(
        sampling.logit_bias or sampling.allowed_token_ids or row.history or sampling.filters or _early_places(row)
    )


def _early_places(row: Row) -> int:
    """How many of the row's proposals are too early to stop."""
    return bisect.bisect_left(row.places, row.sampling.stops_banned_before - row.start)


def score_arrays(row: Row) -> dict[str, np.ndarray]:
    """What `adjust` needs on the device for this row."""
    sampling, arrays = row.sampling, {}
    if sampling.allowed_token_ids:
        arrays["allowed"] = np.array(sampling.allowed_token_ids, np.int64)
    if _early_places(row):
        arrays["stops"] = np.array(sampling.stop_token_ids, np.int64)
    if sampling.logit_bias:
        arrays["biased"] = np.array(list(sampling.logit_bias), np.int64)
        arrays["bias"] = np.array(list(sampling.logit_bias.values()), np.float32)
    if row.history:
        prompt, fixed = row.history
        seen, which = np.unique(np.array(prompt + fixed, np.int64), return_inverse=True)
        counts = np.bincount(which[len(prompt) :], minlength=len(seen))
        arrays["seen"] = seen
        penalty = counts * sampling.frequency_penalty + (counts > 0) * sampling.presence_penalty
        arrays["penalty"] = penalty.astype(np.float32)
    return arrays


def adjust(scores: Tensor, row: Row, skipped: int, tensors: dict[str, Tensor], mask_id: int) -> None:
    """Change in place the float32 logits of the row's proposals, of which `skipped` came before these."""
    sampling = row.sampling
    if "allowed" in tensors:
        kept = scores[:, tensors["allowed"]]
        scores.fill_(-math.inf)
        scores[:, tensors["allowed"]] = kept
    scores[:, mask_id] = -math.inf  # Before the filters, so that it takes no place among the top k.
    if "stops" in tensors:
        scores[: max(_early_places(row) - skipped, 0)].index_fill_(1, tensors["stops"], -math.inf)
    if "biased" in tensors:
        scores[:, tensors["biased"]] += tensors["bias"]
    if "seen" in tensors:
        seen = scores[:, tensors["seen"]]
        repetition = min(max(sampling.repetition_penalty, SMALLEST_PENALTY), LARGEST_PENALTY)
        scores[:, tensors["seen"]] = torch.where(seen > 0, seen / repetition, seen * repetition) - tensors["penalty"]
    if sampling.filters:
        tempered = scores / sampling.temperature
        if sampling.min_p:
            tempered.masked_fill_(tempered < tempered.amax(-1, keepdim=True) + math.log(sampling.min_p), -math.inf)
        if sampling.top_k:
            tempered.masked_fill_(tempered < tempered.topk(sampling.top_k).values[:, -1:], -math.inf)
        if sampling.top_p < 1:
            tempered = apply_top_k_top_p_pytorch(tempered, None, tempered.new_full((len(tempered),), sampling.top_p))
        scores.masked_fill_(tempered == -math.inf, -math.inf)
