"""The start-up check of CUDA graphs.

A graph that reads a stale buffer gives wrong tokens and no error. So the graphs are replayed on
inputs that they were not captured with, and compared with the eager pass.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from vllm.utils.math_utils import cdiv

from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.dummy_runs import DummyRuns
from vllm_blockserve.worker.gpu.cuda_graphs import MAX_QUERY_LEN
from vllm_blockserve.worker.runner import BlockRunner

# For logprobs. Rounding moves them a little, while a stale input gives those of another token.
TOLERANCE = {torch.float32: 0.01, torch.float16: 0.1, torch.bfloat16: 0.4}
# Rounding can also route a token to another expert, so a few values may differ by more.
MIN_FRACTION_WITHIN_TOLERANCE = 0.8

MAX_NUM_SEQS = 3
NUM_LOGPROBS = 16
# Too long for a full graph, so that the refresh takes a piecewise one.
CONTEXT_LEN = MAX_QUERY_LEN + 5


@contextmanager
def without_graphs(runner: BlockRunner) -> Iterator[None]:
    backbone = runner.backbone
    full_graphs = runner.full_graphs
    runner.backbone = EagerBackbone(runner.model, runner.attention)
    runner.full_graphs = None
    try:
        yield
    finally:
        runner.backbone = backbone
        runner.full_graphs = full_graphs


def find_mismatch(dummy_runs: DummyRuns, dtype: torch.dtype, max_capture_size: int) -> str | None:
    """Describe how the runner's results with its graphs differ from those without, if they do."""
    with_graphs = _run_passes(dummy_runs, max_capture_size)
    with without_graphs(dummy_runs.runner):
        eager = _run_passes(dummy_runs, max_capture_size)
    for name, expected in eager.items():
        is_close = np.isclose(
            with_graphs[name], expected, rtol=0, atol=TOLERANCE[dtype], equal_nan=True
        )
        if is_close.mean() < MIN_FRACTION_WITHIN_TOLERANCE:
            return f"{name}: only {is_close.mean():.0%} of its values are those of the eager pass"
    return None


def _run_passes(dummy_runs: DummyRuns, max_capture_size: int) -> dict[str, np.ndarray]:
    """Run a refresh, then denoising passes that read its KV, so that a wrong write shows too."""
    # One token short of a block, so that a graph has to pad.
    block_length = max(min(dummy_runs.block_length, max_capture_size) - 1, 1)
    num_pages_per_seq = cdiv(CONTEXT_LEN + block_length, dummy_runs.page_size)
    num_usable_pages = dummy_runs.num_pages - 1  # Page 0 is vLLM's null block.
    num_seqs_in_kv_cache = num_usable_pages // num_pages_per_seq
    num_seqs = max(min(MAX_NUM_SEQS, max_capture_size // block_length, num_seqs_in_kv_cache), 1)

    refresh = dummy_runs.make_batch(num_seqs, CONTEXT_LEN, block_length, refresh=True, seed=1)
    num_seqs = len(refresh.sequences)  # The token budget may have held fewer.
    denoise = dummy_runs.make_batch(num_seqs, CONTEXT_LEN, block_length, seed=2)
    denoise.pages_to_zero = []  # Keep the KV that the refresh wrote.
    vocab_size = dummy_runs.runner.vocab_size
    token_ids = range(0, vocab_size, max(vocab_size // NUM_LOGPROBS, 1))
    with_logprobs = RequestSampling(num_logprobs=0, logprob_token_ids=token_ids)

    refresh_logprobs = _logprobs(dummy_runs.run(refresh, with_logprobs))
    denoise_logprobs = _logprobs(dummy_runs.run(denoise, with_logprobs))
    # Only a pass without logprobs takes the sampler's graph.
    output = dummy_runs.run(denoise)
    mask_id = dummy_runs.runner.sampler.mask_id
    return {
        "a refresh": refresh_logprobs,
        "a denoising pass": denoise_logprobs,
        "the sampler": output.confidences[: output.proposal_start_loc[-1]].copy(),
        "the unmasking rule": np.array([block.count(mask_id) for block in output.blocks]),
    }


def _logprobs(output: BatchOutput) -> np.ndarray:
    """Leave out the proposed token, which rounding may change."""
    return np.concatenate([logprobs.values[:, 1:] for logprobs in output.logprobs.values()])
