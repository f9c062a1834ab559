"""Many clients, good and bad, on a KV cache small enough to force preemption.

`make soak` sends 2,000 requests.
"""

import os
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from prompts import random_prompt
from toys import MASK

pytestmark = pytest.mark.slow

NUM_REQUESTS = int(os.environ.get("SOAK_REQUESTS", 300))
NUM_CLIENTS = 64
NUM_DISTINCT_BODIES = 40
TIME_LIMIT_SECONDS = 1800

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
# In these lists, an entry that appears twice is chosen twice as often.
SAMPLING_FIELDS = [
    {},
    {},
    {"temperature": 0.8, "seed": 5, "top_k": 10},
    {"frequency_penalty": 0.7, "logprobs": 2},
]
ABANDONED_FIELDS = [
    {},
    {},
    {"n": 200, "temperature": 1},
    {
        "max_tokens": 400,
        "vllm_xargs": {"block_length": 512, "cache": "none", "rule": "quota", "watch": True},
    },
]
INVALID_FIELDS = [
    {"prompt": ""},
    {"prompt": [9] * 512},
    {"vllm_xargs": {"threshold": 7}},
    {"vllm_xargs": {"blocklength": 8}},
    {"prompt_logprobs": 1},
    {"allowed_token_ids": [MASK]},
    {"vllm_xargs": {f"key{index}": 1 for index in range(300_000)}},
    {"allowed_token_ids": [7] * 2_000_000, "n": 64, "temperature": 1},
    {"prompt": "fox " * 5_000_000, "truncate_prompt_tokens": 100},
]


def random_body(rng, prompt_seed):
    return {
        "prompt": random_prompt(rng.randint(1, 80), prompt_seed),
        "max_tokens": rng.choice([8, 40, 200]),
        "vllm_xargs": rng.choice(OPTIONS),
        "ignore_eos": rng.random() < 0.7,
        **rng.choice(SAMPLING_FIELDS),
    }


# Each of these sends one request, and describes its outcome.


def send_valid(server, body, expected_token_ids):
    if server.generate(**body) == expected_token_ids:
        return "same tokens"
    return f"different tokens for {body}"


def send_invalid(server, body, rng):
    response = server.post(**body | rng.choice(INVALID_FIELDS), stream=rng.random() < 0.5)
    return f"invalid, status {response.status_code}"


def send_and_abandon(server, body, rng):
    """The client disconnects after the first line of the stream."""
    body = body | {"model": "model", "stream": True, "max_tokens": 256, "ignore_eos": True}
    body |= rng.choice(ABANDONED_FIELDS)
    url = f"{server.url}/v1/completions"
    with requests.post(url, json=body, stream=True, timeout=120) as response:
        assert next(response.iter_lines()).startswith((b"data: ", b": blockserve "))
        return f"abandoned, status {response.status_code}"


def resident_mib(server):
    processes = [server.process, *server.process.children(recursive=True)]
    return sum(process.memory_info().rss for process in processes) / 2**20


def test_mixed_traffic_changes_no_output_and_leaks_nothing(server):
    deadline = time.monotonic() + TIME_LIMIT_SECONDS
    body_rng = random.Random(0)
    bodies = [random_body(body_rng, seed) for seed in range(NUM_DISTINCT_BODIES)]
    outputs_alone = [server.generate(**body) for body in bodies]

    def send(request_number):
        assert time.monotonic() < deadline
        rng = random.Random(request_number)
        index = rng.randrange(NUM_DISTINCT_BODIES)
        if request_number % 10 == 0:
            return send_invalid(server, bodies[index], rng)
        if request_number % 10 == 1:
            return send_and_abandon(server, bodies[index], rng)
        return send_valid(server, bodies[index], outputs_alone[index])

    before = server.metrics()
    outcomes = Counter()
    with ThreadPoolExecutor(NUM_CLIENTS) as pool:
        for outcome in pool.map(send, range(NUM_REQUESTS)):
            outcomes[outcome] += 1
            if outcomes.total() == NUM_REQUESTS // 3:
                warm_mib = resident_mib(server)
    final_mib = resident_mib(server)

    # vLLM updates its metrics only after a pass, so the last aborts need one more request.
    server.generate([1], max_tokens=1)
    after = server.metrics()
    num_preemptions = after["num_preemptions_total"] - before["num_preemptions_total"]
    print(f"{dict(outcomes)}; {num_preemptions:.0f} preemptions")
    print(f"{warm_mib:.0f} MiB after a third of the requests, {final_mib:.0f} MiB at the end")

    tenth = NUM_REQUESTS // 10
    assert outcomes == {
        "same tokens": 8 * tenth,
        "invalid, status 400": tenth,
        "abandoned, status 200": tenth,
    }
    assert num_preemptions > 0
    assert after["kv_cache_usage_perc"] == 0
    assert after["num_requests_running"] == 0
    assert after["num_requests_waiting"] == 0
    assert final_mib <= 1.05 * warm_mib
