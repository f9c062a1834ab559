"""A server that many clients share: heavy requests, LoRA adapters loaded by route, and the key."""

import threading
import time
from contextlib import contextmanager

import pytest
import requests
from checkpoints import save_checkpoint, save_random_lora
from engine_harness import Engine
from prompts import greedy_params, random_prompt
from server_harness import AUTH_HEADERS
from toys import END_OF_TEXT, END_OF_TURN, ROOT

pytestmark = pytest.mark.slow

HEAVY_REQUESTS = {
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


def num_passes(server):
    return server.metrics()["blockserve_passes_total"]


@contextmanager
def running_in_background(server, fields):
    """A context throughout which a streamed request runs. Its client then disconnects."""
    body = {"model": "model", "prompt": random_prompt(9), "stream": True, "ignore_eos": True}
    body |= fields
    # With `watch`, the client gets a line after each pass, and so notices when to disconnect.
    body["vllm_xargs"] = body.get("vllm_xargs", {}) | {"watch": True}
    disconnect = threading.Event()

    def read_stream():
        url = f"{server.url}/v1/completions"
        response = requests.post(url, json=body, headers=AUTH_HEADERS, stream=True, timeout=300)
        with response:
            for _ in response.iter_lines(chunk_size=None):
                if disconnect.is_set():
                    break

    num_passes_before = num_passes(server)
    client = threading.Thread(target=read_stream)
    client.start()
    try:
        while num_passes(server) < num_passes_before + 2:
            assert client.is_alive()
            time.sleep(0.1)
        yield
        assert client.is_alive(), "the background request ended too early"
    finally:
        disconnect.set()
        client.join()


@pytest.mark.parametrize("name", HEAVY_REQUESTS)
def test_a_short_request_is_answered_beside_a_heavy_one(public_server, name):
    def generate_short():
        options = {"rule": "quota", "steps": 2}
        return public_server.generate(random_prompt(9, seed=1), max_tokens=64, vllm_xargs=options)

    alone = generate_short()

    with running_in_background(public_server, HEAVY_REQUESTS[name]):
        num_passes_before = num_passes(public_server)
        start_time = time.monotonic()
        beside_heavy = generate_short()
        seconds = time.monotonic() - start_time
        num_passes_taken = num_passes(public_server) - num_passes_before

    print(f"beside {name}: {seconds:.1f} s, {num_passes_taken:.0f} passes")
    assert beside_heavy == alone
    assert num_passes_taken < 200


def test_a_lora_loaded_by_route_matches_merged_weights_and_survives_a_failed_load(
    public_server, tmp_path
):
    merged_weights = save_random_lora("llada", tmp_path / "lora", ["q_proj", "ff_out"], seed=1)
    merged_engine = Engine(
        save_checkpoint("llada", tmp_path / "merged", merged_weights), enforce_eager=True
    )
    prompt = random_prompt(20)
    options = {"rule": "quota", "steps": 4}
    no_end_tokens = {END_OF_TEXT: -100, END_OF_TURN: -100}
    expected = merged_engine.generate_one(
        prompt, greedy_params(32, options, logit_bias=no_end_tokens)
    )

    def load(name):
        path = str(tmp_path / name)
        return public_server.post("load_lora_adapter", lora_name=name, lora_path=path)

    def generate(model):
        return public_server.generate(
            prompt, model=model, max_tokens=32, vllm_xargs=options, logit_bias=no_end_tokens
        )

    assert load("lora").ok
    assert generate("lora") == expected
    assert generate("model") != expected

    assert not load("missing").ok
    assert generate("lora") == expected


def test_the_messages_route_rejects_a_missing_key_in_anthropics_words(public_server):
    response = requests.post(f"{public_server.url}/v1/messages", json={}, timeout=30)

    assert response.status_code == 401
    assert response.json()["error"]["type"] == "authentication_error"


def test_the_docs_list_every_route_that_needs_no_api_key(public_server):
    def get(path):
        return requests.get(public_server.url + path, timeout=30)

    paths = [*get("/openapi.json").json()["paths"], "/blockserve"]
    open_paths = [path for path in paths if get(path).status_code != 401]
    docs = (ROOT / "docs/deployment.md").read_text()

    assert "/invocations" in open_paths
    assert [path for path in open_paths if f"`{path}`" not in docs] == []
