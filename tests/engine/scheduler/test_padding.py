"""End tokens that are output under `ignore_eos` are counted, and much of them gets one warning."""

from unittest import mock

import pytest
from logs import record_warnings
from prompts import greedy_params, random_prompt
from toys import END_OF_TEXT, END_OF_TURN

from vllm_blockserve.scheduler.padding import MIN_PADDING_TOKENS, PaddingMonitor
from vllm_blockserve.scheduler.stats import BlockSchedulerStats

PROMPT = random_prompt(10)
TEXT_TOKEN = 9
CERTAIN = 100.0  # As a logit.


@pytest.fixture(autouse=True)
def fresh_counts(llada):
    fresh = {"block_stats": BlockSchedulerStats(), "padding_monitor": PaddingMonitor()}
    with mock.patch.multiple(llada.scheduler, **fresh):
        yield


def repeat(engine, token_id, num_tokens, options=None, **params):
    """Generate with a model that is certain of one token everywhere."""
    with engine.constant_logits({token_id: CERTAIN}):
        return engine.generate_one(PROMPT, greedy_params(num_tokens, options, **params))


def test_the_end_tokens_after_a_reply_are_counted(llada):
    chat = [{"role": "user", "content": "What is the capital of Peru?"}]

    (output,) = llada.llm.chat(chat, greedy_params(64), use_tqdm=False)

    assert output.outputs[0].text == "It is Lima."
    num_text_tokens = len(llada.llm.get_tokenizer().encode("It is Lima.", add_special_tokens=False))
    assert llada.scheduler.block_stats.padding_tokens == 64 - num_text_tokens


@pytest.mark.parametrize("token_id", [END_OF_TEXT, END_OF_TURN])
def test_padding_past_max_tokens_is_not_counted(llada, token_id):
    repeat(llada, token_id, num_tokens=40)

    assert llada.scheduler.block_stats.padding_tokens == 40


def test_the_end_token_that_stops_a_reply_is_not_padding(llada):
    assert repeat(llada, END_OF_TEXT, num_tokens=32, ignore_eos=False) == [END_OF_TEXT]
    assert llada.scheduler.block_stats.padding_tokens == 0


@pytest.mark.parametrize("option", ["template", "continuation"])
def test_an_end_token_that_the_client_gave_is_not_padding(llada, option):
    last = llada.scheduler.model_spec.mask_id if option == "template" else TEXT_TOKEN
    params = greedy_params(2, {option: [END_OF_TEXT, last]}, ignore_eos=False, logprobs=0)

    token_ids = llada.generate_one(PROMPT, params)

    assert token_ids[0] == END_OF_TEXT
    assert llada.scheduler.block_stats.padding_tokens == 0


@pytest.mark.parametrize("rule", ["threshold", "factor"])
def test_much_padding_gets_one_warning_that_names_the_recipe(llada, rule):
    with record_warnings() as warnings:
        for _ in range(3):
            repeat(llada, END_OF_TEXT, MIN_PADDING_TOKENS, {"rule": rule})

    (warning,) = warnings
    assert warning.startswith(f"{MIN_PADDING_TOKENS} of the first {MIN_PADDING_TOKENS} tokens")
    assert '"rule": "quota"' in warning
    assert "docs/guides/capacity-planning.md" in warning


def test_a_few_padding_tokens_get_no_warning(llada):
    with record_warnings() as warnings:
        repeat(llada, END_OF_TEXT, MIN_PADDING_TOKENS - 1)

    assert warnings == []


def test_a_small_share_of_padding_gets_no_warning(llada):
    with record_warnings() as warnings:
        for _ in range(10):
            repeat(llada, TEXT_TOKEN, MIN_PADDING_TOKENS, {"block_length": MIN_PADDING_TOKENS})
        repeat(llada, END_OF_TEXT, MIN_PADDING_TOKENS)

    assert warnings == []


def test_padding_that_saves_no_pass_is_counted_but_gets_no_warning(llada):
    with record_warnings() as warnings:
        repeat(llada, END_OF_TEXT, MIN_PADDING_TOKENS, {"rule": "quota", "steps": 2})

    assert llada.scheduler.block_stats.padding_tokens == MIN_PADDING_TOKENS
    assert warnings == []
