"""Many clients, good and bad, on a KV pool that forces preemption. `make soak` sends 2,000 requests."""

import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from prompts import random_prompt

pytestmark = pytest.mark.slow

NUM_REQUESTS, NUM_CLIENTS, NUM_KINDS = int(os.environ.get("SOAK_REQUESTS", 300)), 64, 40
SECONDS = 1800
OPTIONS = [
    {},
    {"threshold": 0.5, "block_length": 16},
    {"rule": "quota", "steps": 4, "confidence": "entropy"},
    {"rule": "factor", "factor": 4, "confidence": "margin"},
    {"suffix": "full", "cache": "prefix", "threshold": 0.3},
    {"cache": "none", "rule": "quota", "steps": 3},
    {"guidance": 0.5, "rule": "quota", "steps": 2, "end_tokens": "last", "decode_order": True},
    {"rule": "dream", "steps": 5},
]
SAMPLING = [
    {},
    {},
    {"temperature": 0.8, "seed": 5, "top_k": 10},
    {"frequency_penalty": 0.7, "logprobs": 2},
]
INVALID = [
    {"prompt": ""},
    {"prompt": [9] * 512},
    {"vllm_xargs": {"threshold": 7}},
    {"vllm_xargs": {"blocklength": 8}},
    {"prompt_logprobs": 1},
    {"allowed_token_ids": [5]},
    {"vllm_xargs": {f"key{n}": 1 for n in range(300_000)}},
    {"allowed_token_ids": [7] * 2_000_000, "n": 64, "temperature": 1},
    {"prompt": "fox " * 5_000_000, "truncate_prompt_tokens": 100},
]
# Their clients leave after the first chunk.
HEAVY = [
    {},
    {},
    {"n": 200, "temperature": 1},
    {
        "max_tokens": 400,
        "vllm_xargs": {"block_length": 512, "cache": "none", "rule": "quota", "watch": True},
    },
]


def memory(server):
    return sum(
        process.memory_info().rss
        for process in [server.process, *server.process.children(recursive=True)]
    )


def test_soak(server):
    rng, deadline = random.Random(0), time.monotonic() + SECONDS
    kinds = [
        {"prompt": random_prompt(rng.randint(1, 80), n), "max_tokens": rng.choice([8, 40, 200])}
        | {"vllm_xargs": rng.choice(OPTIONS), "ignore_eos": rng.random() < 0.7}
        | rng.choice(SAMPLING)
        for n in range(NUM_KINDS)
    ]
    alone = [server.generate(**kind) for kind in kinds]

    def client(number):
        assert time.monotonic() < deadline
        own = random.Random(number)
        kind = own.randrange(NUM_KINDS)
        if number % 10 == 0:
            return f"invalid {server.post(**kinds[kind] | own.choice(INVALID), stream=own.random() < 0.5).status_code}"
        if number % 10 == 1:
            body = kinds[kind] | {
                "model": "model",
                "stream": True,
                "max_tokens": 256,
                "ignore_eos": True,
            }
            body |= own.choice(HEAVY)
            with requests.post(
                f"{server.url}/v1/completions", json=body, stream=True, timeout=120
            ) as reply:
                assert next(reply.iter_lines()).startswith((b"data: ", b": blockserve "))
                return f"left {reply.status_code}"
        return (
            "same" if server.generate(**kinds[kind]) == alone[kind] else f"different {kinds[kind]}"
        )

    before, outcomes, used = server.metrics(), Counter(), []
    with ThreadPoolExecutor(NUM_CLIENTS) as pool:
        for done, outcome in enumerate(pool.map(client, range(NUM_REQUESTS)), 1):
            outcomes[outcome] += 1
            if done in (NUM_REQUESTS // 3, NUM_REQUESTS):
                used.append(memory(server) / 2**20)
    server.generate(
        [1], max_tokens=1
    )  # vLLM reports after a pass, so this one reports the last aborts.
    after = server.metrics()
    preemptions = after["num_preemptions_total"] - before["num_preemptions_total"]
    print(
        dict(outcomes), f"{preemptions:.0f} preemptions; MiB after a third and at the end: {used}"
    )

    tenth = NUM_REQUESTS // 10
    assert outcomes == {"same": 8 * tenth, "invalid 400": tenth, "left 200": tenth}
    assert preemptions > 0
    assert (
        after["kv_cache_usage_perc"]
        == after["num_requests_running"]
        == after["num_requests_waiting"]
        == 0
    )
    assert used[1] <= 1.05 * used[0]
