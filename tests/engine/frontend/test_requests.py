"""Offline requests. A bad one raises a ValueError that names the cause, and the engine goes on."""

import asyncio
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from prompts import greedy_params, random_prompt, token_prompt, user_message
from toys import END_OF_TEXT, END_OF_TURN, MASK
from vllm import SamplingParams, envs
from vllm.sampling_params import BeamSearchParams, StructuredOutputsParams
from vllm.v1.engine import EngineCoreRequest
from vllm.v1.engine.async_llm import AsyncLLM

from vllm_blockserve.frontend import validation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        # Values that are out of range, or that conflict.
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
        ({f"key{index}": 1 for index in range(300)}, "300 keys, and the limit is 256"),
        ({"rule": "dream", "block_length": 8}, "block_length=8 has no effect under rule='dream'"),
        ({"confidence_top_p": 0.9}, "confidence_top_p=0.9 has no effect under rule='threshold'"),
        # Misspelled names, and those of the authors' samplers.
        ({"treshold": 0.5}, "did you mean 'threshold'"),
        ({"block-length": 16}, "did you mean 'block_length'"),
        ({"block_size": 16}, "did you mean 'block_length'"),
        ({"gen_length": 64}, "send max_tokens as a parameter of the request itself"),
        ({"temperature": 0.5}, "send temperature as a parameter"),
        ({"cfg_scale": 1}, "did you mean 'guidance'"),
        ({"eos_penalty": 1}, "did you mean 'end_tokens'"),
        ({"logits_eos_inf": True}, "did you mean 'end_tokens'"),
        ({"alg_temp": 0.1}, "random orders"),
        # Infilling, scoring and watching.
        ({"template": [7, 8]}, "the template has no mask"),
        ({"template": [MASK, 1024]}, "the template has the token id 1024"),
        ({"template": [MASK, 1.5]}, "template=.* a list of 1 to"),
        ({"template": [MASK], "suffix": 3}, "suffix=3 has no effect with a template"),
        ({"continuation": [7]}, "set logprobs=0"),
        ({"continuation": [7], "threshold": 0.5}, "threshold=0.5 has no effect on the score"),
        ({"samples": 5}, "samples=5 has no effect without continuation"),
        ({"watch": True}, "watch has no effect on a reply that is not streamed"),
        # Options of other models, and of the server.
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
def test_a_bad_option_is_rejected(llada, options, message):
    with pytest.raises(ValueError, match=message):
        llada.generate_one([1], greedy_params(8, options))


def test_dream_rejects_a_single_step(dream):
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
        (
            {"allowed_token_ids": [END_OF_TEXT], "extra_args": {"end_tokens": "never"}},
            "leaves no token",
        ),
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
def test_a_bad_sampling_parameter_is_rejected(llada, monkeypatch, params, message):
    # vLLM 0.35 has a lower limit of its own, which would apply first.
    monkeypatch.setattr(envs, "VLLM_MAX_STOP_STRINGS", 10_000)

    with pytest.raises(ValueError, match=message):
        llada.generate_one([1], SamplingParams(**params))


@pytest.mark.parametrize(
    ("name", "value"), [("top_p", 7), ("min_tokens", 9), ("presence_penalty", 5)]
)
def test_a_bad_value_set_after_construction_is_rejected(llada, name, value):
    params = greedy_params(8)
    setattr(params, name, value)

    with pytest.raises(ValueError, match=name):
        llada.generate_one([1], params)


def test_beam_search_is_rejected(llada):
    with pytest.raises(ValueError, match="beam search"):
        llada.llm.beam_search([token_prompt([1])], BeamSearchParams(beam_width=2, max_tokens=4))


def test_a_priority_that_is_not_an_integer_is_rejected(llada):
    with pytest.raises(ValueError, match="priority='high'"):
        llada.add("a", [1], greedy_params(), priority="high")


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
def test_a_bad_prompt_is_rejected_and_a_running_request_goes_on(llada, prompt, message):
    expected = llada.generate_one(random_prompt(9), greedy_params())
    llada.add("running", random_prompt(9), greedy_params())
    llada.step()

    with pytest.raises(ValueError, match=message):
        llada.llm.generate([prompt], greedy_params(), use_tqdm=False)

    assert llada.run_to_completion() == {"running": expected}


def test_a_chat_longer_than_max_model_len_is_rejected(llada):
    with pytest.raises(ValueError, match="4096"):
        llada.llm.chat(user_message(" fox" * 5000), use_tqdm=False)


def prebuilt_request(request_id, prompt_token_ids, params):
    """An engine request that has not been through vLLM's `process_inputs`."""
    return EngineCoreRequest(
        request_id=request_id,
        prompt_token_ids=prompt_token_ids,
        sampling_params=params,
        arrival_time=0.0,
        mm_features=None,
        pooling_params=None,
        lora_request=None,
        cache_salt=None,
        data_parallel_rank=None,
    )


def test_an_engine_request_from_the_caller_keeps_its_options(llada):
    llm_engine = llada.llm.llm_engine
    prompt = random_prompt(9)
    params = greedy_params(16, {"block_length": 4, "threshold": 0.1})
    expected = llada.generate_one(prompt, params)
    assert expected != llada.generate_one(prompt, greedy_params(16))
    processed = llm_engine.input_processor.process_inputs(
        "processed", token_prompt(prompt), params, ("generate",)
    )

    llm_engine.add_request("prebuilt", prebuilt_request("prebuilt", prompt, params), params)
    llm_engine.add_request("processed", processed, params)

    assert llada.run_to_completion() == {"prebuilt": expected, "processed": expected}


@pytest.mark.parametrize(("prompt", "message"), [([1, 1024], "token id 1024"), (None, "empty")])
def test_a_bad_engine_request_from_the_caller_is_rejected(llada, prompt, message):
    params = greedy_params()
    expected = llada.generate_one(random_prompt(9), params)
    llada.add("queued", random_prompt(9), params)

    with pytest.raises(ValueError, match=message):
        llada.llm.llm_engine.add_request("bad", prebuilt_request("bad", prompt, params), params)

    assert llada.run_to_completion() == {"queued": expected}


def test_the_async_engine_also_rejects_a_bad_engine_request(llada):
    # The request is rejected before anything else of the engine is needed.
    async_engine = SimpleNamespace(input_processor=llada.llm.llm_engine.input_processor)
    params = greedy_params()
    request = prebuilt_request("bad", [1, 1024], params)

    with pytest.raises(ValueError, match="token id 1024"):
        asyncio.run(AsyncLLM.add_request(async_engine, "bad", request, params))


def test_numbers_may_come_from_numpy_and_torch(llada):
    python_params = greedy_params(8, {"threshold": 0.5}, seed=3, temperature=1.5)
    array_params = greedy_params(
        np.int64(8), {"threshold": torch.tensor(0.5)}, seed=np.int64(3), temperature=1.5
    )

    expected = llada.generate_one(random_prompt(9), python_params)
    assert llada.generate_one(random_prompt(9), array_params) == expected


def test_allowed_token_ids_may_be_a_tuple(llada):
    assert set(llada.generate_one([1], greedy_params(4, allowed_token_ids=(7, 8)))) <= {7, 8}


def test_options_may_be_spelled_loosely(llada):
    def generate(options):
        return llada.generate_one(random_prompt(20), greedy_params(48, options))

    exact = {"threshold": 0.5, "block_length": 16, "suffix": "full"}
    loose = {
        "Rule": "Threshold ",
        "THRESHOLD": "0.5",
        "block_length": 16.0,
        "suffix": "Full",
        "cache": None,
        "another_plugins_key": 1,
    }

    expected = generate(exact)
    assert generate(loose) == expected
    assert generate(None) != expected


def test_each_unknown_key_gets_one_warning_up_to_a_limit(llada, monkeypatch):
    def send_keys(keys):
        llada.generate_one([1], greedy_params(1, dict.fromkeys(keys, 1)))

    warned_keys = []
    validator = llada.llm.llm_engine.input_processor.blockserve_validator
    monkeypatch.setattr(validator, "_warned_keys", set())
    monkeypatch.setattr(validation.logger, "warning", lambda message, key: warned_keys.append(key))

    send_keys(["their_a"])
    send_keys(["their_a", "their_b"])
    assert warned_keys == ["their_a", "their_b"]

    send_keys([f"their_{index}" for index in range(200)])
    assert len(warned_keys) == validation.MAX_WARNED_KEYS


def test_the_callers_sampling_params_are_not_changed(llada):
    params = SamplingParams(
        max_tokens=9, bad_words=["fox"], extra_args={"Threshold": "0.5", "theirs": 1}
    )
    repr_before = repr(params)

    first_output = llada.generate_one([1], params)
    second_output = llada.generate_one([1], params)

    assert second_output == first_output
    assert repr(params) == repr_before
