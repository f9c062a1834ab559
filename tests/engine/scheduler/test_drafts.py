"""Drafts (speculative decoding) save passes, and change nothing else."""

from dataclasses import replace

import pytest
import torch
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, user_message
from toys import reference_outputs

from vllm_blockserve.decoding.protocol import MAX_DRAFTS_PER_BATCH

BLOCK_LENGTH = 32
ONE_TOKEN_PER_STEP = {"rule": "quota"}


def unguessable_params():
    """Under uniform logits these draw new tokens at every step, so every draft misses."""
    return greedy_params(BLOCK_LENGTH, ONE_TOKEN_PER_STEP, temperature=2, seed=0)


def chosen_logprobs(output):
    return [
        logprobs[token_id].logprob for token_id, logprobs in zip(output.token_ids, output.logprobs)
    ]


def max_num_sequences(batch_outputs):
    """The size of the largest batch, drafts included."""
    return max(len(batch_output.blocks) for batch_output in batch_outputs)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_reference_outputs_in_one_call(engine, policy):
    cases = reference_outputs(engine.family)
    num_accepted_before = engine.scheduler.block_stats.drafts_accepted
    engine.configure(policy, drafts=7)

    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]
    assert engine.scheduler.block_stats.drafts_accepted > num_accepted_before


@pytest.mark.parametrize(
    ("options", "sampling"),
    [
        ({}, {}),
        (ONE_TOKEN_PER_STEP, {"temperature": 0.3, "seed": 4}),
        ({"threshold": 0.99}, {"temperature": 0.2, "seed": 1, "top_k": 5}),
        ({"rule": "quota", "steps": 12}, {"frequency_penalty": 0.1, "min_tokens": 9}),
        ({"rule": "factor", "factor": 0.1, "cache": "prefix", "suffix": 9}, {}),
        ({"rule": "quota", "cache": "none", "block_length": 8}, {}),
        ({"rule": "quota", "refresh_interval": 2, "suffix": 40}, {}),
    ],
    ids=str,
)
def test_tokens_logprobs_and_decode_order_are_those_without_drafts(engine, options, sampling):
    chat_prompt = engine.llm.get_tokenizer().apply_chat_template(
        user_message("Count up from 3 to 70."), return_dict=False
    )
    params = greedy_params(64, options | {"decode_order": True}, logprobs=2, **sampling)

    def generate(drafts):
        engine.configure(drafts=drafts)
        # Flatter logits make the toy as unsure as a real model.
        with engine.override_logits(lambda logits: logits / 3), engine.record_passes() as passes:
            outputs = engine.generate_outputs([chat_prompt, random_prompt(21)], params)
        return outputs, len(passes)

    outputs, num_passes = generate(drafts=7)
    expected_outputs, num_passes_without_drafts = generate(drafts=0)

    assert num_passes < num_passes_without_drafts
    for output, expected in zip(outputs, expected_outputs, strict=True):
        assert output.token_ids == expected.token_ids
        assert output.decode_order == expected.decode_order
        assert chosen_logprobs(output) == pytest.approx(chosen_logprobs(expected), abs=1e-3)


def test_a_draft_does_not_write_to_its_requests_pages(llada):
    def kv_after_three_passes(drafts):
        llada.configure(drafts=drafts)
        llada.add("request", random_prompt(21), unguessable_params())
        with llada.uniform_logits():
            for _ in range(3):
                llada.step()
        (page_ids,) = llada.page_ids_in_use()
        layers = llada.block_runner.attention.layers
        kv = torch.stack([layer.kv_cache[page_ids] for layer in layers])
        llada.run_to_completion()
        return kv

    num_drafts_before = llada.scheduler.block_stats.drafts_made

    kv = kv_after_three_passes(drafts=7)

    torch.testing.assert_close(kv, kv_after_three_passes(drafts=0), atol=1e-4, rtol=1e-4)
    assert llada.scheduler.block_stats.drafts_made > num_drafts_before


def test_drafts_take_only_the_budget_and_pages_that_the_requests_leave(llada):
    prompts = [random_prompt(30, seed) for seed in range(6)]
    budget = 200

    def num_requests_by_pass(drafts):
        llada.configure(drafts=drafts, budget=budget)
        with (
            llada.uniform_logits(),
            llada.limit_kv_cache(11),
            llada.record_passes() as passes,
            llada.record_outputs() as batch_outputs,
        ):
            llada.generate(prompts, unguessable_params())
        assert max_num_sequences(batch_outputs) <= budget // BLOCK_LENGTH
        assert max_num_sequences(batch_outputs) <= len(prompts) + MAX_DRAFTS_PER_BATCH
        return [len(batch) for batch in passes]

    num_drafts_before = llada.scheduler.block_stats.drafts_made

    assert num_requests_by_pass(drafts=7) == num_requests_by_pass(drafts=0)
    assert llada.scheduler.block_stats.drafts_made > num_drafts_before


@pytest.mark.parametrize(
    ("draft_token_budget", "num_requests", "expected_num_sequences"),
    [(0, 1, 1), (128, 1, 4), (128, 3, 4), (128, 5, 5)],
)
def test_auto_fills_the_batch_with_drafts_up_to_the_draft_token_budget(
    llada, monkeypatch, draft_token_budget, num_requests, expected_num_sequences
):
    prompts = [random_prompt(9, seed) for seed in range(num_requests)]
    llada.configure(drafts="auto")
    monkeypatch.setattr(llada.block_runner, "draft_token_budget", draft_token_budget)

    with llada.uniform_logits(), llada.record_outputs() as batch_outputs:
        llada.generate(prompts, greedy_params(BLOCK_LENGTH, ONE_TOKEN_PER_STEP, temperature=2))

    assert max_num_sequences(batch_outputs) == expected_num_sequences


@pytest.mark.parametrize(
    ("seconds_per_pass", "expected_budget"),
    [
        pytest.param(lambda num_seqs: num_seqs, 0, id="every block costs time"),
        pytest.param(
            lambda num_seqs: max(num_seqs, 6.5), 6 * BLOCK_LENGTH, id="six blocks cost as one"
        ),
    ],
)
def test_the_draft_token_budget_follows_the_measured_times(
    llada, monkeypatch, seconds_per_pass, expected_budget
):
    monkeypatch.setattr(llada.worker.dummy_runs, "time_pass", seconds_per_pass)

    assert llada.worker.dummy_runs.draft_token_budget() == expected_budget


def test_an_accepted_draft_does_not_count_as_a_pass(llada):
    llada.configure(drafts=7)
    stats = llada.scheduler.block_stats
    before = replace(stats)

    with llada.uniform_logits():
        llada.generate_one(random_prompt(9), greedy_params(BLOCK_LENGTH, ONE_TOKEN_PER_STEP))

    # Seven drafts reach three steps ahead, so each pass makes four of the 32 steps.
    assert stats.passes - before.passes == 8
    assert stats.drafts_accepted - before.drafts_accepted == 24
    assert stats.unmasked_tokens - before.unmasked_tokens == BLOCK_LENGTH
