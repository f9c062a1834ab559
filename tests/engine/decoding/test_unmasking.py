"""Which positions a pass unmasks, and with which tokens."""

import math
from itertools import pairwise

import pytest
import torch
from prompts import greedy_params, random_prompt
from toys import END_OF_TEXT, END_OF_TURN, MASK

from vllm_blockserve.decoding.unmasking import dream_quotas

TOKEN = 300  # Any ordinary token.


def num_unmasked_by_pass(engine, prompt, params):
    """Run a request of one block alone."""
    with engine.record_passes() as passes:
        engine.generate_one(prompt, params)
    num_masks = [sequence.input_ids.count(MASK) for batch in passes for sequence in batch.values()]
    return [before - after for before, after in pairwise([*num_masks, 0])]


def test_equal_logits_unmask_one_position_a_pass_from_the_left_with_the_lowest_token(engine):
    prompts = [random_prompt(7), random_prompt(50)]

    with engine.uniform_logits(), engine.record_passes() as passes:
        outputs = engine.generate(prompts, greedy_params(32, {"threshold": 1.0}))

    assert outputs == [[0] * 32, [0] * 32]
    assert len(passes) == 32
    for step, batch in enumerate(passes):
        block = [0] * step + [MASK] * (32 - step)
        assert [sequence.input_ids[-32:] for sequence in batch.values()] == [block, block]


@pytest.mark.parametrize(
    "sampling", [{}, {"temperature": 1.0, "top_k": 1}, {"logit_bias": {MASK: 100}}], ids=str
)
def test_the_mask_is_never_output_even_if_it_ranks_first(engine, sampling):
    params = greedy_params(8, {"block_length": 8}, **sampling)

    with engine.constant_logits({MASK: 200, TOKEN: 1}):
        assert engine.generate_one(random_prompt(5), params) == [TOKEN] * 8


def test_a_mask_in_the_prompt_stays_masked(llada):
    prompt = [1, MASK, 20, MASK]

    with llada.record_passes() as passes:
        token_ids = llada.generate_one(prompt, greedy_params(64))

    refreshes = [sequence for batch in passes for sequence in batch.values() if sequence.step == 0]
    assert [refresh.input_ids[: len(prompt)] for refresh in refreshes] == [prompt, prompt]
    assert len(token_ids) == 64
    assert MASK not in token_ids


def test_the_quota_rule_spreads_a_block_over_its_steps(engine):
    # Dream's first step proposes only the block's first token.
    expected = {"llada": [7, 7, 6, 6, 6], "dream": [1, 8, 8, 8, 7]}
    params = greedy_params(32, {"rule": "quota", "steps": 5, "confidence": "entropy"})

    assert num_unmasked_by_pass(engine, random_prompt(9), params) == expected[engine.family]


@pytest.mark.parametrize(("metric", "expected"), [("probability", [4]), ("margin", [1, 1, 1, 1])])
def test_the_threshold_applies_to_the_chosen_confidence_metric(llada, metric, expected):
    params = greedy_params(4, {"block_length": 4, "threshold": 0.6, "confidence": metric})

    # The two probabilities are 0.73 and 0.27, so the margin is 0.46.
    with llada.constant_logits({TOKEN: 1.0, TOKEN + 1: 0.0}, others=-99.0):
        assert num_unmasked_by_pass(llada, [1], params) == expected


@pytest.mark.parametrize("num_steps", [1, 2, 3, 7, 24, 100, 256, 511, 1280])
@pytest.mark.parametrize("num_masks", [1, 5, 64, 256, 1280])
def test_dreams_quotas_match_its_float32_arithmetic_in_torch(num_masks, num_steps):
    times = torch.linspace(1, 0.001, num_steps + 1)
    quotas = []
    num_masks_left = num_masks
    for step in range(num_steps - 1):
        quota = int(torch.tensor(float(num_masks_left)) * (1 - times[step + 1] / times[step]))
        quotas.append(quota)
        num_masks_left -= quota
    quotas.append(num_masks_left)

    assert list(dream_quotas(num_masks, num_steps)) == [quota for quota in quotas if quota > 0]


@pytest.mark.parametrize(
    ("temperature", "top_p", "expected"),
    [
        (0, 1, {"probability": 0.46306, "margin": 0.18220, "entropy": -1.27518}),
        (0, 0.9, {"probability": 0.50648, "margin": 0.19928, "entropy": -1.02019}),
        (0.5, 1, {"probability": 0.65616, "margin": 0.41477, "entropy": -0.89817}),
        (0.5, 0.9, {"probability": 0.66524, "margin": 0.42051, "entropy": -0.83240}),
    ],
)
def test_dreams_rule_takes_confidence_after_temperature_and_filters(
    dream, temperature, top_p, expected
):
    logits = {10: 2, 11: 1.5, 12: 1, 13: 0, 14: -1}
    confidences = {}

    with dream.constant_logits(logits, others=-math.inf), dream.record_outputs() as batch_outputs:
        for metric in expected:
            options = {"rule": "dream", "confidence": metric, "confidence_top_p": top_p}
            params = greedy_params(1, options, temperature=temperature, allowed_token_ids=[10])
            dream.generate_one([1], params)
            confidences[metric] = batch_outputs[-1].confidences[0]

    assert confidences == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("temperature", [0, 0.5])
@pytest.mark.parametrize(
    ("end_tokens", "expected_order"), [("plain", [1, 1, 2, 2]), ("last", [2, 2, 1, 1])]
)
def test_end_tokens_can_be_unmasked_last(llada, end_tokens, expected_order, temperature):
    def start_with_two_end_tokens(logits):
        logits[:] = -50
        logits[:, TOKEN] = 0
        is_first_pass = len(logits) == 4
        if is_first_pass:
            logits[0, END_OF_TEXT] = 50
            logits[1, END_OF_TURN] = 50
        return logits

    options = {
        "block_length": 4,
        "rule": "quota",
        "steps": 2,
        "end_tokens": end_tokens,
        "decode_order": True,
    }

    with llada.override_logits(start_with_two_end_tokens):
        (output,) = llada.generate_outputs(
            [[1]], greedy_params(4, options, temperature=temperature)
        )

    assert output.decode_order == expected_order
