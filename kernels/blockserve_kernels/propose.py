"""Token and confidence in one sweep over a position's logits. `twins.propose` is the specification."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import codes

WORDS_PER_TILE = 4096

MARGIN, ENTROPY = tl.constexpr(codes.MARGIN), tl.constexpr(codes.ENTROPY)
MIX_FIRST, MIX_SECOND = tl.constexpr(codes.MIX_FIRST), tl.constexpr(codes.MIX_SECOND)
SERIES_BELOW, LARGEST_UNIFORM = (
    tl.constexpr(codes.SERIES_BELOW),
    tl.constexpr(codes.LARGEST_UNIFORM),
)
LOWEST = tl.constexpr(float("-inf"))


@triton.jit
def _mix(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 16)) * MIX_FIRST
    bits = (bits ^ (bits >> 13)) * MIX_SECOND
    return bits ^ (bits >> 16)


@triton.jit
def _gumbel(noise_key: tl.tensor, words: tl.tensor) -> tl.tensor:
    first, second = tl.load(noise_key).to(tl.uint32), tl.load(noise_key + 1).to(tl.uint32)
    bits = _mix(_mix(words.to(tl.uint32) ^ first) + second)
    uniform = tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 2.0**-31, LARGEST_UNIFORM)
    series = uniform * (1 + uniform * (0.5 + uniform / 3))
    return -tl.log(tl.where(uniform < SERIES_BELOW, series, -tl.log(1 - uniform)))


@triton.jit(do_not_specialize=["mask_id"])
def propose_kernel(
    logits: tl.tensor, logits_stride: tl.tensor, scores: tl.tensor, scores_stride: tl.tensor, mask_id: tl.tensor,
    temperatures: tl.tensor, noise_keys: tl.tensor, measures: tl.tensor, tokens: tl.tensor, confidences: tl.tensor,
    VOCAB_SIZE: tl.constexpr, TILE: tl.constexpr, HAS_SCORES: tl.constexpr,
) -> None:  # fmt: skip
    position = tl.program_id(0).to(tl.int64)
    logits += position * logits_stride
    scores += position * scores_stride
    temperature, measure = tl.load(temperatures + position), tl.load(measures + position)
    lanes = tl.arange(0, TILE)

    # An online softmax: `total` sums exp(logit - peak), and `weighted` those terms times their exponents.
    peak, total, weighted = (
        tl.full((), LOWEST, tl.float32),
        tl.zeros((), tl.float32),
        tl.zeros((), tl.float32),
    )
    best, second, top_score, token = peak, peak, peak, tl.zeros((), tl.int32)
    for first in range(0, VOCAB_SIZE, TILE):
        words = first + lanes
        tile = tl.load(logits + words, mask=words < VOCAB_SIZE, other=LOWEST).to(tl.float32)
        new_peak = tl.maximum(peak, tl.max(tile))
        origin = tl.where(new_peak == LOWEST, 0.0, new_peak)
        terms, decay = tl.exp(tile - origin), tl.exp(peak - origin)
        if measure == ENTROPY:
            weighted = decay * (weighted + tl.where(total > 0, peak - origin, 0.0) * total)
            weighted += tl.sum(terms * tl.where(terms > 0, tile - origin, 0.0))
        peak, total = new_peak, decay * total + tl.sum(terms)

        tile = tl.where(words == mask_id, LOWEST, tile)
        if measure == MARGIN:
            tile_best, best_lane = tl.max(tile, 0, return_indices=True)
            tile_second = tl.max(tl.where(lanes == best_lane, LOWEST, tile))
            second = tl.maximum(tl.minimum(best, tile_best), tl.maximum(second, tile_second))
            best = tl.maximum(best, tile_best)

        if HAS_SCORES:
            tile = tl.load(
                scores + words, mask=(words < VOCAB_SIZE) & (words != mask_id), other=LOWEST
            ).to(tl.float32)
        if temperature > 0:
            tile = tile / temperature + _gumbel(noise_keys + 2 * position, words)
        tile_score, lane = tl.max(tile, 0, return_indices=True)
        token = tl.where(tile_score > top_score, first + lane, token)
        top_score = tl.maximum(top_score, tile_score)

    confidence = tl.exp(tl.load(logits + token).to(tl.float32) - peak) / total
    confidence = tl.where(
        measure == MARGIN, (tl.exp(best - peak) - tl.exp(second - peak)) / total, confidence
    )
    confidence = tl.where(measure == ENTROPY, weighted / total - tl.log(total), confidence)
    tl.store(tokens + position, token)
    tl.store(confidences + position, tl.where(top_score > LOWEST, confidence, float("nan")))


def propose(
    logits: Tensor,
    scores: Tensor | None,
    mask_id: int,
    temperatures: Tensor,
    noise_keys: Tensor,
    measures: Tensor,
) -> tuple[Tensor, Tensor]:
    num_positions, vocab_size = logits.shape
    tokens = logits.new_empty(num_positions, dtype=torch.int32)
    confidences = logits.new_empty(num_positions, dtype=torch.float32)
    drawn_from = logits if scores is None else scores
    propose_kernel[(num_positions,)](
        logits, logits.stride(0), drawn_from, drawn_from.stride(0), mask_id,
        temperatures, noise_keys, measures, tokens, confidences,
        VOCAB_SIZE=vocab_size, TILE=min(WORDS_PER_TILE, triton.next_power_of_2(vocab_size)),
        HAS_SCORES=scores is not None, num_warps=8,
    )  # fmt: skip
    return tokens, confidences
