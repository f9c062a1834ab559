"""A server that many clients share: heavy requests, adapters by route, and the key."""

import threading
import time
from contextlib import contextmanager

import pytest
import requests
from checkpoints import adapter, saved
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from server_harness import AUTH_HEADERS
from toys import END_OF_TEXT, END_OF_TURN, ROOT

pytestmark = pytest.mark.slow

HEAVY = {
    "one block of the whole budget": {
        "max_tokens": 4080,
        "vllm_xargs": {"block_length": 4096, "cache": "none", "rule": "quota"},
    },
    "ten thousand choices": {"max_tokens": 256, "n": 10_000, "temperature": 1},
    "long lists": {
        "max_tokens": 2000,
        "n": 32,
        "temperature": 1,
        "allowed_token_ids": [7, 8] * 100_000,
        "vllm_xargs": {"rule": "quota"},
    },
}


@contextmanager
def streaming(server, body):
    """The request runs within this, and its client leaves at the end."""
    body, leave = (
        {"model": "model", "prompt": random_prompt(9), "stream": True, "ignore_eos": True} | body,
        threading.Event(),
    )
    before = server.metrics()["blockserve_passes_total"]

    def read():
        with requests.post(
            f"{server.url}/v1/completions",
            json=body,
            headers=AUTH_HEADERS,
            stream=True,
            timeout=300,
        ) as reply:
            next((line for line in reply.iter_lines(chunk_size=None) if leave.is_set()), None)

    body["vllm_xargs"] = body.get("vllm_xargs", {}) | {
        "watch": True
    }  # So that the reader wakes at each pass.
    (reader := threading.Thread(target=read)).start()
    try:
        while server.metrics()["blockserve_passes_total"] < before + 2:
            assert reader.is_alive()
            time.sleep(0.1)
        yield
        assert reader.is_alive(), "the heavy request ended first"
    finally:
        leave.set()
        reader.join()


@pytest.mark.parametrize("name", HEAVY)
def test_a_short_request_is_answered_beside_a_heavy_one(public_server, name):
    short = {"max_tokens": 64, "vllm_xargs": {"rule": "quota", "steps": 2}}
    alone = public_server.generate(random_prompt(9, 1), **short)
    with streaming(public_server, HEAVY[name]):
        before, began = public_server.metrics()["blockserve_passes_total"], time.monotonic()
        assert public_server.generate(random_prompt(9, 1), **short) == alone
        passes = public_server.metrics()["blockserve_passes_total"] - before
        print(f"beside {name}: {time.monotonic() - began:.1f} s, {passes:.0f} passes")
        assert passes < 200


def test_adapters_are_loaded_and_used_through_vllms_routes(public_server, tmp_path):
    merged = saved(
        "llada", tmp_path / "merged", adapter("llada", tmp_path / "lora", ["q_proj", "ff_out"], 1)
    )
    bias, options = {END_OF_TEXT: -100, END_OF_TURN: -100}, {"rule": "quota", "steps": 4}
    wanted = Engine(merged, enforce_eager=True).generate_one(
        random_prompt(20), greedy_params(32, options, logit_bias=bias)
    )
    assert public_server.post(
        "load_lora_adapter", lora_name="mine", lora_path=str(tmp_path / "lora")
    ).ok
    body = {"max_tokens": 32, "vllm_xargs": options, "logit_bias": bias}
    assert (
        public_server.generate(random_prompt(20), model="mine", **body)
        == wanted
        != public_server.generate(random_prompt(20), **body)
    )
    assert not public_server.post(
        "load_lora_adapter", lora_name="none", lora_path=str(tmp_path / "missing")
    ).ok
    assert public_server.generate(random_prompt(20), model="mine", **body) == wanted


def test_the_routes_that_the_key_leaves_open_are_those_in_the_docs(public_server):
    paths = [
        *requests.get(f"{public_server.url}/openapi.json", timeout=30).json()["paths"],
        "/blockserve",
    ]
    left_open = [
        path
        for path in paths
        if requests.get(public_server.url + path, timeout=30).status_code != 401
    ]
    docs = (ROOT / "docs/deployment.md").read_text()
    assert (
        "/invocations" in left_open
        and [path for path in left_open if f"`{path}`" not in docs] == []
    )
