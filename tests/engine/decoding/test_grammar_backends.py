"""Every structured output backend keeps the same promises."""

import json
import math
import re
from unittest import mock

import pytest
import vllm
from prompts import user_message
from toys import END_OF_TEXT, END_OF_TURN
from vllm import SamplingParams
from vllm.sampling_params import StructuredOutputsParams

QUESTION = "What is the capital of Peru?"
CHOICE = {"choice": ["It is Lima.", "No."]}


def use_backend(engine, name):
    return mock.patch.object(
        engine.llm.llm_engine.vllm_config.structured_outputs_config, "backend", name
    )


@pytest.fixture(params=["xgrammar", "guidance", "outlines"])
def backend(request, llada):
    with use_backend(llada, request.param):
        yield request.param


def ask(engine, constraint, question=QUESTION, options=None, max_tokens=64, **params):
    params = SamplingParams(
        temperature=0,
        max_tokens=max_tokens,
        structured_outputs=StructuredOutputsParams(**constraint),
        extra_args=options,
        **params,
    )
    (output,) = engine.llm.chat(user_message(question), params, use_tqdm=False)
    return output.outputs[0]


@pytest.mark.parametrize("end_token", [END_OF_TEXT, END_OF_TURN])
def test_an_end_token_comes_only_after_a_valid_reply(llada, backend, end_token):
    pattern = r'\{"city":"[^"]{0,30}"\}'  # The string has room for an end token's text.

    reply = ask(llada, {"regex": pattern}, logit_bias={end_token: 30})

    assert reply.finish_reason == "stop"
    assert re.fullmatch(pattern, reply.text)
    assert reply.token_ids[-1] == end_token


@pytest.mark.parametrize("logprobs", [None, 1])
def test_a_finished_grammar_ends_before_min_tokens(llada, backend, logprobs):
    reply = ask(llada, CHOICE, min_tokens=20, logprobs=logprobs)

    assert reply.text == "It is Lima."
    assert reply.finish_reason == "stop"
    assert len(reply.token_ids) < 20


def test_a_grammar_that_could_go_on_does_not_end_before_min_tokens(llada, backend):
    reply = ask(llada, {"regex": r"( \d+)+"}, min_tokens=12, logit_bias={END_OF_TEXT: 50})

    assert reply.finish_reason == "stop"
    assert len(reply.token_ids) == 13


def test_end_of_turn_ends_a_choice_if_end_of_text_is_banned(llada, backend):
    reply = ask(llada, CHOICE, options={"end_tokens": "never"})

    assert reply.text == "It is Lima."
    assert reply.token_ids[-1] == END_OF_TURN


def test_a_reply_goes_on_past_its_grammars_end_under_ignore_eos(llada, backend):
    reply = ask(llada, CHOICE, ignore_eos=True, max_tokens=24)

    assert reply.text.startswith("It is Lima.")
    assert len(reply.token_ids) == 24


def test_a_reply_that_may_not_end_is_told_why(llada, backend):
    reply = ask(llada, CHOICE, logit_bias=dict.fromkeys([END_OF_TEXT, END_OF_TURN], -math.inf))

    assert reply.finish_reason == "error"
    assert "(structured_outputs, logit_bias) allow no token" in reply.stop_reason


@pytest.mark.parametrize("name", ["xgrammar", "guidance"])
@pytest.mark.parametrize("grammar", ["root ::= root", 'root ::= "It" rest\nrest ::= rest'])
def test_a_grammar_that_never_finishes_is_an_error(llada, name, grammar):
    with use_backend(llada, name):
        reply = ask(llada, {"grammar": grammar})

    assert reply.finish_reason == "error"
    assert "the grammar of structured_outputs" in reply.stop_reason


def test_under_auto_each_request_gets_the_backend_that_supports_its_schema(llada):
    ask(llada, CHOICE)  # This goes to xgrammar, which would take any string for the next.
    schema = {"allOf": [{"type": "string"}, {"enum": ["yes", "no"]}]}

    reply = ask(llada, {"json": schema})

    assert json.loads(reply.text) in ("yes", "no")


@pytest.mark.skipif(vllm.__version__ >= "0.35", reason="it has dropped this backend")
def test_a_backend_that_vllm_cannot_start_fails_its_request_with_the_way_out(llada):
    with use_backend(llada, "lm-format-enforcer"):
        reply = ask(llada, CHOICE)

    assert reply.finish_reason == "error"
    assert "could not start the backend 'lm-format-enforcer'" in reply.stop_reason
    assert "--structured-outputs-config" in reply.stop_reason
