"""The masked transfer: one program for each block. `twins.transfer` is its specification."""

import triton
import triton.language as tl
from torch import Tensor

from . import codes

PROPOSALS_PER_TILE = 32

THRESHOLD, FACTOR, FAILED = (
    tl.constexpr(codes.THRESHOLD),
    tl.constexpr(codes.FACTOR),
    tl.constexpr(codes.FAILED),
)


@triton.jit
def _rank(
    confidences: tl.tensor, own: tl.tensor, indices: tl.tensor, size: tl.tensor, TILE: tl.constexpr
) -> tl.tensor:
    """How many of the row's proposals come before each of these. Counting needs no sort, and keeps ties in order."""
    ranks = tl.zeros((TILE,), tl.int32)
    for first in range(0, size, TILE):
        others = first + tl.arange(0, TILE)[None, :]
        theirs = tl.load(confidences + others, mask=others < size, other=float("-inf"))
        ahead = (theirs > own[:, None]) | ((theirs == own[:, None]) & (others < indices[:, None]))
        ranks += tl.sum(ahead.to(tl.int32), 1)
    return ranks


@triton.jit
def transfer_kernel(
    blocks: tl.tensor, starts: tl.tensor, places: tl.tensor, tokens: tl.tensor, confidences: tl.tensor,
    rules: tl.tensor, limits: tl.tensor, TILE: tl.constexpr,
) -> None:  # fmt: skip
    row = tl.program_id(0)
    start = tl.load(starts + row)
    size = tl.load(starts + row + 1) - start
    rule, limit = tl.load(rules + row), tl.load(limits + row)
    confidences += start

    by_threshold, by_factor, num_nans = tl.zeros((), tl.int32), size, tl.zeros((), tl.int32)
    for first in range(0, size, TILE):
        indices = first + tl.arange(0, TILE)
        present = indices < size
        own = tl.load(confidences + indices, mask=present, other=float("-inf"))
        num_nans += tl.sum((own != own).to(tl.int32))
        by_threshold += tl.sum((own >= limit).to(tl.int32))
        if rule == FACTOR:
            ranks = _rank(confidences, own, indices, size, TILE)
            too_low = (
                present & (ranks > 0) & (own < 1 - tl.div_rn(limit, (ranks + 2).to(tl.float32)))
            )
            by_factor = tl.minimum(by_factor, tl.min(tl.where(too_low, ranks, size)))
    by_factor += (by_factor == size - 1).to(tl.int32)
    count = tl.where(
        rule == THRESHOLD, by_threshold, tl.where(rule == FACTOR, by_factor, limit.to(tl.int32))
    )
    count = tl.where(num_nans > 0, size, tl.maximum(count, 1))

    for first in range(0, size, TILE):
        indices = first + tl.arange(0, TILE)
        present = indices < size
        own = tl.load(confidences + indices, mask=present, other=float("-inf"))
        fixed = present & (_rank(confidences, own, indices, size, TILE) < count)
        token = tl.where(num_nans > 0, FAILED, tl.load(tokens + start + indices, mask=fixed))
        tl.store(blocks + tl.load(places + start + indices, mask=fixed), token, mask=fixed)


def transfer(
    blocks: Tensor,
    starts: Tensor,
    places: Tensor,
    tokens: Tensor,
    confidences: Tensor,
    rules: Tensor,
    limits: Tensor,
) -> Tensor:
    new_blocks = blocks.clone()
    transfer_kernel[(len(rules),)](
        new_blocks, starts, places, tokens, confidences, rules, limits, TILE=PROPOSALS_PER_TILE
    )
    return new_blocks
