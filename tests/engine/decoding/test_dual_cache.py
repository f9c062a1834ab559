"""The KV that a bidirectional model keeps between passes."""

import pytest
import torch
from prompts import greedy_params, random_prompt, user_message

BLOCK_LENGTH = 32


@pytest.mark.parametrize("options", [{}, {"refresh_interval": 3, "suffix": 7}], ids=str)
def test_nan_in_unused_kv_slots_changes_nothing(engine, options):
    prompt = random_prompt(17)
    params = greedy_params(96, options)
    expected = engine.generate_one(prompt, params)

    for layer in engine.block_runner.attention.layers:
        layer.kv_cache.fill_(torch.nan)

    assert engine.generate_one(prompt, params) == expected


def test_refresh_interval_computes_the_whole_sequence_only_every_few_blocks(engine):
    suffix = 8
    params = greedy_params(160, {"refresh_interval": 3, "suffix": suffix}, ignore_eos=False)

    with engine.record_passes() as passes:
        (output,) = engine.llm.chat(user_message("Count up from 1 to 120."), params, use_tqdm=False)

    first, second, third, fourth = (
        sequence for batch in passes for sequence in batch.values() if sequence.step == 0
    )
    assert first.start_pos == 0
    # The blocks in between start with the previous block, their own and the suffix.
    assert second.start_pos == second.block_start - BLOCK_LENGTH
    assert len(second.input_ids) == 2 * BLOCK_LENGTH + suffix
    assert third.start_pos == third.block_start - BLOCK_LENGTH
    assert fourth.start_pos == 0
    numbers = " ".join(str(number) for number in range(1, 121))
    assert output.outputs[0].text == f"Sure: {numbers}."


@pytest.mark.parametrize("cache", ["dual", "prefix"])
def test_the_unconditional_branch_of_guidance_has_its_own_kv(llada, cache):
    def generate(**guidance):
        options = {"rule": "quota", "steps": 4, "cache": cache} | guidance
        return llada.generate_one(random_prompt(20), greedy_params(64, options))

    unguided = generate()

    # If the branches shared their KV, even negligible guidance would change the output.
    assert generate(guidance=1e-6) == unguided
    assert generate(guidance=2) != unguided
