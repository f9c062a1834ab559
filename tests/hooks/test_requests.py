"""Bad requests offline: a ValueError that names the cause, and the engine goes on."""

import math

import numpy as np
import pytest
import torch
from harness import END_OF_TURN, MASK, as_prompt, greedy, nonsense, user
from vllm import SamplingParams
from vllm.sampling_params import BeamSearchParams, StructuredOutputsParams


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
        ({"policy": "cycle"}, "policy is a server option"),
        ({"blockserve": {"threshold": 0.5}}, "not under 'blockserve'"),
        ({"kv_transfer_params": {"do_remote_decode": True}}, "kv_transfer_params is not supported"),
    ],
)
def test_a_bad_option(llada, options, message):
    with pytest.raises(ValueError, match=message):
        llada.alone([1], greedy(8, options))


def test_dream_needs_two_steps(dream):
    with pytest.raises(ValueError, match="steps=1 is below 2"):
        dream.alone([1], greedy(8, {"rule": "quota", "steps": 1}))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"prompt_logprobs": 0}, "prompt_logprobs"),
        ({"bad_words": ["fox"]}, "bad_words is not supported"),
        ({"structured_outputs": StructuredOutputsParams(choice=["a"])}, "structured_outputs"),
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
def test_a_parameter_that_is_refused(llada, params, message):
    with pytest.raises(ValueError, match=message):
        llada.alone([1], SamplingParams(**params))


def test_beam_search_is_refused(llada):
    with pytest.raises(ValueError, match="beam search"):
        llada.llm.beam_search([as_prompt([1])], BeamSearchParams(beam_width=2, max_tokens=4))


@pytest.mark.parametrize(
    ("prompt", "message"),
    [
        ("", "empty"),
        (as_prompt([]), "empty"),
        (as_prompt([7] * 4096), "4096"),
        (as_prompt([7] * 5000), "4096"),
        (" fox" * 5000, "4096"),
        (as_prompt([1, 1024]), "1024"),
        (as_prompt([-1]), "-1"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_prompt_and_the_others_go_on(llada, prompt, message):
    wanted = llada.alone(nonsense(9), greedy())
    llada.add("other", nonsense(9), greedy())
    llada.step()
    with pytest.raises(ValueError, match=message):
        llada.llm.generate([prompt], greedy(), use_tqdm=False)
    assert llada.drain() == {"other": wanted}


def test_a_priority_that_is_no_integer(llada):
    with pytest.raises(ValueError, match="priority='high'"):
        llada.add("a", [1], greedy(), priority="high")


def test_numbers_from_numpy_and_torch(llada):
    plain = greedy(8, {"threshold": 0.5}, seed=3, temperature=1.5)
    theirs = greedy(np.int64(8), {"threshold": torch.tensor(0.5)}, seed=np.int64(3), temperature=1.5)
    assert llada.alone(nonsense(9), theirs) == llada.alone(nonsense(9), plain)


def test_a_chat_that_does_not_fit(llada):
    with pytest.raises(ValueError, match="4096"):
        llada.llm.chat(user(" fox" * 5000), use_tqdm=False)


def test_options_are_read_as_people_send_them(llada):
    loose = {"Rule": "Threshold ", "THRESHOLD": "0.5", "block_length": 16.0, "suffix": "Full", "cache": None}
    plain = llada.alone(nonsense(20), greedy(48, {"threshold": 0.5, "block_length": 16, "suffix": "full"}))
    assert llada.alone(nonsense(20), greedy(48, loose | {"another_plugins_key": 1})) == plain
    assert llada.alone(nonsense(20), greedy(48)) != plain
