"""The quotas of the unmasking rules, and the masks of the likelihood estimator."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vllm_blockserve.decoding.likelihood import sample_masks
from vllm_blockserve.decoding.unmasking import dream_quotas, even_quotas


def test_lladas_quotas_put_the_remainder_first():
    assert even_quotas(num_masks=10, num_steps=4) == (3, 3, 2, 2)


@pytest.mark.parametrize("quotas", [even_quotas, dream_quotas])
@settings(derandomize=True, deadline=None)
@given(num_masks=st.integers(1, 512), num_steps=st.integers(1, 512))
def test_quotas_unmask_the_whole_block_within_its_steps(quotas, num_masks, num_steps):
    schedule = quotas(num_masks, num_steps)

    assert sum(schedule) == num_masks
    assert len(schedule) <= num_steps
    assert min(schedule) >= 1


@settings(derandomize=True, deadline=None)
@given(num_tokens=st.integers(1, 12), num_samples=st.integers(1, 64), seed=st.integers(0, 99))
def test_the_likelihood_estimate_is_exact_if_all_logprobs_are_equal(num_tokens, num_samples, seed):
    samples = list(sample_masks(num_tokens, num_samples, seed))

    total_weight = sum(sample.weight * len(sample.indices) for sample in samples)

    assert total_weight == pytest.approx(num_tokens)
    assert len(samples) <= num_samples
