"""What `blockserve eval` makes of the harness's arguments, and of requests that are too long."""

import dataclasses
from types import SimpleNamespace
from unittest import mock

import pytest

from vllm_blockserve.cli import evaluation, harness_args

QUESTION = [{"role": "user", "content": "What is the capital of Peru?"}]
MAX_MODEL_LEN = 600


def params_of(**generation_kwargs):
    return harness_args.sampling_params(generation_kwargs, default_max_tokens=256)


@pytest.mark.parametrize(
    ("limits", "max_tokens"),
    [
        ({}, 256),
        ({"max_gen_toks": 10, "max_new_tokens": 20}, 10),
        ({"max_new_tokens": 20, "max_tokens": 30}, 20),
        ({"max_completion_tokens": 40}, 40),
    ],
)
def test_the_harness_settles_the_names_of_the_reply_limit(limits, max_tokens):
    assert params_of(**limits).max_tokens == max_tokens


def test_arguments_that_ask_for_plain_decoding_are_accepted():
    assert params_of(num_beams=1, num_return_sequences=1, temperature=None) == params_of()


def test_do_sample_false_is_greedy():
    assert params_of(do_sample=False, temperature=1).temperature == 0


def test_stop_strings_come_from_both_names():
    assert params_of(until=["", "."], stop="!").stop == [".", "!"]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"num_beams": 10}, "num_beams=10 .* --gen_kwargs num_beams=1"),
        ({"max_length": 99}, "max_length=99 .* give max_gen_toks"),
        ({"typical_p": 0.9}, "typical_p=0.9 .* SamplingParams"),
    ],
)
def test_an_unsupported_generation_argument_says_what_to_give(argument, message):
    with pytest.raises(ValueError, match=message):
        params_of(**argument)


def test_max_length_is_the_engines_max_model_len():
    assert harness_args.engine_args({"max_length": 99, "device": "cpu"}) == {"max_model_len": 99}


@pytest.mark.parametrize(
    ("model_args", "message"),
    [
        ({"max_length": 99, "max_model_len": 100}, "give only one"),
        ({"temperature": 1}, "temperature .* --gen_kwargs"),
        ({"parallelize": True}, "'parallelize' is not an engine argument"),
    ],
)
def test_an_unsupported_model_argument_says_what_to_give(model_args, message):
    with pytest.raises(ValueError, match=message):
        evaluation.BlockServeLM("toy-llada", **model_args)


@pytest.fixture
def model(llada, monkeypatch):
    """The harness's model over the shared engine, with a shorter context."""
    monkeypatch.setattr(evaluation, "start_llm", lambda *args: llada.llm)
    # The renderer caches its limit at first use, which would leave this one to later tests.
    renderer = llada.llm.renderer
    shorter = dataclasses.replace(renderer.default_cmpl_tok_params, max_total_tokens=MAX_MODEL_LEN)
    monkeypatch.setattr(renderer, "default_cmpl_tok_params", shorter)
    monkeypatch.setattr(llada.llm.model_config, "max_model_len", MAX_MODEL_LEN)
    monkeypatch.setattr(llada.llm, "generate", mock.Mock(wraps=llada.llm.generate))
    return evaluation.BlockServeLM("toy-llada", samples=2)


def generate(model, context, **generation_kwargs):
    return model.generate_until([SimpleNamespace(args=(context, generation_kwargs))], True)[0]


def lengths_sent(model):
    """The length of the last prompt, and its max_tokens."""
    (prompt,), (params,) = model.llm.generate.call_args.args
    return len(prompt["prompt_token_ids"]), params.max_tokens


def context_of(model, num_tokens):
    context = " fox" * num_tokens
    assert len(model.tok_encode(context)) == num_tokens
    return context


@pytest.mark.parametrize("max_gen_toks", [MAX_MODEL_LEN - 1, MAX_MODEL_LEN, 32768])
def test_a_reply_limit_that_fills_the_context_gives_way(model, caplog, max_gen_toks):
    reply = generate(model, model.apply_chat_template(QUESTION), max_gen_toks=max_gen_toks)

    assert reply == "It is Lima."
    assert "max_gen_toks does not fit max_model_len (600) in 1 of 1 requests" in caplog.text


@pytest.mark.parametrize(("max_gen_toks", "reply_len"), [(20, 20), (32768, 256)])
def test_a_long_prompt_is_cut_with_a_warning(model, caplog, max_gen_toks, reply_len):
    generate(model, context_of(model, 590), max_gen_toks=max_gen_toks, threshold=0)

    assert lengths_sent(model) == (MAX_MODEL_LEN - reply_len, reply_len)
    assert f"lose up to {reply_len - 10} tokens at their start" in caplog.text


def test_the_cut_of_a_scored_context_is_logged(model, caplog):
    model.loglikelihood([SimpleNamespace(args=(context_of(model, 600), " owl"))], True)

    assert "1 of 1 prompts do not fit max_model_len (600)" in caplog.text


def test_an_answer_that_leaves_no_room_for_its_context_is_an_error(model):
    with pytest.raises(ValueError, match="an answer of 600 tokens leaves no room"):
        model.loglikelihood([SimpleNamespace(args=("Repeat:", context_of(model, 600)))], True)


def test_a_request_that_fits_is_not_warned_of(model, caplog):
    generate(model, model.apply_chat_template(QUESTION), max_gen_toks=32)

    assert "max_model_len" not in caplog.text
