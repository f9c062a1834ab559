"""vLLM's sampling parameters, through a real engine."""

import math
from collections import Counter
from dataclasses import replace
from itertools import accumulate
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, token_prompt, user_message
from scipy import stats
from torch.profiler import profile
from toys import END_OF_TEXT, END_OF_TURN, MASK, VOCAB_SIZE
from vllm import SamplingParams
from vllm.sampling_params import RepetitionDetectionParams

from vllm_blockserve.worker import sampler

# Four token ids.
A, B, C, D = range(300, 304)
PROBABILITIES = {A: 0.4, B: 0.3, C: 0.2, D: 0.1}
PROMPT = [1]
ONE_TOKEN_PER_PASS = {"threshold": 1.0}
ONE_BLOCK_PER_PASS = {"threshold": 0}


@pytest.fixture
def four_tokens(llada):
    """An engine whose model predicts PROBABILITIES at every position."""
    logits = {token_id: math.log(probability) for token_id, probability in PROBABILITIES.items()}
    with llada.constant_logits(logits, others=-60.0):
        yield llada


@pytest.mark.parametrize(
    ("sampling", "weights"),
    [
        ({}, {A: 4, B: 3, C: 2, D: 1}),
        ({"temperature": 0.5}, {A: 16, B: 9, C: 4, D: 1}),
        ({"top_k": 2}, {A: 4, B: 3}),
        ({"top_p": 0.8}, {A: 4, B: 3, C: 2}),
        ({"top_p": 0.8, "temperature": 0.5}, {A: 16, B: 9}),
        ({"min_p": 0.4}, {A: 4, B: 3, C: 2}),
        ({"logit_bias": {D: math.log(5)}}, {A: 4, B: 3, C: 2, D: 5}),
        ({"allowed_token_ids": [A, B, MASK]}, {A: 4, B: 3}),
    ],
)
def test_sampled_tokens_follow_the_distribution(four_tokens, sampling, weights):
    sampling = {"temperature": 1.0} | sampling
    params = [greedy_params(256, ONE_BLOCK_PER_PASS, seed=seed, **sampling) for seed in range(12)]

    replies = four_tokens.generate([PROMPT] * len(params), params)

    counts = Counter(token_id for reply in replies for token_id in reply)
    assert counts.keys() == weights.keys()
    observed = [counts[token_id] for token_id in weights]
    expected = [counts.total() * weight / sum(weights.values()) for weight in weights.values()]
    assert stats.chisquare(observed, expected).pvalue > 1e-3


@pytest.mark.parametrize("policy", POLICIES)
def test_a_request_gets_the_same_reply_alone_and_in_a_batch(engine, policy):
    samplings = [
        {"temperature": 1.0, "seed": 1},
        {"temperature": 1.5, "seed": -7, "top_k": 20, "min_p": 0.01, "logprobs": 4},
        {"temperature": 0.7, "seed": 2**63, "top_p": 0.9, "frequency_penalty": 0.5, "logprobs": 0},
        {"min_tokens": 20, "ignore_eos": False, "repetition_penalty": 1.3},
        {},
    ]
    # With blocks of 56, some sequences have proposals in two of the sampler's chunks.
    options = {"block_length": 56, "rule": "quota", "steps": 5}
    all_params = [greedy_params(56, options, **sampling) for sampling in samplings * 3]
    prompts = [random_prompt(5 + 3 * index, seed=index) for index in range(len(all_params))]
    engine.configure(policy, budget=900)

    def reported_token_ids(reply):
        return [list(logprobs) for logprobs in reply.logprobs or []]

    batched_replies = engine.generate_outputs(prompts, all_params)

    for prompt, params, batched in zip(prompts, all_params, batched_replies):
        (alone,) = engine.generate_outputs([prompt], params)
        assert batched.token_ids == alone.token_ids
        assert batched.cumulative_logprob == pytest.approx(alone.cumulative_logprob, abs=1e-2)
        assert reported_token_ids(batched) == reported_token_ids(alone)


@pytest.mark.parametrize("seed", [None, 3])
def test_choices_differ_and_only_a_seed_repeats_them(four_tokens, seed):
    params = SamplingParams(n=3, seed=seed, max_tokens=32, extra_args=ONE_BLOCK_PER_PASS)

    outputs = four_tokens.llm.generate([token_prompt(PROMPT)] * 2, params, use_tqdm=False)

    first, second = ([tuple(choice.token_ids) for choice in each.outputs] for each in outputs)
    assert len(set(first)) == 3
    assert (first == second) == (seed is not None)


def test_an_unset_temperature_means_greedy(four_tokens):
    params = SamplingParams(max_tokens=32, extra_args=ONE_BLOCK_PER_PASS)
    assert params.sampling_type.name == "RANDOM"  # vLLM's default temperature is 1.

    assert set(four_tokens.generate_one(PROMPT, params)) == {A}


def test_no_sampling_params_mean_greedy(four_tokens):
    (output,) = four_tokens.llm.generate(token_prompt(PROMPT), use_tqdm=False)

    assert set(output.outputs[0].token_ids) == {A}


def test_an_explicit_temperature_of_one_samples(four_tokens):
    params = SamplingParams(max_tokens=32, temperature=1.0, extra_args=ONE_BLOCK_PER_PASS)

    assert len(set(four_tokens.generate_one(PROMPT, params))) > 1


def test_confidence_ignores_temperature_and_filters(four_tokens):
    # With them, A would have a confidence of 1, and one pass would unmask the whole block.
    params = greedy_params(4, {"block_length": 4, "threshold": 0.5}, temperature=0.1, top_k=1)

    with four_tokens.record_passes() as passes:
        four_tokens.generate_one(PROMPT, params)

    assert len(passes) == 4


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        ({"presence_penalty": 2}, [A, B, C, D, A, A]),
        ({"frequency_penalty": 0.5}, [A, B, A, C, B, A]),
        ({"repetition_penalty": 3}, [B, C, D, A, A, A]),  # Only this one counts the prompt.
    ],
)
def test_penalties_count_the_tokens_unmasked_so_far_across_blocks(four_tokens, penalty, expected):
    params = greedy_params(6, ONE_TOKEN_PER_PASS | {"block_length": 4}, **penalty)

    assert four_tokens.generate_one([A], params) == expected


@pytest.fixture
def wants_to_stop(engine):
    """An engine whose model prefers the end tokens at every position, and after them A."""
    with engine.constant_logits({END_OF_TEXT: 50, END_OF_TURN: 49, A: 20}):
        yield engine


@pytest.mark.parametrize("temperature", [0, 0.5])
@pytest.mark.parametrize(
    ("suppression", "num_tokens"),
    [
        ({"min_tokens": 35}, 36),
        ({"logit_bias": {END_OF_TEXT: -100, END_OF_TURN: -math.inf}}, 50),
        ({"allowed_token_ids": [A, B]}, 50),
    ],
)
def test_suppressed_end_tokens_are_not_sampled(wants_to_stop, temperature, suppression, num_tokens):
    params = greedy_params(
        50, ONE_BLOCK_PER_PASS, temperature=temperature, ignore_eos=False, **suppression
    )

    token_ids = wants_to_stop.generate_one([1, 9], params)

    assert len(token_ids) == num_tokens
    assert set(token_ids[:35]) == {A}


@pytest.mark.parametrize("temperature", [0, 0.5])
def test_ignore_eos_goes_on_past_end_tokens(wants_to_stop, temperature):
    params = greedy_params(50, ONE_BLOCK_PER_PASS, temperature=temperature, ignore_eos=True)

    assert len(wants_to_stop.generate_one([1, 9], params)) == 50


def test_a_tokens_logprobs_are_those_of_the_pass_that_unmasked_it(llada):
    num_passes = 0

    def favour_the_last_mask(logits):
        """In pass n, the last mask has the logits n for A and 0 for B."""
        nonlocal num_passes
        num_passes += 1
        logits[:] = -math.inf
        logits[:, A] = 0.1
        logits[:, B] = 0
        logits[-1, A] = num_passes
        return logits

    params = greedy_params(3, ONE_TOKEN_PER_PASS | {"block_length": 3}, logprobs=2)
    with llada.override_logits(favour_the_last_mask):
        (reply,) = llada.generate_outputs([PROMPT], params)

    for logprobs, unmasked_in_pass in zip(reply.logprobs, (3, 2, 1), strict=True):
        expected = -math.log1p(math.exp(-unmasked_in_pass))
        assert logprobs[A].logprob == pytest.approx(expected, abs=1e-6)
        assert {token_id: entry.rank for token_id, entry in logprobs.items()} == {A: 1, B: 2}


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ("raw_logprobs", math.log(0.3)),
        ("raw_logits", math.log(0.3)),
        ("processed_logprobs", math.log(9 / 25)),
        ("processed_logits", 2 * math.log(0.3)),
    ],
)
def test_logprob_token_ids_are_reported_in_each_logprobs_mode(four_tokens, mode, expected):
    runner = four_tokens.block_runner
    params = greedy_params(1, ONE_BLOCK_PER_PASS, temperature=0.5, top_k=2, logprob_token_ids=[B])

    with mock.patch.object(runner, "sampler", replace(runner.sampler, logprobs_mode=mode)):
        (reply,) = four_tokens.generate_outputs([PROMPT], params)

    assert reply.logprobs[0][B].logprob == pytest.approx(expected, abs=1e-5)


def count_from_three(engine, **sampling):
    messages = user_message("Count up from 3 to 60.")
    (output,) = engine.llm.chat(messages, greedy_params(96, **sampling), use_tqdm=False)
    return output.outputs[0]


def test_a_stop_string_ends_a_reply_within_a_block(llada):
    reply = count_from_three(llada, stop=[" 7"])

    assert reply.text == "Sure: 3 4 5 6"
    assert reply.finish_reason == "stop"
    assert reply.stop_reason == " 7"


def test_a_stop_token_ends_a_reply_within_a_block(llada):
    (five,) = llada.llm.get_tokenizer().encode(" 5")

    reply = count_from_three(llada, stop_token_ids=[five], include_stop_str_in_output=True)

    assert reply.text == "Sure: 3 4 5"


def test_repetition_detection_ends_a_reply_within_a_block(four_tokens):
    detection = RepetitionDetectionParams(max_pattern_size=1, min_pattern_size=1, min_count=5)
    params = greedy_params(64, ONE_BLOCK_PER_PASS, repetition_detection=detection)

    (reply,) = four_tokens.generate_outputs([PROMPT], params)

    assert list(reply.token_ids) == [A] * 5
    assert reply.finish_reason == "repetition"


def peak_bytes(profiler):
    events = profiler.profiler.kineto_results.events()
    allocations = [event for event in events if event.name() == "[memory]"]
    allocations.sort(key=lambda event: (event.start_ns(), event.nbytes()))
    return max(accumulate(event.nbytes() for event in allocations))


def test_sampling_a_real_vocabulary_stays_within_the_reserved_memory(llada, monkeypatch):
    vocab_size = 152064  # Dream's.
    monkeypatch.setattr(llada.block_runner, "vocab_size", vocab_size)
    cheap = greedy_params(1, ONE_BLOCK_PER_PASS | {"block_length": 64})
    costly = greedy_params(
        1,
        {"block_length": 256, "rule": "quota", "steps": 1, "confidence": "entropy"},
        temperature=1,
        top_p=0.9,
        min_p=0.01,
        logprobs=5,
        allowed_token_ids=[A, B],
    )
    # The costly request fills the second chunk, and other chunks come before and after it.
    params = [cheap] * 4 + [costly] + [cheap] * 7
    llada.configure(max_num_seqs=len(params))

    def pad_vocabulary(logits):
        return F.pad(logits, (0, vocab_size - VOCAB_SIZE), value=-99.0)

    with llada.override_logits(pad_vocabulary), profile(profile_memory=True) as profiler:
        llada.generate([PROMPT] * len(params), params)

    chunk_bytes = sampler.MAX_PROPOSALS_PER_CHUNK * vocab_size * torch.float32.itemsize
    assert 2 * chunk_bytes < peak_bytes(profiler) <= sampler.workspace_bytes(vocab_size)
