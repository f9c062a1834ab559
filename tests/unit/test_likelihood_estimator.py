"""The Monte Carlo estimator behind the option `continuation`."""

import statistics

import pytest

from vllm_blockserve.decoding.likelihood import sample_masks


def estimate(num_tokens, num_samples, seed):
    """The estimate for a made-up model, whose score depends on which tokens are masked."""
    total = 0.0
    for indices, weight in sample_masks(num_tokens, num_samples, seed):
        total += weight * sum((index + 1) * len(indices) ** 2 for index in indices)
    return total


@pytest.mark.parametrize("num_tokens", [4, 9])
def test_the_estimator_has_no_bias(num_tokens):
    exact = estimate(num_tokens, num_samples=2**num_tokens, seed=0)  # One sample for each subset.

    mean = statistics.fmean(estimate(num_tokens, num_samples=8, seed=seed) for seed in range(2000))

    assert mean == pytest.approx(exact, rel=0.01)
