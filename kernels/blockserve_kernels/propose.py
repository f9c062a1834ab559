"""A token and a confidence for each mask. `reference.propose` is the specification.

The kernel sweeps over a mask's logits once, and never stores their softmax.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from blockserve_kernels import codes

MAX_LOGITS_PER_TILE = 4096

# A kernel can read a global only if it is a constexpr.
MARGIN = tl.constexpr(codes.MARGIN)
ENTROPY = tl.constexpr(codes.ENTROPY)
MURMUR_MULTIPLIER_1 = tl.constexpr(codes.MURMUR_MULTIPLIER_1)
MURMUR_MULTIPLIER_2 = tl.constexpr(codes.MURMUR_MULTIPLIER_2)
MAX_UNIFORM = tl.constexpr(codes.MAX_UNIFORM)
NEG_INF = tl.constexpr(float("-inf"))
# Below this, 1 - u has lost too many digits for -log(1 - u), and its Taylor series is accurate.
TAYLOR_CUTOFF = tl.constexpr(2.0**-8)


def propose(
    logits: Tensor,  # [num_proposals, vocab_size]
    processed_logits: Tensor | None,  # [num_proposals, vocab_size], after penalties and filters
    mask_id: int,
    temperatures: Tensor,  # [num_proposals], 0 for greedy
    noise_keys: Tensor,  # [num_proposals, 2], int32
    confidence_metrics: Tensor,  # [num_proposals], from `codes`
) -> tuple[Tensor, Tensor]:
    """Return each proposal's token id and confidence, both [num_proposals].

    The token is drawn from `processed_logits`. Its confidence is from `logits`, at temperature 1.
    """
    num_proposals, vocab_size = logits.shape
    token_ids = logits.new_empty(num_proposals, dtype=torch.int32)
    confidences = logits.new_empty(num_proposals, dtype=torch.float32)
    has_processed_logits = processed_logits is not None
    if processed_logits is None:
        processed_logits = logits  # The kernel needs a pointer, but does not read through it.
    propose_kernel[(num_proposals,)](
        logits,
        logits.stride(0),
        processed_logits,
        processed_logits.stride(0),
        mask_id,
        temperatures,
        noise_keys,
        confidence_metrics,
        token_ids,
        confidences,
        VOCAB_SIZE=vocab_size,
        TILE_SIZE=min(MAX_LOGITS_PER_TILE, triton.next_power_of_2(vocab_size)),
        HAS_PROCESSED_LOGITS=has_processed_logits,
        num_warps=8,
    )
    return token_ids, confidences


@triton.jit(do_not_specialize=["mask_id"])
def propose_kernel(
    logits_ptr: tl.tensor,
    logits_stride: tl.tensor,
    processed_logits_ptr: tl.tensor,
    processed_logits_stride: tl.tensor,
    mask_id: tl.tensor,
    temperatures_ptr: tl.tensor,
    noise_keys_ptr: tl.tensor,
    confidence_metrics_ptr: tl.tensor,
    token_ids_ptr: tl.tensor,  # Output.
    confidences_ptr: tl.tensor,  # Output.
    VOCAB_SIZE: tl.constexpr,
    TILE_SIZE: tl.constexpr,
    HAS_PROCESSED_LOGITS: tl.constexpr,
) -> None:
    """Each program makes one proposal."""
    proposal_index = tl.program_id(0).to(tl.int64)
    logits_ptr += proposal_index * logits_stride
    processed_logits_ptr += proposal_index * processed_logits_stride
    temperature = tl.load(temperatures_ptr + proposal_index)
    metric = tl.load(confidence_metrics_ptr + proposal_index)
    offsets = tl.arange(0, TILE_SIZE)

    # An online softmax. With x = logit - max_logit, the sums are of exp(x) and of x * exp(x).
    max_logit = tl.full((), NEG_INF, tl.float32)
    sum_exp = tl.zeros((), tl.float32)
    sum_x_exp = tl.zeros((), tl.float32)
    # The two highest logits of tokens other than the mask, for the margin.
    top1 = tl.full((), NEG_INF, tl.float32)
    top2 = tl.full((), NEG_INF, tl.float32)
    # The token with the highest score so far. A score is a processed logit, plus noise if sampling.
    best_score = tl.full((), NEG_INF, tl.float32)
    best_token_id = tl.zeros((), tl.int32)

    for tile_start in range(0, VOCAB_SIZE, TILE_SIZE):
        token_ids = tile_start + offsets
        logits = tl.load(logits_ptr + token_ids, mask=token_ids < VOCAB_SIZE, other=NEG_INF)
        logits = logits.to(tl.float32)

        # The softmax includes the mask token. Each `where` keeps a logit of -inf from giving NaN.
        new_max_logit = tl.maximum(max_logit, tl.max(logits))
        shift = tl.where(new_max_logit == NEG_INF, 0.0, new_max_logit)
        exps = tl.exp(logits - shift)
        rescale = tl.exp(max_logit - shift)
        if metric == ENTROPY:
            change_in_x = tl.where(sum_exp > 0, max_logit - shift, 0.0)
            sum_x_exp = rescale * (sum_x_exp + change_in_x * sum_exp)
            sum_x_exp += tl.sum(exps * tl.where(exps > 0, logits - shift, 0.0))
        sum_exp = rescale * sum_exp + tl.sum(exps)
        max_logit = new_max_logit

        # The margin and the choice of a token leave the mask token out.
        logits = tl.where(token_ids == mask_id, NEG_INF, logits)
        if metric == MARGIN:
            tile_top1, top1_offset = tl.max(logits, 0, return_indices=True)
            tile_top2 = tl.max(tl.where(offsets == top1_offset, NEG_INF, logits))
            top2 = tl.maximum(tl.minimum(top1, tile_top1), tl.maximum(top2, tile_top2))
            top1 = tl.maximum(top1, tile_top1)

        scores = logits
        if HAS_PROCESSED_LOGITS:
            scores = tl.load(
                processed_logits_ptr + token_ids,
                mask=(token_ids < VOCAB_SIZE) & (token_ids != mask_id),
                other=NEG_INF,
            ).to(tl.float32)
        if temperature > 0:
            # The Gumbel-max trick: the argmax is a draw from softmax(scores / temperature).
            scores = scores / temperature + _gumbel(noise_keys_ptr + 2 * proposal_index, token_ids)
        tile_best_score, best_offset = tl.max(scores, 0, return_indices=True)
        best_token_id = tl.where(
            tile_best_score > best_score, tile_start + best_offset, best_token_id
        )
        best_score = tl.maximum(best_score, tile_best_score)

    best_logit = tl.load(logits_ptr + best_token_id).to(tl.float32)
    probability = tl.exp(best_logit - max_logit) / sum_exp
    margin = (tl.exp(top1 - max_logit) - tl.exp(top2 - max_logit)) / sum_exp
    confidence = tl.where(metric == MARGIN, margin, probability)
    negative_entropy = sum_x_exp / sum_exp - tl.log(sum_exp)
    confidence = tl.where(metric == ENTROPY, negative_entropy, confidence)
    tl.store(token_ids_ptr + proposal_index, best_token_id)
    has_token = best_score > NEG_INF
    tl.store(confidences_ptr + proposal_index, tl.where(has_token, confidence, float("nan")))


@triton.jit
def _gumbel(noise_key_ptr: tl.tensor, token_ids: tl.tensor) -> tl.tensor:
    """Gumbel noise for each token id, as in `reference.gumbel`."""
    key0 = tl.load(noise_key_ptr).to(tl.uint32)
    key1 = tl.load(noise_key_ptr + 1).to(tl.uint32)
    bits = _murmur_mix(_murmur_mix(token_ids.to(tl.uint32) ^ key0) + key1)
    uniform = tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 2.0**-31, MAX_UNIFORM)
    taylor_series = uniform * (1 + uniform * (0.5 + uniform / 3))
    exponential = tl.where(uniform < TAYLOR_CUTOFF, taylor_series, -tl.log(1 - uniform))
    return -tl.log(exponential)


@triton.jit
def _murmur_mix(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 16)) * MURMUR_MULTIPLIER_1
    bits = (bits ^ (bits >> 13)) * MURMUR_MULTIPLIER_2
    return bits ^ (bits >> 16)
