"""Several devices on vLLM's own executors, and what happens when one of their processes ends."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import requests
from local_ray import local_ray
from prompts import random_prompt
from server_harness import Server
from toys import reference_outputs, toy_path

pytestmark = pytest.mark.slow

COMMON_FLAGS = ["--dtype", "float32", "--enforce-eager", "--kv-cache-memory-bytes", "100000000"]
TENSOR_PARALLEL = ["--tensor-parallel-size", "2"]
DATA_PARALLEL = ["--data-parallel-size", "2", "--api-server-count", "1"]
ONE_THREAD = {"OMP_NUM_THREADS": "1"}


def serve(family, flags, folder, env=ONE_THREAD):
    return Server(toy_path(family), *COMMON_FLAGS, *flags, log=folder / "log", env=env)


def assert_reference_outputs(server, family):
    def generate(case):
        max_tokens = case["max_tokens"]
        return server.generate(case["prompt"], max_tokens=max_tokens, vllm_xargs=case["options"])

    cases = reference_outputs(family)
    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(generate, cases)) == [case["tokens"] for case in cases]


def assert_both_engines_ran_passes(server):
    lines = requests.get(f"{server.url}/metrics", timeout=30).text.splitlines()
    num_passes_by_engine = [
        float(line.split()[-1]) for line in lines if line.startswith("vllm:blockserve_passes_total")
    ]
    assert len(num_passes_by_engine) == 2
    assert min(num_passes_by_engine) > 0


def start_long_stream(server):
    """Wait for a long reply's first event, and return an iterator over its remaining lines."""
    body = {
        "prompt": random_prompt(9),
        "max_tokens": 3000,
        "ignore_eos": True,
        "stream": True,
        "vllm_xargs": {"rule": "quota"},
    }
    response = requests.post(f"{server.url}/v1/completions", json=body, stream=True, timeout=120)
    lines = response.iter_lines()
    assert next(lines).startswith(b"data: ")
    return lines


def json_events(lines):
    for line in lines:
        if line.startswith(b"data: {"):
            yield json.loads(line.removeprefix(b"data: "))


# Starting a server is slow, so each of the next tests goes on to end the one that it has checked.
def test_tensor_parallel_serves_and_ends_with_an_error_when_a_worker_is_killed(tmp_path):
    with serve("dream", TENSOR_PARALLEL, tmp_path) as server:
        assert_reference_outputs(server, "dream")
        unseeded = server.post(
            prompt=random_prompt(9), temperature=1, top_p=0.9, logprobs=1, ignore_eos=True
        )
        assert unseeded.json()["usage"]["completion_tokens"] == 16

        lines = start_long_stream(server)
        children = server.process.children(recursive=True)
        worker = next(child for child in children if "Worker_TP1" in " ".join(child.cmdline()))
        worker.kill()

        assert any("error" in event for event in json_events(lines))
        server.process.wait(timeout=120)


def test_data_parallel_serves_and_ends_cleanly_on_sigterm(tmp_path):
    with serve("llada", DATA_PARALLEL, tmp_path) as server:
        assert_reference_outputs(server, "llada")
        assert_both_engines_ran_passes(server)

        lines = start_long_stream(server)
        children = server.process.children(recursive=True)
        server.process.send_signal(signal.SIGTERM)

        assert [line for line in lines if line][-1] == b"data: [DONE]"
        assert server.process.wait(timeout=120) == 0
        _, survivors = psutil.wait_procs(children, timeout=60)
        assert [child for child in survivors if child.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.parametrize("expert_parallel", [False, True])
@pytest.mark.parametrize("family", ["llada2", "llada-moe"])
def test_moe_models_give_the_reference_outputs_on_two_devices(tmp_path, family, expert_parallel):
    flag = "--enable-expert-parallel" if expert_parallel else "--no-enable-expert-parallel"
    with serve(family, [*TENSOR_PARALLEL, flag], tmp_path) as server:
        assert_reference_outputs(server, family)
        assert ("Expert parallelism is enabled" in server.log.read_text()) == expert_parallel


@pytest.fixture(scope="module")
def ray_env():
    """The environment that points a server at a local Ray cluster."""
    with local_ray() as environment:
        yield environment


def test_tensor_parallel_on_ray_gives_the_reference_outputs(tmp_path, ray_env):
    flags = [*TENSOR_PARALLEL, "--distributed-executor-backend", "ray"]
    with serve("llada", flags, tmp_path, env=ray_env) as server:
        assert_reference_outputs(server, "llada")
        assert "CpuRayWorker" in server.log.read_text()


def test_data_parallel_on_ray_gives_the_reference_outputs(tmp_path, ray_env):
    flags = [*DATA_PARALLEL, "--data-parallel-backend", "ray"]
    with serve("dream", flags, tmp_path, env=ray_env) as server:
        assert_reference_outputs(server, "dream")
        assert_both_engines_ran_passes(server)
