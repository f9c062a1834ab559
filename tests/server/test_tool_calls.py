"""Tool calls and structured outputs, on a checkpoint whose chat template does not show tools."""

from typing import Literal

import anthropic
import openai
import pydantic
import pytest
from api_clients import TOKENIZER, ask_messages, ask_responses
from prompts import user_message
from toys import VOCAB_SIZE

CALL_PET = {"type": "function", "function": {"name": "Pet"}}


class Pet(pydantic.BaseModel):
    kind: Literal["fox", "owl"]
    tame: bool


@pytest.fixture(scope="module")
def json_request():
    """The toy has never seen JSON, and without this bias would write white space for ever."""
    logit_bias = {
        str(token_id): -100
        for token_id in range(VOCAB_SIZE)
        if TOKENIZER.decode([token_id]).isspace()
    }
    space_id = TOKENIZER.encode(" ")[-1]
    logit_bias[str(space_id)] = -20
    return {
        "model": "model",
        "messages": user_message("Repeat: fox."),
        "logit_bias": logit_bias,
        "max_tokens": 96,
    }


def test_the_messages_route_rejects_tools_that_the_model_would_not_see(server):
    tool = {"name": "f", "input_schema": {"type": "object"}}

    with pytest.raises(anthropic.BadRequestError, match="chat template leaves them out"):
        ask_messages(server, {"tools": [tool]})


def test_the_responses_route_rejects_tools_that_the_model_would_not_see(server):
    tool = {"type": "function", "name": "f", "parameters": {}}

    with pytest.raises(openai.BadRequestError, match="chat template leaves them out"):
        ask_responses(server, {"tools": [tool]})


def test_the_openai_client_parses_a_response_format(server, json_request):
    response = server.client.chat.completions.parse(**json_request, response_format=Pet)

    assert isinstance(response.choices[0].message.parsed, Pet)


def test_the_openai_client_parses_a_forced_tool_call(server, json_request):
    response = server.client.chat.completions.parse(
        **json_request, tools=[openai.pydantic_function_tool(Pet)], tool_choice=CALL_PET
    )

    (call,) = response.choices[0].message.tool_calls
    assert isinstance(call.function.parsed_arguments, Pet)


@pytest.mark.parametrize("tool_choice", ["required", CALL_PET])
def test_a_forced_call_fits_its_schema_without_strict(server, json_request, tool_choice):
    tool = {"type": "function", "function": {"name": "Pet", "parameters": Pet.model_json_schema()}}

    response = server.client.chat.completions.create(
        **json_request, tools=[tool], tool_choice=tool_choice
    )

    assert Pet.model_validate_json(response.choices[0].message.tool_calls[0].function.arguments)


def test_the_openai_client_builds_one_call_from_a_chunk_with_its_name_and_arguments(
    server, json_request
):
    tool = openai.pydantic_function_tool(Pet)
    in_one_chunk = {"stream_interval": json_request["max_tokens"]}

    with server.client.chat.completions.stream(
        **json_request, tools=[tool], tool_choice="required", extra_body=in_one_chunk
    ) as stream:
        chunks = [event.chunk for event in stream if event.type == "chunk"]
        calls = stream.get_final_completion().choices[0].message.tool_calls

    for chunk in chunks:
        indices = [entry.index for entry in chunk.choices[0].delta.tool_calls or ()]
        assert len(indices) == len(set(indices))
    assert isinstance(calls[0].function.parsed_arguments, Pet)
