"""The decoding rules, through real engines."""

from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, token_prompt, user_message
from toys import END_OF_TEXT, END_OF_TURN, MASK
from vllm import SamplingParams

from vllm_blockserve.worker import device_io, sampler

WORD = 300


def fixed_per_pass(passes):
    """For a request that ran one block alone."""
    masks = [row.input_ids.count(MASK) for rows in passes for row in rows.values()] + [0]
    return [before - after for before, after in pairwise(masks)]


def test_chat_answers_and_ends_at_end_of_turn(engine):
    reply = engine.llm.chat(user_message("Count up from 3 to 7."), use_tqdm=False)[0].outputs[0]
    assert (reply.text, reply.finish_reason, reply.token_ids[-1]) == (
        "Sure: 3 4 5 6 7.",
        "stop",
        END_OF_TURN,
    )


@pytest.mark.parametrize("policy", POLICIES)
def test_unequal_prompts_get_the_same_tokens_together_as_alone(engine, policy):
    engine.configure(policy)
    prompts = [random_prompt(length, length) for length in (5, 33, 70, 1)]
    assert engine.generate(prompts, greedy_params()) == [
        engine.generate_one(prompt, greedy_params()) for prompt in prompts
    ]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_request_joins_one_that_is_in_its_third_block(llada, policy):
    llada.configure(policy)
    first, second, params = (
        random_prompt(20),
        random_prompt(9, 1),
        greedy_params(160, {"rule": "quota", "steps": 4}),
    )
    with llada.record_passes() as passes:
        llada.add("first", first, params)
        for _ in range(9):
            llada.step()
        assert passes[-1]["first"].block_start == 20 + 2 * 32
        llada.add("second", second, params)
        together = llada.run_to_completion()
    assert any(rows.keys() == {"first", "second"} for rows in passes)
    assert together == {
        "first": llada.generate_one(first, params),
        "second": llada.generate_one(second, params),
    }


def test_a_short_rows_logits_are_the_same_beside_a_long_one(engine):
    def logprobs(prompts):
        reply = engine.generate_outputs(prompts, greedy_params(40, logprobs=-1))[0]
        return torch.tensor(
            [[line[token].logprob for token in sorted(line)] for line in reply.logprobs]
        )

    torch.testing.assert_close(
        logprobs([random_prompt(3), random_prompt(60, 1)]),
        logprobs([random_prompt(3)]),
        atol=1e-3,
        rtol=0,
    )


def test_flat_logits_fill_one_position_a_pass_from_the_left_with_the_lowest_token(engine):
    with engine.fixed_logits({}), engine.record_passes() as passes:
        replies = engine.generate(
            [random_prompt(7), random_prompt(50)], greedy_params(32, {"threshold": 1.0})
        )
    assert replies == [[0] * 32] * 2
    assert [[row.input_ids[-32:] for row in rows.values()] for rows in passes] == [
        [[0] * n + [MASK] * (32 - n)] * 2 for n in range(32)
    ]


@pytest.mark.parametrize(
    "params", [{}, {"temperature": 1.0, "top_k": 1}, {"logit_bias": {MASK: 100}}]
)
def test_the_mask_is_never_output_even_if_it_ranks_first(engine, params):
    with engine.fixed_logits({MASK: 200, WORD: 1}):
        assert (
            engine.generate_one(random_prompt(5), greedy_params(8, {"block_length": 8}, **params))
            == [WORD] * 8
        )


def test_a_mask_in_the_prompt_is_context(llada):
    with llada.record_passes() as passes:
        tokens = llada.generate_one([1, MASK, 20, MASK], greedy_params(64))
    refreshes = [row for rows in passes for row in rows.values() if not row.step]
    assert [row.input_ids[:4] for row in refreshes] == [[1, MASK, 20, MASK]] * 2
    assert len(tokens) == 64 and MASK not in tokens


@pytest.mark.parametrize("max_tokens", [1, 31, 33])
def test_max_tokens_is_exact_and_cuts_the_longer_reply(engine, max_tokens):
    params = {"ignore_eos": False, "logit_bias": {END_OF_TEXT: -100, END_OF_TURN: -100}}
    (reply,) = engine.generate_outputs([random_prompt(9)], greedy_params(max_tokens, **params))
    assert (len(reply.token_ids), reply.finish_reason) == (max_tokens, "length")
    assert (
        list(reply.token_ids)
        == engine.generate_one(random_prompt(9), greedy_params(64, **params))[:max_tokens]
    )


@pytest.mark.parametrize("options", [{}, {"rule": "quota", "steps": 20}, {"suffix": "full"}])
def test_max_model_len_cuts_the_last_block_short(dream, options):
    with dream.record_passes() as passes:
        (reply,) = dream.generate_outputs([random_prompt(4093)], greedy_params(64, options))
    assert (len(reply.token_ids), reply.finish_reason) == (3, "length")
    assert {
        (row.start_pos + len(row.input_ids) - row.block_start, row.seq_len)
        for rows in passes
        for row in rows.values()
    } == {(3, 4096)}


def test_quota_spreads_a_block_over_its_steps(llada, dream):
    for engine, wanted in ((llada, [7, 7, 6, 6, 6]), (dream, [1, 8, 8, 8, 7])):
        with engine.record_passes() as passes:
            engine.generate_one(
                random_prompt(9),
                greedy_params(32, {"rule": "quota", "steps": 5, "confidence": "entropy"}),
            )
        assert fixed_per_pass(passes) == wanted


def test_margin_is_best_minus_second_best(llada):
    with llada.fixed_logits(
        {WORD: 1.0, WORD + 1: 0.0}, others=-99.0
    ):  # Probabilities of 0.73 and 0.27.
        for confidence, wanted in (("probability", [4]), ("margin", [1, 1, 1, 1])):
            with llada.record_passes() as passes:
                llada.generate_one(
                    [1],
                    greedy_params(
                        4, {"block_length": 4, "threshold": 0.6, "confidence": confidence}
                    ),
                )
            assert fixed_per_pass(passes) == wanted


@pytest.mark.parametrize("stop", [END_OF_TEXT, END_OF_TURN])
def test_a_stop_at_position_five_ends_the_reply_within_its_block(llada, stop):
    def stop_at_five(logits):
        logits[:] = 0
        logits[:, WORD], logits[5, stop] = 50, 99
        return logits

    with llada.override_logits(stop_at_five), llada.record_passes() as passes:
        (reply,) = llada.generate_outputs([random_prompt(9)], greedy_params(256, ignore_eos=False))
    assert (list(reply.token_ids), reply.finish_reason, len(passes)) == (
        [WORD] * 5 + [stop],
        "stop",
        1,
    )


def test_settled_text_streams_before_its_block_is_done(llada):
    with llada.fixed_logits({}):
        llada.add("a", random_prompt(5), greedy_params(32))
        assert [len(llada.step()[0].outputs[0].token_ids) for _ in range(32)] == list(range(1, 33))


def test_logits_are_computed_for_masked_positions_only_in_bounded_chunks(llada):
    sizes = []
    with llada.override_logits(lambda logits: sizes.append(len(logits)) or logits):
        llada.generate(
            [random_prompt(9, n) for n in range(9)],
            greedy_params(32, {"rule": "quota", "steps": 2}),
        )
    assert sizes == [sampler.CHUNK_POSITIONS, 9 * 32 - sampler.CHUNK_POSITIONS, 9 * 16]


def test_a_pass_has_one_upload_and_one_download(llada, monkeypatch):
    calls = []
    for name in ("upload", "download"):
        copy = getattr(device_io, name)
        monkeypatch.setattr(
            device_io, name, lambda *args, n=name, c=copy: calls.append(n) or c(*args)
        )
    params = [
        greedy_params(32),
        greedy_params(32, logprobs=3, logit_bias={9: 1}, presence_penalty=1),
    ]
    with llada.record_passes() as passes:
        llada.generate([random_prompt(5), random_prompt(6)], params)
    assert calls == ["upload", "download"] * len(passes)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_budget_that_is_no_multiple_of_the_block(llada, policy):
    prompts = [random_prompt(10 + n, n) for n in range(6)]
    wanted = llada.generate(prompts, greedy_params(64))
    llada.configure(policy, budget=100)
    with llada.record_passes() as passes:
        assert llada.generate(prompts, greedy_params(64)) == wanted
    assert {len(row.block) for rows in passes for row in rows.values()} == {32}
    assert max(sum(len(row.input_ids) for row in rows.values()) for rows in passes) <= 100


def test_aborting_a_started_request_that_is_not_in_the_batch(llada):
    llada.configure("cycle")
    with llada.record_passes() as passes:
        llada.add("resting", random_prompt(9), greedy_params(96, {"threshold": 0}))
        llada.add("busy", random_prompt(9), greedy_params(64, {"rule": "quota", "steps": 4}))
        llada.step(), llada.step()
        llada.llm.llm_engine.abort_request(["resting"])
        assert list(llada.run_to_completion()) == ["busy"]
    assert [sorted(rows) for rows in passes] == [["busy", "resting"]] + [["busy"]] * 7


@pytest.mark.parametrize("options", [{}, {"refresh_interval": 3, "suffix": 7}])
def test_nan_in_unused_kv_slots_changes_nothing(engine, options):
    wanted = engine.generate_one(random_prompt(17), greedy_params(96, options))
    for layer in engine.block_runner.attention.layers:
        layer.kv_cache.fill_(torch.nan)
    assert engine.generate_one(random_prompt(17), greedy_params(96, options)) == wanted


@pytest.mark.parametrize(
    "params", [{}, {"temperature": 1, "top_p": 0.5, "top_k": 3, "logprobs": 2}]
)
def test_nan_in_one_row_fails_that_request_alone(llada, params, monkeypatch):
    poison, prompts = 1000, [random_prompt(9), [1, 1000, 7], random_prompt(40, 1)]
    wanted = llada.generate(prompts, greedy_params())
    embedding = llada.model.model.embed_tokens.weight
    monkeypatch.setattr(
        embedding, "data", embedding.data.index_fill(0, torch.tensor(poison), torch.nan)
    )
    first, failed, last = llada.generate_outputs(
        prompts, [greedy_params(), greedy_params(**params), greedy_params()]
    )
    assert (failed.finish_reason, failed.stop_reason, list(failed.token_ids)) == (
        "error",
        "NaN logits",
        [],
    )
    assert [list(first.token_ids), list(last.token_ids)] == [wanted[0], wanted[2]]


def test_losing_all_pages_within_a_block_changes_nothing(engine):
    params = greedy_params(64, {"rule": "quota", "steps": 16}, temperature=0.8, seed=1, logprobs=1)
    wanted = engine.generate_one(random_prompt(12), params)
    engine.add("a", random_prompt(12), params)
    for _ in range(12):
        engine.step()
    assert engine.llm.reset_prefix_cache(reset_running_requests=True)
    assert engine.run_to_completion() == {"a": wanted}


def test_refresh_interval_computes_the_whole_row_only_now_and_then(engine):
    options = {"refresh_interval": 3, "suffix": 8}
    with engine.record_passes() as passes:
        reply = engine.llm.chat(
            user_message("Count up from 1 to 120."),
            greedy_params(160, options, ignore_eos=False),
            use_tqdm=False,
        )
    opening = [row for rows in passes for row in rows.values() if not row.step]
    assert [row.start_pos and row.block_start - row.start_pos for row in opening] == [0, 32, 32, 0]
    assert len(opening[1].query) == 32 + 32 + 8
    assert reply[0].outputs[0].text == f"Sure: {' '.join(map(str, range(1, 121)))}."


def test_refresh_interval_refreshes_in_full_after_losing_its_pages(llada):
    with llada.record_passes() as passes:
        llada.add("a", random_prompt(9), greedy_params(96, {"refresh_interval": 9, "threshold": 0}))
        llada.step()
        llada.llm.reset_prefix_cache(reset_running_requests=True)
        llada.run_to_completion()
    assert [rows["a"].start_pos for rows in passes] == [0, 0, 9 + 32]


def test_priority_goes_first(llada):
    llada.configure(max_num_seqs=1)
    with llada.record_passes() as passes:
        params = SamplingParams(max_tokens=1, extra_args={"threshold": 0})
        outputs = llada.llm.generate(
            [token_prompt([1, 9])] * 3, params, priority=[1, 2, 0], use_tqdm=False
        )
    assert [name for rows in passes for name in rows] == [outputs[n].request_id for n in (2, 0, 1)]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_full_context_prompt_starts_in_time_under_a_stream_of_short_ones(
    llada, policy, monkeypatch
):
    max_wait, cycle, arrives = 10, 4, 6
    llada.configure(policy, max_num_seqs=4, max_wait=max_wait)
    params = greedy_params(128, {"rule": "quota", "steps": cycle})
    with llada.record_passes() as passes:
        monkeypatch.setattr(
            "vllm_blockserve.scheduler.scheduler.time",
            SimpleNamespace(monotonic=lambda: len(passes)),
        )
        while len(passes) <= arrives + max_wait + cycle:
            if len(passes) == arrives:
                llada.add("long", random_prompt(4095), greedy_params(1), priority=1)
            if len(llada.scheduler.requests) < 6:
                llada.add(f"short{len(passes)}", random_prompt(9), params)
            llada.step()
    assert any("long" in rows for rows in passes)
    llada.run_to_completion()
