"""A request that loses its KV pages computes them again, and goes on where it was."""

import pytest
from prompts import greedy_params, random_prompt

BLOCK_LENGTH = 32


def generate_with_preemption(engine, prompt, params, num_passes_before):
    engine.add("request", prompt, params)
    for _ in range(num_passes_before):
        engine.step()
    assert engine.llm.reset_prefix_cache(reset_running_requests=True)
    outputs = engine.run_to_completion()
    assert list(outputs) == ["request"]
    return outputs["request"]


def test_a_preemption_within_a_block_changes_no_token(engine):
    prompt = random_prompt(12)
    params = greedy_params(64, {"rule": "quota", "steps": 16}, temperature=0.8, seed=1, logprobs=1)
    expected = engine.generate_one(prompt, params)

    assert generate_with_preemption(engine, prompt, params, num_passes_before=12) == expected


@pytest.mark.parametrize("cache", ["dual", "prefix"])
def test_a_preemption_under_guidance_changes_no_token(llada, cache):
    prompt = random_prompt(20)
    params = greedy_params(64, {"rule": "quota", "steps": 4, "cache": cache, "guidance": 2})
    expected = llada.generate_one(prompt, params)

    assert generate_with_preemption(llada, prompt, params, num_passes_before=2) == expected


def test_a_preemption_forces_a_full_refresh_despite_refresh_interval(llada):
    prompt = random_prompt(9)
    params = greedy_params(3 * BLOCK_LENGTH, {"refresh_interval": 9, "threshold": 0})

    with llada.record_passes() as passes:
        generate_with_preemption(llada, prompt, params, num_passes_before=1)

    # Each block takes one pass. Only the third can start at the block before it.
    assert [batch["request"].start_pos for batch in passes] == [0, 0, len(prompt) + BLOCK_LENGTH]
