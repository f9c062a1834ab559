"""SmolLM2 in our block-causal formats with blocks of one, which makes the engine autoregressive.

transformers and unmodified vLLM on the original checkpoint are then references, in float32.
"""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from prompts import user_message
from real_models import SMOLLM2, download, save_smollm2_as
from server_harness import Server
from transformers import AutoModelForCausalLM, AutoTokenizer

TOLERANCE = 1e-3
MAX_TOKENS = 40
PAGE_SIZE = 32
SERVER_FLAGS = [
    "--dtype",
    "float32",
    "--enforce-eager",
    "--max-model-len",
    "160",
    "--block-size",
    str(PAGE_SIZE),
]
QUESTIONS = [
    "What is the capital of France?",
    "Write a haiku about rain.",
    "Repeat these emoji: 😀🎉🚀🌍",
    "Translate 'hello, world' into Chinese.",
    "Repeat this: 你好，世界。こんにちは。",  # noqa: RUF001
    "Count from one to twenty in words.",
]
# Requests that transformers has no counterpart for.
VLLM_CASES = {
    "stop string": {"messages": user_message(QUESTIONS[5]), "stop": ["5", "five"]},
    "stop string, included": {
        "messages": user_message(QUESTIONS[1]),
        "stop": [" the"],
        "include_stop_str_in_output": True,
    },
    "stop within CJK": {"messages": user_message(QUESTIONS[4]), "stop": ["世"]},
    "stop token": {"messages": user_message(QUESTIONS[0]), "stop_token_ids": [314]},
    "min_tokens": {"messages": user_message(QUESTIONS[0]), "min_tokens": 20},
    "penalties": {
        "messages": user_message(QUESTIONS[5]),
        "repetition_penalty": 1.3,
        "frequency_penalty": 0.5,
    },
    "regex of emoji and CJK": {
        "messages": user_message("Say hello."),
        "structured_outputs": {"regex": "😀你好…[a-z]{3}"},
    },
    "choice": {
        "messages": user_message(QUESTIONS[0]),
        "structured_outputs": {"choice": ["Rome", "Paris"]},
    },
}
CASES = {question: {"messages": user_message(question)} for question in QUESTIONS} | VLLM_CASES


def ask(server, case, stream=False):
    """The reply's token ids, text, finish reason, stop reason and top logprobs."""
    body = {
        "temperature": 0,
        "max_tokens": MAX_TOKENS,
        "logprobs": True,
        "top_logprobs": 2,
        "stream": stream,
    }
    response = server.post(
        "chat/completions", return_token_ids=True, return_tokens_as_token_ids=True, **body, **case
    )
    assert response.status_code == 200, response.text
    text = response.content.decode()
    chunks = re.findall(r"^data: (\{.*)$", text, re.MULTILINE) if stream else [text]
    choices = [json.loads(chunk)["choices"][0] for chunk in chunks]
    entries = [
        entry for choice in choices if choice["logprobs"] for entry in choice["logprobs"]["content"]
    ]
    return {
        "token_ids": [token_id for choice in choices for token_id in choice.get("token_ids") or ()],
        "text": "".join(
            choice["delta" if stream else "message"].get("content") or "" for choice in choices
        ),
        "end": (choices[-1]["finish_reason"], choices[-1].get("stop_reason")),
        "logprobs": [entry["logprob"] for entry in entries],
        "top_logprobs": [top["logprob"] for entry in entries for top in entry["top_logprobs"]],
    }


def ask_all_at_once(server, stream=False):
    with ThreadPoolExecutor(len(CASES)) as pool:
        return dict(zip(CASES, pool.map(lambda case: ask(server, case, stream), CASES.values())))


def assert_same_replies(found, expected):
    for name, reply in expected.items():
        for field, value in reply.items():
            wanted = pytest.approx(value, abs=TOLERANCE) if field.endswith("logprobs") else value
            assert found[name][field] == wanted, f"{field} of {name!r}"


@pytest.fixture(scope="module")
def from_transformers():
    tokenizer = AutoTokenizer.from_pretrained(download(SMOLLM2))
    model = AutoModelForCausalLM.from_pretrained(download(SMOLLM2), dtype=torch.float32)
    replies = {}
    for question in QUESTIONS:
        inputs = tokenizer.apply_chat_template(
            user_message(question), add_generation_prompt=True, return_tensors="pt"
        )
        output = model.generate(
            **inputs, max_new_tokens=MAX_TOKENS, output_logits=True, return_dict_in_generate=True
        )
        token_ids = output.sequences[0, inputs["input_ids"].shape[1] :]
        logprobs = torch.cat(output.logits).log_softmax(-1).gather(1, token_ids[:, None])
        replies[question] = {"token_ids": token_ids.tolist(), "logprobs": logprobs[:, 0].tolist()}
    return replies


@pytest.fixture(scope="module")
def from_vllm(tmp_path_factory):
    """By whether they were streamed. The plugin is not even loaded."""
    log = tmp_path_factory.mktemp("stock") / "log"
    flags = [*SERVER_FLAGS, "--kv-cache-memory-bytes", str(2**28)]
    with Server(download(SMOLLM2), *flags, log=log, env={"VLLM_PLUGINS": ""}) as server:
        return {stream: ask_all_at_once(server, stream) for stream in (False, True)}


@pytest.fixture(scope="module", params=["nemotron", "fast-dllm-v2"])
def blockserve(request, tmp_path_factory, from_vllm):
    """Its KV cache has room for each request's prompt, but not for all the replies."""
    model = save_smollm2_as(request.param, tmp_path_factory.mktemp(request.param))
    with Server(
        model, *SERVER_FLAGS, "--num-gpu-blocks-override", "16", log=model / "log"
    ) as server:
        yield server


@pytest.fixture(scope="module")
def in_one_batch(blockserve):
    return ask_all_at_once(blockserve)


def test_the_cases_hold_emoji_cjk_and_stops(from_vllm):
    replies = from_vllm[True]
    assert "😀" in replies[QUESTIONS[2]]["text"]
    assert "你好" in replies[QUESTIONS[4]]["text"]
    assert all(
        replies[name]["end"][1] is not None for name in VLLM_CASES if name.startswith("stop")
    )


def test_a_batch_has_the_replies_of_transformers(in_one_batch, from_transformers):
    assert_same_replies(in_one_batch, from_transformers)


def test_a_batch_has_the_replies_of_vllm(in_one_batch, from_vllm):
    assert_same_replies(in_one_batch, from_vllm[False])


def test_streams_through_preemptions_are_those_of_vllm(blockserve, from_vllm):
    preemptions = blockserve.metrics()["num_preemptions_total"]

    assert_same_replies(ask_all_at_once(blockserve, stream=True), from_vllm[True])
    assert blockserve.metrics()["num_preemptions_total"] > preemptions


def test_a_warm_prefix_cache_gives_the_replies_of_transformers(blockserve, from_transformers):
    for question in QUESTIONS[:3]:
        ask(blockserve, CASES[question] | {"stop": list("aeiou")})
        hits = blockserve.metrics()["prefix_cache_hits_total"]

        reply = ask(blockserve, CASES[question])

        assert blockserve.metrics()["prefix_cache_hits_total"] >= hits + PAGE_SIZE
        assert_same_replies({question: reply}, {question: from_transformers[question]})
