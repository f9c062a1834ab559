"""However a reply is cut into chunks, vLLM's parsers stream the same reasoning, text and calls."""

import json

import pytest
from prompts import user_message
from toys import toy_path
from transformers import AutoTokenizer
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.parser.parser_manager import ParserManager

from vllm_blockserve.frontend.api_call import open_call

pytestmark = pytest.mark.usefixtures("llada")  # An engine installs the patches.

REPLY = "<think>Count 1 2 3 é€.</think>It is Lima."
PET_CALL = '<tool_call>\n{"name": "Pet", "arguments": {"kind": "fox"}}\n</tool_call>'
# Each of these has its own code for the markers <think> and </think>.
PARSERS = ["deepseek_r1", "deepseek_v4", "ernie45", "glm45", "kimi_k2", "qwen3", "step3"]


@pytest.fixture(scope="module")
def tokenizer():
    tokenizer = AutoTokenizer.from_pretrained(toy_path("llada"))
    tokenizer.add_tokens(["<think>", "</think>", "<tool_call>", "</tool_call>"])
    return tokenizer


def chat_request():
    tool = {"type": "function", "function": {"name": "Pet", "parameters": {}}}
    return ChatCompletionRequest(messages=user_message("a"), tools=[tool], tool_choice="auto")


def stream(parser, tokenizer, reply, chunk_size, num_chars_held_back=0):
    """The parser's messages. As under a stop string, the text may lag behind its tokens."""
    request = chat_request()
    token_ids = tokenizer.encode(reply, add_special_tokens=False)
    messages = []
    sent_text = ""
    for start in range(0, len(token_ids), chunk_size):
        end = start + chunk_size
        finished = end >= len(token_ids)
        text = tokenizer.decode(token_ids[:end]).rstrip("\N{REPLACEMENT CHARACTER}")
        if not finished:
            text = text[: max(len(text) - num_chars_held_back, 0)]
        with open_call():
            message = parser.parse_delta(
                delta_text=text[len(sent_text) :],
                delta_token_ids=token_ids[start:end],
                request=request,
                prompt_token_ids=[9],
                finished=finished,
            )
        sent_text = text
        if message:
            messages.append(message)
    return messages


def joined(messages, field):
    return "".join(getattr(message, field) or "" for message in messages)


@pytest.mark.parametrize("num_chars_held_back", [0, 5])
@pytest.mark.parametrize("name", PARSERS)
def test_streamed_reasoning_joins_to_the_whole_reply(tokenizer, name, num_chars_held_back):
    parser_class = ParserManager.get_parser(reasoning_parser_name=name)
    reasoning, content, _ = parser_class(tokenizer).parse(REPLY, chat_request())
    assert content == "It is Lima."

    for chunk_size in (1, 2, 3, 5, 100):
        parser = parser_class(tokenizer)
        messages = stream(parser, tokenizer, REPLY, chunk_size, num_chars_held_back)

        assert joined(messages, "reasoning") == reasoning
        assert joined(messages, "content") == content


def test_a_chunk_has_one_entry_for_each_tool_call(tokenizer):
    parser_class = ParserManager.get_parser("hermes", "deepseek_r1", enable_auto_tools=True)
    reply = f"<think>fox</think>{PET_CALL}{PET_CALL}"

    (message,) = stream(parser_class(tokenizer), tokenizer, reply, chunk_size=1000)

    assert message.reasoning == "fox"
    assert [call.index for call in message.tool_calls] == [0, 1]
    for call in message.tool_calls:
        assert call.id
        assert call.function.name == "Pet"
        assert json.loads(call.function.arguments) == {"kind": "fox"}


def test_another_models_parser_gets_its_chunks_as_they_are(tokenizer):
    parser = ParserManager.get_parser(reasoning_parser_name="deepseek_r1")(tokenizer)
    text = "<think>Count 1 2"
    token_ids = tokenizer.encode(text, add_special_tokens=False)
    unpatched = type(parser).__bases__[-1](tokenizer)

    message = parser.parse_delta(text, token_ids, chat_request(), [9], finished=False)

    assert message == unpatched.parse_delta(text, token_ids, chat_request(), [9], finished=False)
