"""Bad requests offline: a ValueError that names the cause, and the engine goes on."""

import math

import numpy as np
import pytest
import torch
from prompts import greedy_params, random_prompt, token_prompt, user_message
from toys import END_OF_TURN, MASK
from vllm import SamplingParams, envs
from vllm.sampling_params import BeamSearchParams, StructuredOutputsParams
from vllm.v1.engine import EngineCoreRequest

from vllm_blockserve.frontend import validation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_length": 0}, "block_length=0 .* from 1 to"),
        ({"block_length": 8192}, r"block_length=8192 is above max_model_len \(4096\)"),
        ({"block_length": 7.5}, "block_length=7.5 .* whole number"),
        ({"block_length": True}, "block_length=True"),
        ({"block_length": [32]}, r"block_length=\[32\]"),
        ({"threshold": 1.5}, "threshold=1.5 .* from 0 to 1"),
        ({"threshold": "nan"}, "threshold='nan'"),
        ({"threshold": 0.5, "Threshold": 0.6}, "threshold is given twice"),
        ({"rule": "fastest"}, "rule='fastest' .* threshold, quota, factor"),
        ({"rule": "quota", "steps": 33}, r"steps=33 is above block_length \(32\)"),
        ({"steps": 8, "threshold": 0.9}, "steps=8 has no effect under rule='threshold'"),
        ({"rule": "factor", "factor": math.inf}, "factor=inf .* from 0 to 1000"),
        ({"suffix": -1}, "suffix=-1 .* 'full' or a whole number"),
        ({"cache": "all"}, "cache='all' .* dual, prefix, none"),
        ({"confidence": "entropy"}, "confidence='entropy' .* rule='quota'"),
        ({"refresh_interval": 2, "cache": "none"}, "refresh_interval=2 .* cache='none'"),
        ({"treshold": 0.5}, "did you mean 'threshold'"),
        ({"block-length": 16}, "did you mean 'block_length'"),
        ({"block_size": 16}, "did you mean 'block_length'"),
        ({"gen_length": 64}, "send max_tokens as a parameter of the request itself"),
        ({"temperature": 0.5}, "send temperature as a parameter"),
        ({"cfg_scale": 1}, "did you mean 'guidance'"),
        ({"eos_penalty": 1}, "did you mean 'end_tokens'"),
        ({"logits_eos_inf": True}, "did you mean 'end_tokens'"),
        ({"alg_temp": 0.1}, "random orders"),
        ({f"key{n}": 1 for n in range(300)}, "300 keys, and the limit is 256"),
        ({"rule": "dream", "block_length": 8}, "block_length=8 has no effect under rule='dream'"),
        ({"confidence_top_p": 0.9}, "confidence_top_p=0.9 has no effect under rule='threshold'"),
        ({"template": [7, 8]}, "the template has no mask"),
        ({"template": [MASK, 1024]}, "the template has the token id 1024"),
        ({"template": [MASK, 1.5]}, "template=.* a list of 1 to"),
        ({"template": [MASK], "suffix": 3}, "suffix=3 has no effect with a template"),
        ({"continuation": [7]}, "set logprobs=0"),
        ({"continuation": [7], "threshold": 0.5}, "threshold=0.5 has no effect on the score"),
        ({"samples": 5}, "samples=5 has no effect without continuation"),
        ({"watch": True}, "watch has no effect on a response that is not streamed"),
        (
            {"editing_threshold": 0.5},
            "editing_threshold=0.5 is not supported for LLaDA: it was not trained to edit",
        ),
        ({"sub_block_length": 4}, "sub_block_length=4 is not supported for LLaDA"),
        ({"policy": "cycle"}, "policy is a server option"),
        ({"blockserve": {"threshold": 0.5}}, "not under 'blockserve'"),
        ({"kv_transfer_params": {"do_remote_decode": True}}, "kv_transfer_params is not supported"),
    ],
)
def test_a_bad_option(llada, options, message):
    with pytest.raises(ValueError, match=message):
        llada.generate_one([1], greedy_params(8, options))


def test_dream_needs_two_steps(dream):
    with pytest.raises(ValueError, match="steps=1 is below 2"):
        dream.generate_one([1], greedy_params(8, {"rule": "quota", "steps": 1}))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"prompt_logprobs": 0}, "prompt_logprobs"),
        (
            {"bad_words": ["fox"], "extra_args": {"template": [MASK]}},
            "bad_words is not supported with template",
        ),
        ({"structured_outputs": StructuredOutputsParams(regex="(")}, "regex"),
        (
            {"structured_outputs": StructuredOutputsParams(regex="a" * 300_000)},
            "the limit is 262144",
        ),
        (
            {"allowed_token_ids": [7] * 300_000},
            "allowed_token_ids has 300000 entries, and the limit is 262144",
        ),
        ({"stop": list(map(str, range(2000)))}, "stop has 2000 entries"),
        ({"stop": ["a" * 70_000]}, "stop has 70000 characters"),
        (
            {"n": 1000, "allowed_token_ids": [7] * 9000},
            r"n has 900\d{4} prompt tokens and list entries",
        ),
        ({"allowed_token_ids": [0], "extra_args": {"end_tokens": "never"}}, "leaves no token"),
        ({"max_tokens": 2, "extra_args": {"template": [7, 7, MASK]}}, "max_tokens=2 .* at least 3"),
        (
            {"max_tokens": 3000, "extra_args": {"template": [MASK] * 3000 + [7] * 1096}},
            "take 4097 positions",
        ),
        ({"thinking_token_budget": 5}, "thinking_token_budget is not supported"),
        ({"trace_decode_token_ids": [7]}, "trace_decode_token_ids is not supported"),
        ({"watermarking": True}, "watermarking is not supported"),
        ({"routed_experts_prompt_start": 1}, "routed_experts_prompt_start is not supported"),
        ({"allowed_token_ids": [MASK]}, "leaves no token"),
        ({"allowed_token_ids": [END_OF_TURN], "min_tokens": 1}, "leaves no token"),
        ({"allowed_token_ids": [1.5]}, "allowed_token_ids has 1.5"),
        ({"allowed_token_ids": [5000]}, "allowed_token_ids"),
        ({"logit_bias": {7: math.nan}}, "logit_bias has nan"),
        ({"logit_bias": {5000: 1}}, "logit_bias"),
        ({"max_tokens": 2.5}, "max_tokens has 2.5"),
        ({"seed": 2**70}, "seed has"),
    ],
)
def test_a_parameter_that_is_refused(llada, monkeypatch, params, message):
    monkeypatch.setattr(
        envs, "VLLM_MAX_STOP_STRINGS", 10_000
    )  # On 0.35, vLLM's own limit would come before ours.
    with pytest.raises(ValueError, match=message):
        llada.generate_one([1], SamplingParams(**params))


@pytest.mark.parametrize(
    ("name", "value"), [("top_p", 7), ("min_tokens", 9), ("presence_penalty", 5)]
)
def test_a_bad_value_that_is_set_afterwards(llada, name, value):
    setattr(params := greedy_params(8), name, value)
    with pytest.raises(ValueError, match=name):
        llada.generate_one([1], params)


def test_beam_search_is_refused(llada):
    with pytest.raises(ValueError, match="beam search"):
        llada.llm.beam_search([token_prompt([1])], BeamSearchParams(beam_width=2, max_tokens=4))


@pytest.mark.parametrize(
    ("prompt", "message"),
    [
        ("", "empty"),
        (token_prompt([]), "empty"),
        (token_prompt([7] * 4096), "4096"),
        (token_prompt([7] * 5000), "4096"),
        (" fox" * 5000, "4096"),
        (token_prompt([1, 1024]), "1024"),
        (token_prompt([-1]), "-1"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_prompt_and_the_others_go_on(llada, prompt, message):
    wanted = llada.generate_one(random_prompt(9), greedy_params())
    llada.add("other", random_prompt(9), greedy_params())
    llada.step()
    with pytest.raises(ValueError, match=message):
        llada.llm.generate([prompt], greedy_params(), use_tqdm=False)
    assert llada.run_to_completion() == {"other": wanted}


def test_a_priority_that_is_no_integer(llada):
    with pytest.raises(ValueError, match="priority='high'"):
        llada.add("a", [1], greedy_params(), priority="high")


def test_an_engine_request_that_the_caller_made(llada):
    engine, params = llada.llm.llm_engine, greedy_params(16, {"block_length": 4, "threshold": 0.1})

    def add_by_hand(name, prompt):
        empty = dict.fromkeys(
            ["mm_features", "pooling_params", "lora_request", "cache_salt", "data_parallel_rank"]
        )
        request = EngineCoreRequest(name, prompt, sampling_params=params, arrival_time=0.0, **empty)
        engine.add_request(name, request, params)

    wanted = llada.generate_one(random_prompt(9), params)
    assert wanted != llada.generate_one(random_prompt(9), greedy_params(16))
    add_by_hand("by hand", random_prompt(9))
    processed = engine.input_processor.process_inputs(
        "processed", token_prompt(random_prompt(9)), params, ("generate",)
    )
    engine.add_request("processed", processed, params)
    with pytest.raises(ValueError, match="token id 1024"):
        add_by_hand("bad", [1, 1024])
    with pytest.raises(ValueError, match="empty"):
        add_by_hand("bad", None)
    assert llada.run_to_completion() == {"by hand": wanted, "processed": wanted}


def test_numbers_from_numpy_and_torch(llada):
    plain = greedy_params(8, {"threshold": 0.5}, seed=3, temperature=1.5)
    theirs = greedy_params(
        np.int64(8), {"threshold": torch.tensor(0.5)}, seed=np.int64(3), temperature=1.5
    )
    assert llada.generate_one(random_prompt(9), theirs) == llada.generate_one(
        random_prompt(9), plain
    )


def test_a_chat_that_does_not_fit(llada):
    with pytest.raises(ValueError, match="4096"):
        llada.llm.chat(user_message(" fox" * 5000), use_tqdm=False)


def test_options_are_read_as_people_send_them(llada):
    loose = {
        "Rule": "Threshold ",
        "THRESHOLD": "0.5",
        "block_length": 16.0,
        "suffix": "Full",
        "cache": None,
    }
    plain = llada.generate_one(
        random_prompt(20),
        greedy_params(48, {"threshold": 0.5, "block_length": 16, "suffix": "full"}),
    )
    assert (
        llada.generate_one(random_prompt(20), greedy_params(48, loose | {"another_plugins_key": 1}))
        == plain
    )
    assert llada.generate_one(random_prompt(20), greedy_params(48)) != plain


def test_each_new_foreign_key_is_named_once_within_a_bound(llada, monkeypatch):
    warned, front_end = [], llada.llm.llm_engine.input_processor.blockserve_validator
    monkeypatch.setattr(front_end, "_warned_keys", set())
    monkeypatch.setattr(validation.logger, "warning", lambda message, key: warned.append(key))
    for keys in (["their_a"], ["their_a", "their_b"], [f"their_{n}" for n in range(200)]):
        llada.generate_one([1], greedy_params(1, dict.fromkeys(keys, 1)))
    assert warned[:2] == ["their_a", "their_b"] and len(warned) == validation.MAX_WARNED_KEYS


def test_a_request_is_not_changed_by_being_sent(llada):
    params = SamplingParams(
        max_tokens=9, bad_words=["fox"], extra_args={"Threshold": "0.5", "theirs": 1}
    )
    before = repr(params)
    assert (
        llada.generate_one([1], params) == llada.generate_one([1], params)
        and repr(params) == before
    )


def test_allowed_token_ids_as_a_tuple(llada):
    assert set(llada.generate_one([1], greedy_params(4, allowed_token_ids=(7, 8)))) <= {7, 8}
