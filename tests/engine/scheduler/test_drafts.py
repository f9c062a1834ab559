"""Drafts save passes and change nothing else."""

import pytest
import torch
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, user_message
from toys import reference_outputs

from vllm_blockserve.decoding.protocol import MAX_DRAFTS_PER_BATCH

ONE_A_PASS = {"rule": "quota"}


def with_and_without(engine, prompts, params, **settings):
    found = []
    for drafts in (7, 0):
        engine.configure(drafts=drafts, **settings)
        with (
            engine.override_logits(lambda logits: logits / 3),
            engine.record_passes() as passes,
        ):  # As unsure as a real model.
            found.append((engine.generate_outputs(prompts, params), len(passes)))
    return found


@pytest.mark.parametrize("policy", POLICIES)
def test_the_reference_tokens_in_one_batch(engine, policy):
    cases, before = reference_outputs(engine.family), engine.scheduler.block_stats.drafts_taken
    engine.configure(policy, drafts=7)
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]
    assert engine.scheduler.block_stats.drafts_taken > before


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({}, {}),
        (ONE_A_PASS, {"temperature": 0.3, "seed": 4}),
        ({"threshold": 0.99}, {"temperature": 0.2, "seed": 1, "top_k": 5}),
        ({"rule": "quota", "steps": 12}, {"frequency_penalty": 0.1, "min_tokens": 9}),
        ({"rule": "factor", "factor": 0.1, "cache": "prefix", "suffix": 9}, {}),
        ({"rule": "quota", "cache": "none", "block_length": 8}, {}),
        ({"rule": "quota", "refresh_interval": 2, "suffix": 40}, {}),
    ],
    ids=str,
)
def test_tokens_logprobs_and_order_are_those_without_drafts(engine, options, params):
    prompt = engine.llm.get_tokenizer().apply_chat_template(
        user_message("Count up from 3 to 70."), return_dict=False
    )
    params = greedy_params(64, options | {"decode_order": True}, logprobs=2, **params)
    (drafted, fewer), (plain, passes) = with_and_without(
        engine, [prompt, random_prompt(21)], params
    )
    assert fewer < passes
    for ours, theirs in zip(drafted, plain):
        assert (ours.token_ids, ours.decode_order) == (theirs.token_ids, theirs.decode_order)
        values = [
            [line[token].logprob for line, token in zip(each.logprobs, each.token_ids)]
            for each in (ours, theirs)
        ]
        assert values[0] == pytest.approx(values[1], abs=1e-3)


def test_a_draft_writes_to_no_page_of_a_request(llada):
    def kv_after_three_passes(drafts):
        llada.configure(drafts=drafts)
        llada.add("a", random_prompt(21), greedy_params(32, ONE_A_PASS, temperature=2, seed=0))
        with llada.fixed_logits({}):  # Every draw is new, so no guess comes true.
            for _ in range(3):
                llada.step()
        (page_ids,) = llada.page_ids_in_use()
        kv = torch.stack(
            [layer.kv_cache[page_ids] for layer in llada.block_runner.attention.layers]
        )
        llada.run_to_completion()
        return kv

    made = llada.scheduler.block_stats.drafts_made
    torch.testing.assert_close(
        kv_after_three_passes(7), kv_after_three_passes(0), atol=1e-4, rtol=1e-4
    )
    assert llada.scheduler.block_stats.drafts_made > made


def test_drafts_take_only_what_the_requests_leave(llada):
    prompts, params = (
        [random_prompt(30, seed) for seed in range(6)],
        greedy_params(32, ONE_A_PASS, temperature=2, seed=0),
    )
    members = []
    for drafts in (7, 0):
        llada.configure(drafts=drafts, budget=200)
        with (
            llada.fixed_logits({}),
            llada.limit_kv_cache(11),
            llada.record_passes() as passes,
            llada.record_outputs() as results,
        ):
            llada.generate(prompts, params)
        members.append([len(rows) for rows in passes])
        assert max(len(result.blocks) for result in results) <= min(
            200 // 32, 6 + MAX_DRAFTS_PER_BATCH
        )
    assert members[0] == members[1]


@pytest.mark.parametrize(
    ("draft_token_budget", "requests", "rows"), [(0, 1, 1), (128, 1, 4), (128, 3, 4), (128, 5, 5)]
)
def test_auto_drafts_only_into_the_room_that_is_free(
    llada, monkeypatch, draft_token_budget, requests, rows
):
    llada.configure(drafts="auto")
    monkeypatch.setattr(llada.block_runner, "draft_token_budget", draft_token_budget)
    with llada.fixed_logits({}), llada.record_outputs() as results:
        llada.generate(
            [random_prompt(9, seed) for seed in range(requests)],
            greedy_params(32, ONE_A_PASS, temperature=2),
        )
    assert max(len(result.blocks) for result in results) == rows


@pytest.mark.parametrize(
    ("seconds", "wanted"), [(lambda rows: rows, 0), (lambda rows: max(rows, 6.5), 6 * 32)]
)
def test_the_free_room_follows_the_measured_times(llada, monkeypatch, seconds, wanted):
    monkeypatch.setattr(llada.worker.dummy_runs, "seconds", seconds)
    assert llada.worker.dummy_runs.draft_token_budget() == wanted


def test_a_taken_draft_counts_as_no_pass(llada):
    llada.configure(drafts=7)
    work = llada.scheduler.block_stats
    before = work.passes, work.drafts_taken, work.fixed_tokens
    with llada.fixed_logits({}):
        llada.generate_one(random_prompt(9), greedy_params(32, ONE_A_PASS))
    assert (
        work.passes - before[0],
        work.drafts_taken - before[1],
        work.fixed_tokens - before[2],
    ) == (8, 24, 32)
