"""Replay each kind of graph on inputs that it was not captured with, and compare it with the eager pass."""

from dataclasses import replace

import numpy as np
import torch

from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling
from vllm_blockserve.worker.dummy_runs import DummyRuns
from vllm_blockserve.worker.gpu.cuda_graphs import LONGEST_SEGMENT

# In logprob. Rounding moves these a little, and a stale input gives the logits of some other token.
TOLERANCE = {torch.float32: 0.01, torch.float16: 0.1, torch.bfloat16: 0.4}
# Rounding can also send a token to another expert, so a few may differ by more.
SHARE_WITHIN = 0.8
ROWS = 3


def mismatch(trials: DummyRuns, dtype: torch.dtype, largest_graph: int) -> str | None:
    """How the passes with the graphs that are now set differ from those without any."""
    found = _results(trials, largest_graph)
    with trials.block_runner.without_graphs():
        wanted = _results(trials, largest_graph)
    for kind, values in wanted.items():
        if (
            close := np.isclose(found[kind], values, 0, TOLERANCE[dtype], equal_nan=True).mean()
        ) < SHARE_WITHIN:
            return f"{kind}: only {close:.0%} of its values are those of the eager pass"
    return None


def _results(trials: DummyRuns, largest_graph: int) -> dict[str, np.ndarray]:
    """The second and third passes rest on the KV of the first, so a wrong write shows too."""
    length = max(
        min(trials.block_length, largest_graph) - 1, 1
    )  # One short, so that a graph has to pad.
    context, vocab_size = LONGEST_SEGMENT + 5, trials.block_runner.vocab_size
    count = (
        min(
            ROWS,
            largest_graph // length,
            (trials.num_pages - 1) // -(-(context + length) // trials.page_size),
        )
        or 1
    )
    opening = trials.rows(count, context, length, refresh=True, seed=1)
    later = replace(trials.rows(len(opening.sequences), context, length, seed=2), pages_to_zero=[])
    reporting = RequestSampling(
        num_logprobs=0, logprob_token_ids=range(0, vocab_size, max(vocab_size // 16, 1))
    )
    results = {
        "a refresh": _logprobs(trials.run(opening, reporting)),
        "a denoising pass": _logprobs(trials.run(later, reporting)),
    }
    sampled = trials.run(later)
    proposals, masks = (
        sampled.proposal_start_loc[-1],
        [block.count(trials.block_runner.sampler.mask_id) for block in sampled.blocks],
    )
    return results | {
        "the sampler": sampled.confidences[:proposals].copy(),
        "the rule": np.array(masks),
    }


def _logprobs(result: BatchOutput) -> np.ndarray:
    return np.concatenate([lines.values[:, 1:] for lines in result.logprobs.values()])
