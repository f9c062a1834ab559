"""How many of its proposals a pass fixes. The kernels apply the rule; this says with which limit."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blockserve_kernels import codes
from vllm_blockserve.decoding.options import RequestOptions

MEASURES = {"probability": codes.PROBABILITY, "margin": codes.MARGIN, "entropy": codes.ENTROPY}
DREAM_LAST_TIME = np.float32(0.001)


class Rule(NamedTuple):
    """For one block."""

    code: int
    measure: int
    limits: Sequence[float]  # by step; the last one holds from then on

    def limit(self, step: int) -> float:
        return self.limits[step] if step < len(self.limits) else self.limits[-1]


def rule_for(options: RequestOptions, masks: int, first_alone: bool, strict: bool) -> Rule:
    """`first_alone` says that the block's first pass has one proposal."""
    measure = MEASURES[options.confidence]
    if options.rule == "threshold":
        next_above = float(np.nextafter(np.float32(options.threshold), np.float32(2)))
        return Rule(codes.THRESHOLD, measure, (next_above if strict else options.threshold,))
    if options.rule == "factor":
        return Rule(codes.FACTOR, measure, (options.factor,))
    steps = options.steps or options.block_length
    if options.rule == "dream":
        return Rule(codes.QUOTA, measure, dream_shares(masks, steps))
    return Rule(codes.QUOTA, measure, even_shares(masks, steps, first_alone))


@functools.lru_cache(maxsize=256)
def even_shares(masks: int, steps: int, first_alone: bool) -> tuple[int, ...]:
    if first_alone:
        return (1, *even_shares(masks - 1, max(steps - 1, 1), False))
    base, extra = divmod(masks, steps)
    return tuple(base + (step < extra) for step in range(max(min(steps, masks), 1)))


@functools.lru_cache(maxsize=256)
def dream_shares(masks: int, steps: int) -> tuple[int, ...]:
    """What each step of Dream's schedule fixes, without the steps that fix nothing."""
    # torch.linspace in float32: each half is counted from its own end, and rounded once.
    stride, indices = (
        float((DREAM_LAST_TIME - np.float32(1)) / np.float32(steps)),
        np.arange(steps + 1),
    )
    from_start, from_end = 1 + stride * indices, float(DREAM_LAST_TIME) - stride * (steps - indices)
    times = np.where(indices < (steps + 1) // 2, from_start, from_end).astype(np.float32)
    shares = []
    for part in 1 - times[1:-1] / times[:-2]:
        if share := int(np.float32(masks) * part):
            shares.append(share)
            masks -= share
    return (*shares, masks)
