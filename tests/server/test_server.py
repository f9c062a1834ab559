"""`vllm serve --scheduler blockserve`, compiled, through the OpenAI API."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from prompts import random_prompt, user_message
from toys import reference_outputs
from vllm import envs

COUNT = user_message("Count up from 1 to 80.")
COUNTED = f"Sure: {' '.join(map(str, range(1, 81)))}."


def events(response):
    return [
        json.loads(line[6:]) for line in response.text.splitlines() if line.startswith("data: {")
    ]


def test_the_goldens_all_at_once_on_a_small_pool_and_the_metrics_add_up(server):
    cases, before = reference_outputs("llada"), server.metrics()
    seen = []
    with ThreadPoolExecutor(len(cases)) as pool:
        replies = [
            pool.submit(
                server.generate,
                case["prompt"],
                max_tokens=case["max_tokens"],
                vllm_xargs=case["options"],
            )
            for case in cases
        ]
        while not all(reply.done() for reply in replies):
            seen.append(server.metrics())
            time.sleep(0.1)
    assert [reply.result() for reply in replies] == [case["tokens"] for case in cases]

    after = server.metrics()
    gained = {name: after[name] - before.get(name, 0) for name in after}
    generated = sum(case["max_tokens"] for case in cases)
    assert gained["generation_tokens_total"] == gained["blockserve_fixed_tokens_total"] == generated
    assert gained["prompt_tokens_total"] == sum(len(case["prompt"]) for case in cases)
    assert (
        gained["time_to_first_token_seconds_count"]
        == gained["request_queue_time_seconds_count"]
        == len(cases)
    )
    assert 0 < gained["request_queue_time_seconds_sum"] < gained["time_to_first_token_seconds_sum"]
    assert gained["blockserve_row_passes_total"] > sum(case.get("passes", 0) for case in cases)
    for gauge, most in (
        ("num_requests_running", 56),
        ("num_requests_waiting", 56),
        ("kv_cache_usage_perc", 1),
    ):
        assert 0 < max(each[gauge] for each in seen) <= most and after[gauge] == 0
    assert 0 < after["blockserve_budget_use"] <= 1


def test_rows_that_outgrow_the_pool_are_preempted_and_lose_nothing(server):
    request = {"max_tokens": 320, "ignore_eos": True, "vllm_xargs": {"rule": "quota", "steps": 4}}
    alone, before = server.generate(random_prompt(9), **request), server.metrics()
    choices = server.post(prompt=[random_prompt(9)] * 12, return_token_ids=True, **request).json()[
        "choices"
    ]
    assert [choice["token_ids"] for choice in choices] == [alone] * 12
    assert server.metrics()["num_preemptions_total"] > before["num_preemptions_total"]


def test_our_metrics_count_one_request_exactly(server):
    before = server.metrics()
    server.generate(random_prompt(10), max_tokens=32, vllm_xargs={"rule": "quota", "steps": 4})
    after = server.metrics()
    names = ["passes", "fixed_tokens", "refresh_tokens", "computed_tokens"]
    assert [after[f"blockserve_{n}_total"] - before[f"blockserve_{n}_total"] for n in names] == [
        4,
        32,
        42,
        42 + 96,
    ]
    for ratio, part, whole in (
        ("refresh_share", "refresh_tokens", "computed_tokens"),
        ("tokens_fixed_per_pass", "fixed_tokens", "row_passes"),
    ):
        assert (
            after[f"blockserve_{ratio}"]
            == after[f"blockserve_{part}_total"] / after[f"blockserve_{whole}_total"]
        )


def test_one_line_gives_policy_budget_and_capacity(server):
    line = (
        r"BlockServe: policy step, budget 4096 tokens, capacity \d+ requests and 2048 tokens of KV"
    )
    assert len(re.findall(line, server.log.read_text())) == 1


def test_the_checkpoints_length_and_temperature_are_not_the_defaults(server):
    create = server.client.chat.completions.create
    assert create(model="model", messages=COUNT).choices[0].message.content == COUNTED
    assert (
        create(model="model", messages=COUNT, max_tokens=96).choices[0].message.content == COUNTED
    )
    assert server.generate(random_prompt(9)) == server.generate(
        random_prompt(9), temperature=0, max_tokens=16
    )


@pytest.mark.parametrize("include_usage", [False, True])
def test_streaming_gives_the_same_text_and_usage_only_when_asked(server, include_usage):
    request = {
        "model": "model",
        "messages": COUNT,
        "extra_body": {"vllm_xargs": {"rule": "quota", "steps": 8}},
    }
    whole = server.client.chat.completions.create(**request)
    chunks = list(
        server.client.chat.completions.create(
            **request, stream=True, stream_options={"include_usage": include_usage}
        )
    )
    assert (
        "".join(chunk.choices[0].delta.content or "" for chunk in chunks if chunk.choices)
        == COUNTED
    )
    counts = [
        (each.usage.prompt_tokens, each.usage.completion_tokens)
        for each in [whole, *chunks]
        if each.usage
    ]
    assert counts == counts[:1] * (1 + include_usage)


def test_streamed_completions(server):
    chunks = events(
        server.post(
            prompt=random_prompt(9),
            max_tokens=40,
            ignore_eos=True,
            stream=True,
            return_token_ids=True,
        )
    )
    assert [
        token for each in chunks for token in each["choices"][0]["token_ids"]
    ] == server.generate(random_prompt(9), max_tokens=40)
    assert chunks[-1]["choices"][0]["finish_reason"] == "length"


def test_usage_counts_the_reply_and_not_its_blocks_filler(server):
    chat = [
        {"role": "system", "content": "Notes:" + " note" * 29},
        *user_message("Count up from 3 to 8."),
    ]
    usage = server.post("chat/completions", messages=chat, max_tokens=256).json()["usage"]
    assert (usage["prompt_tokens"], usage["completion_tokens"]) == (50, 10)


def test_temperature_zero_with_a_seed(server):
    assert server.generate(random_prompt(9), temperature=0, seed=42) == server.generate(
        random_prompt(9), temperature=0, seed=42
    )


@pytest.mark.parametrize(
    "field",
    [
        {"top_k": 1},
        {"top_p": 0.1},
        {"min_p": 0.9},
        {"presence_penalty": 2},
        {"frequency_penalty": 2},
        {"repetition_penalty": 2},
        {"logit_bias": {"300": 100}},
    ],
    ids=str,
)
def test_each_sampling_field_takes_effect(server, field):
    request = {
        "max_tokens": 64,
        "temperature": 2,
        "seed": 1,
        "vllm_xargs": {"rule": "quota", "steps": 8},
    }
    prompts = (random_prompt(30, seed) for seed in range(8))
    assert any(
        server.generate(prompt, **request) != server.generate(prompt, **request, **field)
        for prompt in prompts
    )


def test_choices_and_logprobs(server):
    reply = server.client.chat.completions.create(
        model="model",
        messages=COUNT,
        n=2,
        temperature=0.5,
        max_tokens=5,
        logprobs=True,
        top_logprobs=3,
    )
    assert [
        [len(token.top_logprobs) for token in each.logprobs.content] for each in reply.choices
    ] == [[3] * 5] * 2
    assert reply.usage.completion_tokens == 10


TOOL = {"type": "function", "function": {"name": "one", "parameters": {"type": "object"}}}


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"prompt": ""}, "empty"),
        ({"prompt": [7] * 600}, "512"),
        ({"prompt": [7, 99999]}, "99999"),
        ({"prompt": "a", "max_tokens": 600}, "512"),
        (
            {"prompt": "a", "vllm_xargs": {"block_length": 8192}},
            "block_length=8192 is above max_model_len (512)",
        ),
        (
            {"prompt": "a", "max_tokens": 256, "vllm_xargs": {"steps": 8, "threshold": 0.9}},
            "steps=8",
        ),
        ({"prompt": "a", "prompt_logprobs": 1}, "prompt_logprobs"),
        ({"prompt": "a", "echo": True, "logprobs": 1}, "echo with logprobs"),
        ({"prompt": "a", "logprobs": 500}, "logprobs"),
        ({"prompt": "a", "suffix": "b", "vllm_xargs": {"template": [5]}}, "suffix"),
        ({"prompt": "a", "suffix": " fox" * 500, "max_tokens": 64}, "max_model_len is 512"),
        ({"prompt": "a", "max_tokens": 400, "min_tokens": 401}, "min_tokens"),
        ({"prompt": "a" * 5_000_000, "truncate_prompt_tokens": 100}, "the limit is 4202496"),
        ({"prompt": "a", "vllm_xargs": {f"k{n}": 1 for n in range(100_000)}}, "the limit is 256"),
        (
            {"prompt": "a", "allowed_token_ids": [7] * 1_000_000, "n": 64, "temperature": 1},
            "the limit is 262144",
        ),
        ({"prompt": ["a"] * 20_000}, "1024"),
        ({"prompt": ["a"] * 3, "n": 8000, "temperature": 1}, "24000 choices"),
        ({"prompt": "a", "use_beam_search": True, "n": 2}, "beam search"),
        ({"messages": COUNT, "use_beam_search": True}, "beam search"),
        ({"messages": COUNT, "length_penalty": 2}, "length_penalty"),
        ({"messages": COUNT, "bad_words": [" "]}, "bad_words"),
        ({"messages": COUNT, "tools": [TOOL]}, "tool"),
        ({"messages": COUNT, "kv_transfer_params": {"a": 1}}, "kv_transfer_params"),
        ({"messages": COUNT, "vllm_xargs": {"treshold": 0.5}}, "did you mean 'threshold'"),
        ({"messages": COUNT, "threshold": 0.5}, "vllm_xargs"),
        ({"messages": COUNT, "structured_outputs": {"regex": "("}}, "regex"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_a_400_and_the_next_request_succeeds(server, body, named, stream):
    reply = server.post(
        "chat/completions" if "messages" in body else "completions", stream=stream, **body
    )
    assert reply.status_code == 400 and named in reply.json()["error"]["message"]
    assert len(server.generate([1, 9], max_tokens=2, vllm_xargs={"threshold": 0})) == 2


def test_stop_tokens_that_pass_vllms_limit_only_with_the_models_own(server):
    most = getattr(envs, "VLLM_MAX_STOP_TOKEN_IDS", None)
    reply = server.post(
        prompt="a", max_tokens=2, stop_token_ids=list(range(500, 500 + (most or 128)))
    )
    assert reply.status_code == (400 if most else 200)
    assert len(server.generate([1, 9], max_tokens=2, vllm_xargs={"threshold": 0})) == 2
