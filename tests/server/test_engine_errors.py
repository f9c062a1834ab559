"""A request that only the engine can find fault with still gets status 400, and the reason."""

import json

import pytest
from api_clients import TOKENIZER, stream_comments
from prompts import user_message

QUESTION = "What is the capital of Peru?"
PROMPT_BY_ROUTE = {
    "completions": {"prompt": QUESTION},
    "chat/completions": {"messages": user_message(QUESTION)},
    "responses": {"input": QUESTION},
}
LATE_DEAD_END = {"grammar": 'root ::= "It is" rest\nrest ::= rest'}


def post(server, route, **fields):
    return server.post(route, **PROMPT_BY_ROUTE[route], **fields)


def assert_rejected(response, message):
    assert response.status_code == 400
    assert message in response.json()["error"]["message"]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("route", PROMPT_BY_ROUTE)
def test_a_grammar_that_allows_no_token_is_rejected(server, route, stream):
    response = post(server, route, structured_outputs={"grammar": "root ::= root"}, stream=stream)

    assert_rejected(response, "allows no next token")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"structured_outputs": {"choice": ["7"]}, "allowed_token_ids": [300]},
            "(structured_outputs, allowed_token_ids) allow no token",
        ),
        (
            {"bad_words": ["fox"], "allowed_token_ids": TOKENIZER.encode(" fox")},
            "(bad_words, allowed_token_ids) allow no token",
        ),
        # The frontend only parses a grammar, and so does not look for the token.
        ({"structured_outputs": {"grammar": "start: <|no_such_token|>"}}, "no_such_token"),
    ],
    ids=["choice", "bad words", "compilation"],
)
def test_constraints_that_cannot_be_met_are_rejected(server, fields, message, stream):
    response = post(server, "completions", n=2, temperature=1, stream=stream, **fields)

    assert_rejected(response, message)


@pytest.mark.parametrize("route", PROMPT_BY_ROUTE)
def test_a_dead_end_after_the_first_token_is_rejected(server, route):
    assert_rejected(post(server, route, structured_outputs=LATE_DEAD_END), "allows no next token")


@pytest.mark.parametrize("route", PROMPT_BY_ROUTE)
def test_a_stream_that_reaches_a_dead_end_ends_with_the_reason(server, route):
    response = post(server, route, structured_outputs=LATE_DEAD_END, stream=True)

    assert "allows no next token" in response.text


def test_a_constrained_stream_loses_no_chunk_or_comment_by_waiting_for_its_first_token(server):
    fields = {"structured_outputs": {"choice": ["It is Lima."]}, "vllm_xargs": {"decode_order": 1}}
    (expected,) = post(server, "chat/completions", **fields).json()["choices"]

    response = post(server, "chat/completions", stream=True, **fields)

    events = [line for line in response.text.splitlines() if line.startswith("data: {")]
    deltas = [json.loads(event.removeprefix("data: "))["choices"][0]["delta"] for event in events]
    assert "".join(delta.get("content") or "" for delta in deltas) == "It is Lima."
    assert stream_comments(response) == [{"index": 0, "decode_order": expected["decode_order"]}]


@pytest.mark.parametrize("route", ["completions", "chat/completions"])
@pytest.mark.parametrize("value", [5, "json", ["a"]])
def test_a_field_that_breaks_vllms_validators_is_rejected_by_name(server, route, value):
    response = post(server, route, structured_outputs=value)

    assert_rejected(response, f"structured_outputs={value!r} is not valid")
