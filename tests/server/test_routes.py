"""Every route that generates behaves alike, streamed and not, with its official client."""

import json
import re
from typing import Literal

import anthropic
import openai
import pydantic
import pytest
import requests
from prompts import random_prompt, user_message
from toys import MASK, reference_outputs, toy_path
from transformers import AutoTokenizer

from vllm_blockserve.config import support

QUESTION = "Count up from 1 to 12."
ANSWER = f"Sure: {' '.join(map(str, range(1, 13)))}."
TOKENIZER = AutoTokenizer.from_pretrained(toy_path("llada"))
PROMPT = TOKENIZER.apply_chat_template(
    user_message(QUESTION), add_generation_prompt=True, return_dict=False
)
QUOTA = {"rule": "quota", "steps": 4}


def completions(server, stream, extra):
    reply = server.client.completions.create(
        model="model", prompt=PROMPT, max_tokens=32, stream=stream, extra_body=extra
    )
    return "".join(part.choices[0].text for part in (reply if stream else [reply]))


def chat(server, stream, extra):
    reply = server.client.chat.completions.create(
        model="model", messages=user_message(QUESTION), stream=stream, extra_body=extra
    )
    return (
        "".join(part.choices[0].delta.content or "" for part in reply)
        if stream
        else reply.choices[0].message.content
    )


def responses(server, stream, extra):
    reply = server.client.responses.create(
        model="model", input=QUESTION, stream=stream, extra_body=extra
    )
    return list(reply)[-1].response.output_text if stream else reply.output_text


def messages(server, stream, extra):
    client = anthropic.Anthropic(base_url=server.url, api_key="none", max_retries=0)
    reply = client.messages.create(
        model="model",
        messages=user_message(QUESTION),
        max_tokens=32,
        stream=stream,
        extra_body=extra,
    )
    if stream:
        return "".join(event.delta.text for event in reply if event.type == "content_block_delta")
    return reply.content[0].text


class RefusedError(Exception):
    pass


def post(server, route, body):
    reply = requests.post(server.url + route, json={"model": "model"} | body, timeout=120)
    if reply.status_code == 400:
        raise RefusedError(reply.text)
    reply.raise_for_status()
    return [
        json.loads(line[6:]) for line in reply.text.splitlines() if line.startswith("data: {")
    ] or [reply.json()]


def tokens(server, stream, extra):
    params = {"max_tokens": 32} | {
        "extra_args" if name == "vllm_xargs" else name: extra[name] for name in extra
    }
    parts = post(
        server,
        "/inference/v1/generate",
        {"token_ids": PROMPT, "sampling_params": params, "stream": stream},
    )
    ids = [token for part in parts for choice in part["choices"] for token in choice["token_ids"]]
    return TOKENIZER.decode(ids, skip_special_tokens=True)


def chat_batch(server, stream, extra):
    (reply,) = post(
        server, "/v1/chat/completions/batch", {"messages": [user_message(QUESTION)]} | extra
    )
    return reply["choices"][0]["message"]["content"]


def invocations(server, stream, extra):
    parts = post(
        server, "/invocations", {"prompt": PROMPT, "max_tokens": 32, "stream": stream} | extra
    )
    return "".join(part["choices"][0]["text"] for part in parts)


WAYS = [
    (ask, stream)
    for ask in (completions, chat, responses, messages, tokens, invocations)
    for stream in (False, True)
]
each_way = pytest.mark.parametrize(("ask", "stream"), [*WAYS, (chat_batch, False)])


@each_way
def test_options_take_effect(server, ask, stream):
    before = server.metrics()["blockserve_passes_total"]
    options = {"block_length": 16, "rule": "quota", "steps": 1}
    assert ask(server, stream, {"vllm_xargs": options}) == ANSWER
    after = server.metrics()
    assert after["blockserve_passes_total"] - before == 1


@each_way
def test_standard_clients_pass_over_the_extras(server, ask, stream):
    assert (
        ask(server, stream, {"vllm_xargs": QUOTA | {"decode_order": True, "watch": stream}})
        == ANSWER
    )


@each_way
@pytest.mark.parametrize(
    ("extra", "named"),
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
def test_a_refusal_is_a_400_before_any_stream(server, ask, stream, extra, named):
    with pytest.raises(
        (openai.BadRequestError, anthropic.BadRequestError, RefusedError), match=named
    ):
        ask(server, stream, extra)


def test_a_sampling_parameter_that_a_route_would_drop_is_refused(server):
    with pytest.raises(anthropic.BadRequestError, match="seed would be ignored here"):
        messages(server, False, {"seed": 1})
    with pytest.raises(RefusedError, match="steps would be ignored here"):
        post(
            server, "/v1/chat/completions/render", {"messages": user_message(QUESTION), "steps": 4}
        )


def test_every_route_that_takes_a_post_is_classified(server):
    paths = requests.get(f"{server.url}/openapi.json", timeout=30).json()["paths"]
    posted = {path for path, methods in paths.items() if "post" in methods}
    assert (
        "/v1/messages" in posted
        and posted - {name for group in support.ROUTES for name in group.names} == set()
    )


def test_chat_can_echo(server):
    body = {
        "messages": [*user_message(QUESTION), {"role": "assistant", "content": "Sure: 1 2"}],
        "echo": True,
    }
    (reply,) = post(
        server,
        "/v1/chat/completions",
        body | {"continue_final_message": True, "add_generation_prompt": False},
    )
    assert reply["choices"][0]["message"]["content"] == ANSWER


def test_a_template_that_drops_the_tools_refuses_them(server):
    tool = {"name": "f", "input_schema": {"type": "object"}}
    with pytest.raises(anthropic.BadRequestError, match="chat template leaves them out"):
        messages(server, False, {"tools": [tool]})
    with pytest.raises(openai.BadRequestError, match="chat template leaves them out"):
        responses(server, False, {"tools": [{"type": "function", "name": "f", "parameters": {}}]})


class Pet(pydantic.BaseModel):
    kind: Literal["fox", "owl"]
    tame: bool


# The toy has never seen JSON, and would write white space for ever.
NO_BLANKS = {
    str(token): -100
    for token in range(1024)
    if TOKENIZER.decode([token]).isspace() and token != TOKENIZER.encode(" ")[-1]
}


def test_the_openai_clients_parse_and_a_forced_tool_call(server):
    bias = NO_BLANKS | {str(TOKENIZER.encode(" ")[-1]): -20}
    request = {
        "model": "model",
        "messages": user_message("Repeat: fox."),
        "logit_bias": bias,
        "max_tokens": 96,
    }
    assert isinstance(
        server.client.chat.completions.parse(**request, response_format=Pet)
        .choices[0]
        .message.parsed,
        Pet,
    )
    forced = {
        "tools": [openai.pydantic_function_tool(Pet)],
        "tool_choice": {"type": "function", "function": {"name": "Pet"}},
    }
    (call,) = (
        server.client.chat.completions.parse(**request, **forced).choices[0].message.tool_calls
    )
    assert isinstance(call.function.parsed_arguments, Pet)


@pytest.mark.parametrize(
    "tool_choice", ["required", {"type": "function", "function": {"name": "Pet"}}]
)
def test_a_forced_call_fits_the_schema_that_the_template_does_not_show(server, tool_choice):
    tool = {"type": "function", "function": {"name": "Pet", "parameters": Pet.model_json_schema()}}
    bias = NO_BLANKS | {str(TOKENIZER.encode(" ")[-1]): -20}

    reply = server.client.chat.completions.create(
        model="model",
        messages=user_message("Repeat: fox."),
        logit_bias=bias,
        max_tokens=96,
        tools=[tool],
        tool_choice=tool_choice,
    )

    assert Pet.model_validate_json(reply.choices[0].message.tool_calls[0].function.arguments)


def test_several_choices_with_no_temperature_name_our_default(server):
    with pytest.raises(RefusedError, match=r"default temperature is 0 .* send a temperature"):
        post(server, "/v1/completions", {"prompt": PROMPT, "n": 2})


def test_the_decision_route_is_listed_as_rejected(server):
    body = {
        "model": "model",
        "state": "x",
        "questions": {"q": {"type": "noul", "instructions": "y"}},
    }

    assert requests.post(f"{server.url}/v1/systemone", json=body, timeout=30).status_code == 501
    assert "/v1/systemone" in support.reasons(support.ROUTES)


@pytest.mark.parametrize(
    ("prompt", "template"), [("Sure: 1", " {} 3 {}."), ("Sure: 1 ", "{} 3 {}.")]
)
def test_the_space_before_a_mask_belongs_to_the_hole(server, prompt, template):
    options = {"template": template.replace("{}", "<|mdm_mask|>")}

    (choice,) = server.post(prompt=prompt, vllm_xargs=options, return_token_ids=True).json()[
        "choices"
    ]

    assert choice["prompt_token_ids"] == TOKENIZER.encode("Sure: 1")
    assert len(choice["token_ids"]) == 4


def test_watch_shows_a_character_of_several_tokens_whole(server):
    template = [MASK, MASK, *TOKENIZER.encode("😀你")]
    options = {"template": template, "rule": "quota", "watch": True, "confidence": "margin"}

    seen = comments(server.post(prompt=random_prompt(9), stream=True, vllm_xargs=options))

    assert seen[0]["open_block"][-7:] == ["", "", "", "😀", "", "", "你"]


def test_the_field_suffix_fills_the_gap(server):
    cases = [
        case
        for case in reference_outputs("authors/infill")
        if case["model"] == "toy-llada" and "suffix_text" in case
    ]
    for case in cases:
        options = {name: value for name, value in case["options"].items() if name != "template"}
        body = {
            "suffix": case["suffix_text"],
            "max_tokens": case["max_tokens"],
            "ignore_eos": False,
        }
        assert server.generate(case["prompt"], vllm_xargs=options, **body) == case["tokens"]
    assert cases


def test_a_score_is_the_sum_of_the_logprobs(server):
    case = next(
        case
        for case in reference_outputs("authors/likelihood")
        if case["model"] == "toy-llada" and not case["options"]
    )
    reply = server.post(
        prompt=case["context"], logprobs=0, vllm_xargs={"continuation": case["continuation"]}
    ).json()
    assert sum(reply["choices"][0]["logprobs"]["token_logprobs"]) == pytest.approx(
        case["exact"], abs=1e-3
    )


def comments(reply):
    return [
        json.loads(news) for news in re.findall(r"^: blockserve (.*)$", reply.text, re.MULTILINE)
    ]


def test_each_choice_carries_its_own_decode_order(server):
    body = {
        "prompt": [random_prompt(9), random_prompt(20, 1)],
        "n": 2,
        "temperature": 1,
        "seed": 1,
        "max_tokens": 30,
    }
    body |= {"ignore_eos": True, "vllm_xargs": QUOTA | {"decode_order": True}}
    orders = [choice["decode_order"] for choice in server.post(**body).json()["choices"]]
    assert orders[0] != orders[2] and all(
        len(order) == 30 and set(order) == {1, 2, 3, 4} for order in orders
    )
    streamed = {
        news["index"]: news["decode_order"] for news in comments(server.post(**body, stream=True))
    }
    assert streamed == dict(enumerate(orders))
    stopped = server.post(
        "messages",
        messages=user_message(QUESTION),
        max_tokens=32,
        stop_sequences=[" 5"],
        vllm_xargs={"decode_order": 1},
    )
    assert len(stopped.json()["decode_order"]) == stopped.json()["usage"]["output_tokens"] < 12


def test_a_watched_stream_shows_the_open_block_after_each_pass(server):
    options = {"rule": "quota", "steps": 8, "watch": True}
    seen = comments(
        server.post(
            prompt=random_prompt(9), max_tokens=32, ignore_eos=True, stream=True, vllm_xargs=options
        )
    )
    assert (
        len(seen) > 2
        and sum(news["tokens"] for news in seen) == 32
        and seen[-1]["open_block"] == []
    )
    assert all(news["open_block"].count(None) == 32 - 4 * news["passes"] for news in seen)
    assert comments(server.post(prompt=random_prompt(9), stream=True)) == []
