"""Options and sampling parameters that mean over HTTP what they mean offline."""

import pytest
from api_clients import (
    ANSWER,
    BAD_REQUEST_ERRORS,
    ask_chat,
    ask_chat_batch,
    ask_completions,
    ask_invocations,
    ask_messages,
    ask_responses,
    ask_tokens,
)

from vllm_blockserve.decoding.options import REQUEST_OPTION_SPECS

ROUTES = [
    ask_completions,
    ask_chat,
    ask_chat_batch,
    ask_responses,
    ask_messages,
    ask_tokens,
    ask_invocations,
]
NUMERIC_OPTIONS = [name for name, spec in REQUEST_OPTION_SPECS.items() if "number" in spec.allowed]


@pytest.mark.parametrize("ask", ROUTES)
def test_false_is_no_threshold_on_any_route(server, ask):
    with pytest.raises(BAD_REQUEST_ERRORS, match="threshold=False is not valid"):
        ask(server, {"vllm_xargs": {"threshold": False}})


@pytest.mark.parametrize("name", NUMERIC_OPTIONS)
def test_true_is_no_number(server, name):
    with pytest.raises(BAD_REQUEST_ERRORS, match=f"{name}=True is not valid"):
        ask_completions(server, {"vllm_xargs": {name: True}})


@pytest.mark.parametrize("ask", ROUTES)
def test_false_switches_an_option_off(server, ask):
    # LLaDA would reject an editing_threshold of 0.
    options = {"editing_threshold": False, "guidance": False, "suffix": False}

    assert ask(server, {"vllm_xargs": options}) == ANSWER


def test_other_plugins_keys_pass(server):
    assert ask_chat(server, {"vllm_xargs": {"role": "prefill", "batch": 1}}) == ANSWER


def test_the_neutral_values_that_clients_send_leave_a_score_as_it_is(server):
    def token_logprobs(**fields):
        options = {"continuation": [9, 10, 11, 12]}
        response = server.post(prompt=[1, 9], logprobs=0, vllm_xargs=options, **fields)
        return response.json()["choices"][0]["logprobs"]["token_logprobs"]

    neutral = {"temperature": 0, "top_p": 1, "top_k": -1, "presence_penalty": 0, "seed": 1234}

    assert token_logprobs(**neutral) == pytest.approx(token_logprobs())


def test_a_filter_beside_a_continuation_is_rejected_on_the_tokens_route(server):
    fields = {"temperature": 0, "top_p": 0.5, "logprobs": 0, "vllm_xargs": {"continuation": [9]}}

    with pytest.raises(BAD_REQUEST_ERRORS, match=r"drop top_p=0\.5"):
        ask_tokens(server, fields)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"min_p": 0.1}, "min_p has no effect at temperature 0"),
        ({"do_sample": True}, "do_sample is ignored"),
    ],
)
def test_the_log_says_that_a_wish_to_sample_needs_a_temperature(server, fields, warning):
    assert ask_chat(server, fields) == ANSWER
    assert warning in server.log.read_text()
