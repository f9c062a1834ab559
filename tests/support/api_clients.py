"""One question, asked on each route that generates, with its official client if it has one."""

import json
import re

import anthropic
import openai
import requests
from prompts import user_message
from toys import toy_path
from transformers import AutoTokenizer

QUESTION = "Count up from 1 to 12."
ANSWER = "Sure: 1 2 3 4 5 6 7 8 9 10 11 12."
TOKENIZER = AutoTokenizer.from_pretrained(toy_path("llada"))
QUESTION_TOKEN_IDS = TOKENIZER.apply_chat_template(
    user_message(QUESTION), add_generation_prompt=True, return_dict=False
)


class BadRequestError(Exception):
    """Status 400 from `post`."""


BAD_REQUEST_ERRORS = (openai.BadRequestError, anthropic.BadRequestError, BadRequestError)


def stream_chunks(response):
    """The JSON of each server-sent event."""
    return [json.loads(data) for data in re.findall(r"^data: (\{.*)$", response.text, re.M)]


def stream_comments(response):
    """The JSON of each comment that BlockServe has added to a stream."""
    return [json.loads(data) for data in re.findall(r"^: blockserve (.*)$", response.text, re.M)]


def post(server, path, body):
    """The chunks of a streamed response, or a whole response as the only chunk."""
    response = requests.post(server.url + path, json={"model": "model"} | body, timeout=120)
    if response.status_code == 400:
        raise BadRequestError(response.text)
    response.raise_for_status()
    return stream_chunks(response) or [response.json()]


# Each of these asks QUESTION with some extra fields in the body, and returns the answer's text.


def ask_completions(server, extra_body, stream=False):
    response = server.client.completions.create(
        model="model",
        prompt=QUESTION_TOKEN_IDS,
        max_tokens=32,
        stream=stream,
        extra_body=extra_body,
    )
    if stream:
        return "".join(chunk.choices[0].text for chunk in response)
    return response.choices[0].text


def ask_chat(server, extra_body, stream=False):
    response = server.client.chat.completions.create(
        model="model", messages=user_message(QUESTION), stream=stream, extra_body=extra_body
    )
    if stream:
        return "".join(chunk.choices[0].delta.content or "" for chunk in response)
    return response.choices[0].message.content


def ask_chat_batch(server, extra_body, stream=False):
    assert not stream, "this route does not stream"
    body = {"messages": [user_message(QUESTION)]} | extra_body
    (response,) = post(server, "/v1/chat/completions/batch", body)
    return response["choices"][0]["message"]["content"]


def ask_responses(server, extra_body, stream=False):
    response = server.client.responses.create(
        model="model", input=QUESTION, stream=stream, extra_body=extra_body
    )
    if stream:
        return list(response)[-1].response.output_text
    return response.output_text


def ask_messages(server, extra_body, stream=False):
    client = anthropic.Anthropic(base_url=server.url, api_key="none", max_retries=0)
    response = client.messages.create(
        model="model",
        messages=user_message(QUESTION),
        max_tokens=32,
        stream=stream,
        extra_body=extra_body,
    )
    if stream:
        deltas = [event.delta for event in response if event.type == "content_block_delta"]
        return "".join(delta.text for delta in deltas)
    return response.content[0].text


def ask_tokens(server, extra_body, stream=False):
    sampling_params = {"max_tokens": 32} | extra_body
    if "vllm_xargs" in sampling_params:
        sampling_params["extra_args"] = sampling_params.pop("vllm_xargs")
    body = {"token_ids": QUESTION_TOKEN_IDS, "sampling_params": sampling_params, "stream": stream}
    token_ids = []
    for chunk in post(server, "/inference/v1/generate", body):
        for choice in chunk["choices"]:
            token_ids += choice["token_ids"]
    return TOKENIZER.decode(token_ids, skip_special_tokens=True)


def ask_invocations(server, extra_body, stream=False):
    body = {"prompt": QUESTION_TOKEN_IDS, "max_tokens": 32, "stream": stream} | extra_body
    return "".join(chunk["choices"][0]["text"] for chunk in post(server, "/invocations", body))
