"""Which of a pass's proposals replace their masks.

The `transfer` kernel applies the rule on the device. This module gives it the rule's parameters.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blockserve_kernels import codes
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput

CONFIDENCE_METRICS = {
    "probability": codes.PROBABILITY,
    "margin": codes.MARGIN,
    "entropy": codes.ENTROPY,
}
# Dream's sampler runs its time from 1 down to this, its `eps`.
DREAM_FINAL_TIME = np.float32(0.001)


class UnmaskingRule(NamedTuple):
    """The rule for one block. Under each, a step unmasks at least its most confident proposal."""

    code: int
    confidence_metric: int
    thresholds: Sequence[float]  # By step. The last one holds from then on.

    def threshold(self, step: int) -> float:
        """The confidence threshold, the quota or the factor, according to the rule."""
        return self.thresholds[step] if step < len(self.thresholds) else self.thresholds[-1]


def make_unmasking_rule(
    options: RequestOptions, num_masks: int, first_token_only: bool, strict_threshold: bool
) -> UnmaskingRule:
    """`first_token_only` says that the block's first step has a single proposal."""
    metric = CONFIDENCE_METRICS[options.confidence]
    if options.rule == "threshold":
        threshold = options.threshold
        if strict_threshold:  # The kernel tests >=, and > x is >= the next float32 after x.
            threshold = float(np.nextafter(np.float32(threshold), np.float32(np.inf)))
        return UnmaskingRule(codes.THRESHOLD, metric, (threshold,))
    if options.rule == "factor":
        return UnmaskingRule(codes.FACTOR, metric, (options.factor,))

    num_steps = options.steps or options.block_length
    if options.rule == "dream":
        quotas = dream_quotas(num_masks, num_steps)
    elif first_token_only:
        quotas = (1, *even_quotas(num_masks - 1, max(num_steps - 1, 1)))
    else:
        quotas = even_quotas(num_masks, num_steps)
    return UnmaskingRule(codes.QUOTA, metric, quotas)


@functools.lru_cache(maxsize=256)
def even_quotas(num_masks: int, num_steps: int) -> tuple[int, ...]:
    """LLaDA's schedule: equal quotas, with the remainder in the first steps."""
    quota, remainder = divmod(num_masks, num_steps)
    num_steps_needed = max(min(num_steps, num_masks), 1)
    return tuple(quota + 1 if step < remainder else quota for step in range(num_steps_needed))


@functools.lru_cache(maxsize=256)
def dream_quotas(num_masks: int, num_steps: int) -> tuple[int, ...]:
    """Dream's schedule, without the steps that would unmask nothing."""
    times = _float32_linspace(np.float32(1), DREAM_FINAL_TIME, num_steps)
    quotas = []
    for fraction in 1 - times[1:-1] / times[:-2]:
        quota = int(np.float32(num_masks) * fraction)
        if quota:
            quotas.append(quota)
            num_masks -= quota
    return (*quotas, num_masks)


def _float32_linspace(start: np.float32, end: np.float32, num_intervals: int) -> np.ndarray:
    """`torch.linspace` to the last bit, which matters because the quotas are rounded down.

    It counts each half from its own end, and rounds once.
    """
    stride = float((end - start) / np.float32(num_intervals))
    indices = np.arange(num_intervals + 1)
    from_start = float(start) + stride * indices
    from_end = float(end) - stride * (num_intervals - indices)
    return np.where(indices < (num_intervals + 1) // 2, from_start, from_end).astype(np.float32)


class UnmaskingOrder:
    """What a block does with the rule's choice. By default it takes all of it, in any order.

    Editing and structured outputs subclass this.
    """

    supports_drafts = True
    # False while a later pass may still replace the block's tokens.
    tokens_are_final = True

    def __init__(self, mask_id: int) -> None:
        self.mask_id = mask_id

    def expand_input(self, main: SequenceInput) -> list[SequenceInput]:
        """The sequences to send to the worker in place of `main`."""
        return [main]

    def accept_proposals(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int] | None:
        """The new tokens of `inputs[0].block`, or None to run the same pass again."""
        return output.blocks[seq_index]
