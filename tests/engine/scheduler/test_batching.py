"""A request's output does not depend on the requests that share its batch."""

import pytest
import torch
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt

BLOCK_LENGTH = 32


@pytest.mark.parametrize("policy", POLICIES)
def test_prompts_of_unequal_length_get_the_same_tokens_together_as_alone(engine, policy):
    prompts = [random_prompt(length, seed=length) for length in (5, 33, 70, 1)]
    engine.configure(policy)

    together = engine.generate(prompts, greedy_params())

    assert together == [engine.generate_one(prompt, greedy_params()) for prompt in prompts]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_request_joins_one_that_is_in_its_third_block(llada, policy):
    early_prompt = random_prompt(20)
    late_prompt = random_prompt(9, seed=1)
    num_steps = 4
    params = greedy_params(160, {"rule": "quota", "steps": num_steps})
    llada.configure(policy)

    with llada.record_passes() as passes:
        llada.add("early", early_prompt, params)
        for _ in range(2 * num_steps + 1):
            llada.step()
        assert passes[-1]["early"].block_start == len(early_prompt) + 2 * BLOCK_LENGTH
        llada.add("late", late_prompt, params)
        outputs = llada.run_to_completion()

    assert any(batch.keys() == {"early", "late"} for batch in passes)
    assert outputs == {
        "early": llada.generate_one(early_prompt, params),
        "late": llada.generate_one(late_prompt, params),
    }


def test_a_short_sequence_has_the_same_logprobs_beside_a_long_one(engine):
    def all_logprobs_of_first(prompts):
        output = engine.generate_outputs(prompts, greedy_params(40, logprobs=-1))[0]
        return torch.tensor(
            [
                [logprobs[token_id].logprob for token_id in sorted(logprobs)]
                for logprobs in output.logprobs
            ]
        )

    together = all_logprobs_of_first([random_prompt(3), random_prompt(60, seed=1)])
    alone = all_logprobs_of_first([random_prompt(3)])

    torch.testing.assert_close(together, alone, atol=1e-3, rtol=0)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_budget_that_is_no_multiple_of_the_block_length_splits_no_block(llada, policy):
    prompts = [random_prompt(10 + seed, seed) for seed in range(6)]
    expected = llada.generate(prompts, greedy_params(64))
    budget = 100
    llada.configure(policy, budget=budget)

    with llada.record_passes() as passes:
        assert llada.generate(prompts, greedy_params(64)) == expected

    block_lengths = {len(sequence.block) for batch in passes for sequence in batch.values()}
    assert block_lengths == {BLOCK_LENGTH}
    for batch in passes:
        assert sum(len(sequence.input_ids) for sequence in batch.values()) <= budget
