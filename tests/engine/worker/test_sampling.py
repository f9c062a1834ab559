"""vLLM's sampling parameters, through a real engine."""

import math
from collections import Counter
from dataclasses import replace

import pytest
import torch
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, token_prompt, user_message
from scipy import stats
from torch.profiler import profile
from toys import END_OF_TEXT, END_OF_TURN, MASK, VOCAB_SIZE
from vllm import SamplingParams
from vllm.sampling_params import RepetitionDetectionParams

from vllm_blockserve.worker import sampler

A, B, C, D = 300, 301, 302, 303
PROBABILITIES = {A: 0.4, B: 0.3, C: 0.2, D: 0.1}
ONE_AT_A_TIME = {"threshold": 1.0}
ALL_AT_ONCE = {"threshold": 0}


@pytest.fixture
def four_words(llada):
    with llada.fixed_logits(
        {token: math.log(p) for token, p in PROBABILITIES.items()}, others=-60.0
    ):
        yield llada


@pytest.mark.parametrize(
    ("params", "weights"),
    [
        ({}, [4, 3, 2, 1]),
        ({"temperature": 0.5}, [16, 9, 4, 1]),
        ({"top_k": 2}, [4, 3]),
        ({"top_p": 0.8}, [4, 3, 2]),
        ({"top_p": 0.8, "temperature": 0.5}, [16, 9]),
        ({"min_p": 0.4}, [4, 3, 2]),
        ({"logit_bias": {D: math.log(5)}}, [4, 3, 2, 5]),
        ({"allowed_token_ids": [A, B, MASK]}, [4, 3]),
    ],
)
def test_draws_follow_the_distribution(four_words, params, weights):
    requests = [
        greedy_params(256, ALL_AT_ONCE, **{"temperature": 1.0, "seed": seed} | params)
        for seed in range(12)
    ]
    counts = Counter(
        token for reply in four_words.generate([[1]] * 12, requests) for token in reply
    )
    assert sorted(counts) == [A, B, C, D][: len(weights)]
    expected = [weight / sum(weights) * counts.total() for weight in weights]
    assert stats.chisquare([counts[token] for token in sorted(counts)], expected).pvalue > 1e-3


@pytest.mark.parametrize("policy", POLICIES)
def test_a_request_gets_the_same_reply_in_any_batch(engine, policy):
    kinds = [
        {"temperature": 1.0, "seed": 1},
        {"temperature": 1.5, "seed": -7, "top_k": 20, "min_p": 0.01, "logprobs": 4},
        {"temperature": 0.7, "seed": 2**63, "top_p": 0.9, "frequency_penalty": 0.5, "logprobs": 0},
        {"min_tokens": 20, "ignore_eos": False, "repetition_penalty": 1.3},
        {},
    ]
    # Blocks of 56 make rows straddle the chunks of logits.
    params = [
        greedy_params(56, {"block_length": 56, "rule": "quota", "steps": 5}, **kind)
        for kind in kinds * 3
    ]
    prompts = [random_prompt(5 + 3 * n, n) for n in range(len(params))]
    engine.configure(policy, budget=900)
    for prompt, own, together in zip(prompts, params, engine.generate_outputs(prompts, params)):
        (alone,) = engine.generate_outputs([prompt], own)
        assert together.token_ids == alone.token_ids
        assert together.cumulative_logprob == pytest.approx(alone.cumulative_logprob, abs=1e-2)
        assert [list(line) for line in together.logprobs or []] == [
            list(line) for line in alone.logprobs or []
        ]


@pytest.mark.parametrize("seed", [None, 3])
def test_choices_differ_and_only_a_seed_repeats_them(four_words, seed):
    params = SamplingParams(n=3, seed=seed, max_tokens=32, extra_args=ALL_AT_ONCE)
    first, second = four_words.llm.generate([token_prompt([1])] * 2, params, use_tqdm=False)
    choices = [[tuple(choice.token_ids) for choice in each.outputs] for each in (first, second)]
    assert len(set(choices[0])) == 3 and (choices[0] == choices[1]) == (seed is not None)


def test_no_temperature_means_greedy_and_an_explicit_one_does_not(four_words):
    unset = SamplingParams(max_tokens=32, extra_args=ALL_AT_ONCE)
    assert unset.sampling_type.name == "RANDOM" and set(four_words.generate_one([1], unset)) == {A}
    assert (
        len(
            set(
                four_words.generate_one(
                    [1], SamplingParams(max_tokens=32, temperature=1.0, extra_args=ALL_AT_ONCE)
                )
            )
        )
        > 1
    )
    assert set(
        four_words.llm.generate(token_prompt([1]), use_tqdm=False)[0].outputs[0].token_ids
    ) == {A}


def test_confidence_ignores_temperature_and_filters(four_words):
    with four_words.record_passes() as passes:
        four_words.generate_one(
            [1], greedy_params(4, {"block_length": 4, "threshold": 0.5}, temperature=0.1, top_k=1)
        )
    assert len(passes) == 4


@pytest.mark.parametrize(
    ("params", "prompt", "wanted"),
    [
        ({"presence_penalty": 2}, [A], [A, B, C, D, A, A]),
        ({"frequency_penalty": 0.5}, [A], [A, B, A, C, B, A]),
        ({"repetition_penalty": 3}, [A], [B, C, D, A, A, A]),
    ],
)
def test_penalties_count_the_tokens_fixed_so_far_across_blocks(four_words, params, prompt, wanted):
    assert (
        four_words.generate_one(
            prompt, greedy_params(6, ONE_AT_A_TIME | {"block_length": 4}, **params)
        )
        == wanted
    )


@pytest.mark.parametrize("temperature", [0, 0.5])
@pytest.mark.parametrize(
    ("params", "length"),
    [
        ({"min_tokens": 35}, 36),
        ({"logit_bias": {END_OF_TEXT: -100, END_OF_TURN: -math.inf}}, 50),
        ({"allowed_token_ids": [A, B]}, 50),
    ],
)
def test_suppression_holds_against_a_model_that_wants_to_stop(engine, temperature, params, length):
    with engine.fixed_logits({END_OF_TEXT: 50, END_OF_TURN: 49, A: 20}):
        tokens = engine.generate_one(
            [1, 9],
            greedy_params(50, ALL_AT_ONCE, temperature=temperature, ignore_eos=False, **params),
        )
        assert (
            len(
                engine.generate_one(
                    [1, 9], greedy_params(50, ALL_AT_ONCE, temperature=temperature, ignore_eos=True)
                )
            )
            == 50
        )
    assert len(tokens) == length and set(tokens[:35]) == {A}


def test_logprobs_are_those_of_the_pass_that_fixed_the_token(llada):
    passes = []

    def rightmost_first(logits):
        passes.append(None)
        logits[:] = -torch.inf
        logits[:, A], logits[:, B] = 0.1, 0
        logits[-1, A] = len(passes)
        return logits

    with llada.override_logits(rightmost_first):
        (reply,) = llada.generate_outputs(
            [[1]], greedy_params(3, ONE_AT_A_TIME | {"block_length": 3}, logprobs=2)
        )
    assert [line[A].logprob for line in reply.logprobs] == pytest.approx(
        [-math.log1p(math.e**-n) for n in (3, 2, 1)], abs=1e-6
    )
    assert [(line[A].rank, line[B].rank, len(line)) for line in reply.logprobs] == [(1, 2, 2)] * 3


@pytest.mark.parametrize(
    ("mode", "wanted"),
    [
        ("raw_logprobs", math.log(0.3)),
        ("raw_logits", math.log(0.3)),
        ("processed_logprobs", math.log(9 / 25)),
        ("processed_logits", 2 * math.log(0.3)),
    ],
)
def test_logprobs_modes_and_chosen_ids(four_words, mode, wanted, monkeypatch):
    block_runner = four_words.block_runner
    with monkeypatch.context() as patch:
        patch.setattr(block_runner, "sampler", replace(block_runner.sampler, logprobs_mode=mode))
        (reply,) = four_words.generate_outputs(
            [[1]], greedy_params(1, ALL_AT_ONCE, temperature=0.5, top_k=2, logprob_token_ids=[B])
        )
    assert reply.logprobs[0][B].logprob == pytest.approx(wanted, abs=1e-5)


def test_stop_strings_and_ids_end_a_reply_within_a_block(llada):
    def ask(**params):
        return llada.llm.chat(
            user_message("Count up from 3 to 60."), greedy_params(96, **params), use_tqdm=False
        )[0].outputs[0]

    by_string = ask(stop=[" 7"])
    assert (by_string.text, by_string.finish_reason, by_string.stop_reason) == (
        "Sure: 3 4 5 6",
        "stop",
        " 7",
    )
    (five,) = llada.llm.get_tokenizer().encode(" 5")
    assert ask(stop_token_ids=[five], include_stop_str_in_output=True).text == "Sure: 3 4 5"


def test_repetition_detection(four_words):
    detection = RepetitionDetectionParams(max_pattern_size=1, min_pattern_size=1, min_count=5)
    (reply,) = four_words.generate_outputs(
        [[1]], greedy_params(64, ALL_AT_ONCE, repetition_detection=detection)
    )
    assert (list(reply.token_ids), reply.finish_reason) == ([A] * 5, "repetition")


def test_a_full_batch_with_a_real_vocabulary_stays_within_what_start_up_reserved(
    llada, monkeypatch
):
    words, rows = 152064, 12
    monkeypatch.setattr(llada.block_runner, "vocab_size", words)
    llada.configure(max_num_seqs=rows)
    options = {"block_length": 256, "rule": "quota", "steps": 1, "confidence": "entropy"}
    params = greedy_params(
        1, options, temperature=1, top_p=0.9, min_p=0.01, logprobs=5, allowed_token_ids=[A, B]
    )
    cheap = greedy_params(1, ALL_AT_ONCE | {"block_length": 64})
    widen = lambda logits: torch.nn.functional.pad(logits, (0, words - VOCAB_SIZE), value=-99.0)  # noqa: E731
    with llada.override_logits(widen), profile(profile_memory=True) as memory:
        llada.generate([[1]] * rows, [cheap] * 4 + [params] + [cheap] * (rows - 5))
    changes = sorted(
        (e.start_ns(), e.nbytes())
        for e in memory.profiler.kineto_results.events()
        if e.name() == "[memory]"
    )
    peak = torch.tensor([change for _, change in changes]).cumsum(0).max()
    assert 8 * words * sampler.CHUNK_POSITIONS < peak <= sampler.workspace_bytes(words)
