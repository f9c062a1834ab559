"""SmolLM2 saved in block-causal formats with blocks of one, which makes the engine autoregressive.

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

LOGPROB_TOLERANCE = 1e-3
MAX_TOKENS = 40
PAGE_SIZE = 32
SERVER_FLAGS = [
    "--dtype=float32",
    "--enforce-eager",
    "--max-model-len=160",
    f"--block-size={PAGE_SIZE}",
]

CAPITAL = "What is the capital of France?"
HAIKU = "Write a haiku about rain."
EMOJI = "Repeat these emoji: 😀🎉🚀🌍"
TRANSLATION = "Translate 'hello, world' into Chinese."
CJK = "Repeat this: 你好，世界。こんにちは。"  # noqa: RUF001
COUNTING = "Count from one to twenty in words."
QUESTIONS = [CAPITAL, HAIKU, EMOJI, TRANSLATION, CJK, COUNTING]

TOKEN_IS = 314  # " is"
# A diffusion model pads its reply with end-of-text, so BlockServe stops at that token too, and
# lets a grammar end with it. vLLM does so only when it is told.
ALSO_STOP_AT_END_OF_TEXT = {"stop_token_ids": [0]}


def chat(question, **params):
    return {"messages": user_message(question), **params}


# transformers has no counterpart for these.
STOP_CASES = {
    "stop string": chat(COUNTING, stop=["thirty", "twenty in"]),
    "stop string, included": chat(HAIKU, stop=[" gentle"], include_stop_str_in_output=True),
    "stop within CJK": chat(CJK, stop=["世"]),
    "stop token": chat(CAPITAL, stop_token_ids=[TOKEN_IS]),
}
SAMPLING_CASES = {
    "min_tokens": chat(CAPITAL, min_tokens=20, **ALSO_STOP_AT_END_OF_TEXT),
    "penalties": chat(COUNTING, repetition_penalty=1.3, frequency_penalty=0.5),
    "regex of emoji and CJK": chat(
        "Say hello.", structured_outputs={"regex": "😀你好…[a-z]{3}"}, **ALSO_STOP_AT_END_OF_TEXT
    ),
    "choice": chat(
        CAPITAL, structured_outputs={"choice": ["Rome", "Paris"]}, **ALSO_STOP_AT_END_OF_TEXT
    ),
}
CASES = {question: chat(question) for question in QUESTIONS} | STOP_CASES | SAMPLING_CASES


def ask(server, case, stream=False):
    """The parts of a reply that the tests compare, whether it was streamed or not."""
    response = server.post(
        "chat/completions",
        temperature=0,
        max_tokens=MAX_TOKENS,
        logprobs=True,
        top_logprobs=2,
        return_token_ids=True,
        return_tokens_as_token_ids=True,
        stream=stream,
        **case,
    )
    assert response.status_code == 200, response.text
    body = response.content.decode()
    chunks = re.findall(r"^data: (\{.*)$", body, re.MULTILINE) if stream else [body]

    reply = {"token_ids": [], "text": "", "logprobs": [], "top_logprobs": []}
    for chunk in chunks:
        (choice,) = json.loads(chunk)["choices"]
        reply["token_ids"] += choice.get("token_ids") or []
        reply["text"] += choice["delta" if stream else "message"].get("content") or ""
        reply["finish_reason"] = choice["finish_reason"]
        reply["stop_reason"] = choice.get("stop_reason")
        if choice["logprobs"]:
            for entry in choice["logprobs"]["content"]:
                reply["logprobs"].append(entry["logprob"])
                reply["top_logprobs"] += [top["logprob"] for top in entry["top_logprobs"]]
    return reply


def ask_all_at_once(server, stream=False):
    with ThreadPoolExecutor(len(CASES)) as pool:
        replies = pool.map(lambda case: ask(server, case, stream), CASES.values())
        return dict(zip(CASES, replies))


def assert_same_replies(found, expected):
    for name, reply in expected.items():
        for field, value in reply.items():
            if field.endswith("logprobs"):
                value = pytest.approx(value, abs=LOGPROB_TOLERANCE)
            assert found[name][field] == value, f"{field} of {name!r}"


@pytest.fixture(scope="module")
def transformers_replies():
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
def vllm_replies(tmp_path_factory):
    """From a server that has not even loaded the plugin."""
    log = tmp_path_factory.mktemp("vllm") / "log"
    flags = [*SERVER_FLAGS, f"--kv-cache-memory-bytes={2**28}"]
    with Server(download(SMOLLM2), *flags, log=log, env={"VLLM_PLUGINS": ""}) as server:
        return {"whole": ask_all_at_once(server), "streamed": ask_all_at_once(server, stream=True)}


@pytest.fixture(scope="module", params=["nemotron", "fast-dllm-v2"])
def blockserve(request, tmp_path_factory, vllm_replies):
    """Its KV cache is too small for all the cases at once. It starts after vLLM's has stopped."""
    model = save_smollm2_as(request.param, tmp_path_factory.mktemp(request.param))
    flags = [*SERVER_FLAGS, "--num-gpu-blocks-override=16"]
    with Server(model, *flags, log=model / "log") as server:
        yield server


@pytest.fixture(scope="module")
def replies_in_one_batch(blockserve):
    return ask_all_at_once(blockserve)


def test_the_cases_exercise_emoji_cjk_and_stops(vllm_replies):
    replies = vllm_replies["streamed"]

    assert "🚀🌍" in replies[EMOJI]["text"]
    assert "你好" in replies[CJK]["text"]
    for name in STOP_CASES:
        assert replies[name]["stop_reason"] is not None, name


def test_a_batch_matches_transformers(replies_in_one_batch, transformers_replies):
    assert_same_replies(replies_in_one_batch, transformers_replies)


def test_a_batch_matches_vllm(replies_in_one_batch, vllm_replies):
    assert_same_replies(replies_in_one_batch, vllm_replies["whole"])


def test_streams_match_vllm_through_preemptions(blockserve, vllm_replies):
    num_preemptions = blockserve.metrics()["num_preemptions_total"]

    replies = ask_all_at_once(blockserve, stream=True)

    assert blockserve.metrics()["num_preemptions_total"] > num_preemptions
    assert_same_replies(replies, vllm_replies["streamed"])


@pytest.mark.parametrize("question", [CAPITAL, HAIKU, EMOJI], ids=["capital", "haiku", "emoji"])
def test_a_prefix_cache_hit_matches_transformers(blockserve, transformers_replies, question):
    ask(blockserve, chat(question, stop=["a", "e"]))  # Caches the prompt.
    num_hits = blockserve.metrics()["prefix_cache_hits_total"]

    reply = ask(blockserve, chat(question))

    assert blockserve.metrics()["prefix_cache_hits_total"] >= num_hits + PAGE_SIZE
    assert_same_replies({question: reply}, {question: transformers_replies[question]})
