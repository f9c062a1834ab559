"""Every route that generates behaves alike, streamed or not."""

import pytest
import requests
from api_clients import (
    ANSWER,
    BAD_REQUEST_ERRORS,
    QUESTION,
    BadRequestError,
    ask_chat,
    ask_chat_batch,
    ask_completions,
    ask_invocations,
    ask_messages,
    ask_responses,
    ask_tokens,
    post,
)
from prompts import user_message

from vllm_blockserve.config import support

STREAMING_ROUTES = [
    ask_completions,
    ask_chat,
    ask_responses,
    ask_messages,
    ask_tokens,
    ask_invocations,
]
on_every_route = pytest.mark.parametrize(
    ("ask", "stream"),
    [
        *[(ask, False) for ask in STREAMING_ROUTES],
        *[(ask, True) for ask in STREAMING_ROUTES],
        (ask_chat_batch, False),
    ],
)


@on_every_route
def test_options_take_effect(server, ask, stream):
    in_one_pass = {"block_length": 16, "rule": "quota", "steps": 1}
    num_passes_before = server.metrics()["blockserve_passes_total"]

    answer = ask(server, {"vllm_xargs": in_one_pass}, stream)

    assert answer == ANSWER
    assert server.metrics()["blockserve_passes_total"] == num_passes_before + 1


@on_every_route
def test_standard_clients_ignore_the_extra_outputs(server, ask, stream):
    options = {"rule": "quota", "steps": 4, "decode_order": True, "watch": stream}

    assert ask(server, {"vllm_xargs": options}, stream) == ANSWER


@on_every_route
@pytest.mark.parametrize(
    ("extra_body", "message"),
    [
        ({"vllm_xargs": {"threshold": 7}}, "threshold=7"),
        ({"vllm_xargs": {"cfg_scale": 1}}, "guidance"),
        ({"vllm_xargs": {"max_new_tokens": 9}}, "send max_tokens as a parameter"),
        ({"block_length": 16}, "block_length would be ignored here: it goes inside"),
        ({"Threshold": 0.5}, "Threshold would be ignored"),
        ({"remasking": "low_confidence"}, "remasking would be ignored .*rule"),
        ({"gen_length": 64}, "send it as max_"),
    ],
    ids=str,
)
def test_a_bad_option_gets_status_400_before_any_stream(server, ask, stream, extra_body, message):
    with pytest.raises(BAD_REQUEST_ERRORS, match=message):
        ask(server, extra_body, stream)


def test_a_sampling_parameter_that_a_route_would_drop_is_rejected(server):
    with pytest.raises(BAD_REQUEST_ERRORS, match="seed would be ignored here"):
        ask_messages(server, {"seed": 1})


@pytest.mark.parametrize(
    ("path", "fields", "error_type"),
    [
        ("", {"vllm_xargs": {"threshold": 7}}, "invalid_request_error"),
        ("", {"vllm_xargs": {"threshold": 7}, "stream": True}, "invalid_request_error"),
        ("", {"messages": 5}, "invalid_request_error"),
        ("", {"system": "a" * 5_000_000}, "invalid_request_error"),
        ("", {"model": "another"}, "not_found_error"),
        ("/count_tokens", {"messages": 5}, "invalid_request_error"),
    ],
    ids=["option", "streamed", "field", "size", "model", "count_tokens"],
)
def test_an_error_of_the_messages_route_has_anthropics_type(server, path, fields, error_type):
    body = {"model": "model", "messages": user_message(QUESTION), "max_tokens": 8} | fields

    response = server.post(f"messages{path}", **body).json()

    assert response["type"] == "error"
    assert response["error"]["type"] == error_type
    assert response["error"]["message"]


def test_the_render_route_rejects_a_misplaced_option(server):
    body = {"messages": user_message(QUESTION), "steps": 4}

    with pytest.raises(BadRequestError, match="steps would be ignored here"):
        post(server, "/v1/chat/completions/render", body)


def test_the_support_table_lists_every_post_route(server):
    paths = requests.get(f"{server.url}/openapi.json", timeout=30).json()["paths"]
    post_routes = {path for path, methods in paths.items() if "post" in methods}
    listed_routes = {name for group in support.ROUTES for name in group.names}

    assert "/v1/messages" in post_routes
    assert post_routes - listed_routes == set()


def test_the_decision_route_is_rejected_as_the_support_table_says(server):
    body = {
        "model": "model",
        "state": "x",
        "questions": {"q": {"type": "noul", "instructions": "y"}},
    }

    response = requests.post(f"{server.url}/v1/systemone", json=body, timeout=30)

    assert response.status_code == 501
    assert "/v1/systemone" in support.rejection_reasons(support.ROUTES)
