"""More than one device, on vLLM's own executors, and what happens when a process dies."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import requests
from prompts import random_prompt
from server_harness import Server
from toys import reference_outputs, toy_path

pytestmark = pytest.mark.slow

SMALL = ["--dtype", "float32", "--enforce-eager", "--kv-cache-memory-bytes", "100000000"]
ONE_THREAD = {"OMP_NUM_THREADS": "1"}


def assert_reference(server, family):
    cases = reference_outputs(family)
    with ThreadPoolExecutor(16) as pool:
        ask = lambda case: server.generate(
            case["prompt"], max_tokens=case["max_tokens"], vllm_xargs=case["options"]
        )  # noqa: E731
        assert list(pool.map(ask, cases)) == [case["tokens"] for case in cases]


def assert_both_engines_worked(server):
    lines = requests.get(f"{server.url}/metrics", timeout=30).text.splitlines()
    passes = [
        float(line.split()[-1]) for line in lines if line.startswith("vllm:blockserve_passes_total")
    ]
    assert len(passes) == 2 and min(passes) > 0


def long_stream(server):
    body = {
        "prompt": random_prompt(9),
        "max_tokens": 3000,
        "ignore_eos": True,
        "vllm_xargs": {"rule": "quota"},
    }
    reply = requests.post(
        f"{server.url}/v1/completions", json=body | {"stream": True}, stream=True, timeout=120
    )
    lines = reply.iter_lines()
    assert next(lines).startswith(b"data: ")
    return lines


def test_tensor_parallel_and_then_a_killed_worker(tmp_path):
    with Server(
        toy_path("dream"),
        *SMALL,
        "--tensor-parallel-size",
        "2",
        log=tmp_path / "log",
        env=ONE_THREAD,
    ) as server:
        assert_reference(server, "dream")
        unseeded = server.post(
            prompt=random_prompt(9), temperature=1, top_p=0.9, logprobs=1, ignore_eos=True
        )
        assert unseeded.json()["usage"]["completion_tokens"] == 16

        lines = long_stream(server)
        family = server.process.children(recursive=True)
        next(process for process in family if "Worker_TP1" in " ".join(process.cmdline())).kill()
        assert any("error" in json.loads(line[6:]) for line in lines if line.startswith(b"data: {"))
        server.process.wait(timeout=120)


@pytest.mark.parametrize("split", ["--no-enable-expert-parallel", "--enable-expert-parallel"])
@pytest.mark.parametrize("family", ["llada2", "llada-moe"])
def test_experts_on_two_devices(tmp_path, family, split):
    with Server(
        toy_path(family), *SMALL, "-tp", "2", split, log=tmp_path / "log", env=ONE_THREAD
    ) as server:
        assert_reference(server, family)
        assert ("Expert parallelism is enabled" in server.log.read_text()) == (
            split == "--enable-expert-parallel"
        )


def test_data_parallel_and_then_sigterm(tmp_path):
    flags = ["--data-parallel-size", "2", "--api-server-count", "1"]
    with Server(toy_path("llada"), *SMALL, *flags, log=tmp_path / "log", env=ONE_THREAD) as server:
        assert_reference(server, "llada")
        assert_both_engines_worked(server)

        lines = long_stream(server)
        family = server.process.children(recursive=True)
        server.process.send_signal(signal.SIGTERM)
        assert [line for line in lines if line][-1] == b"data: [DONE]"
        assert server.process.wait(timeout=120) == 0
        survivors = psutil.wait_procs(family, timeout=60)[1]
        assert [process for process in survivors if process.status() != psutil.STATUS_ZOMBIE] == []


@pytest.fixture(scope="module")
def ray_cluster(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        import ray

        # Ray's dashboard process asks cloud metadata addresses where it is, even with usage statistics off.
        patch.setattr("ray._private.node.Node.start_api_server", lambda *args, **kwargs: None)
        assert ray.util.get_node_ip_address() == "127.0.0.1"
        cluster = ray.init(
            address="local", num_cpus=4, include_dashboard=False, object_store_memory=2**27
        )
        yield {"RAY_ADDRESS": cluster.address_info["gcs_address"]}
        ray.shutdown()


def test_tensor_parallel_on_ray(tmp_path, ray_cluster):
    flags = ["--tensor-parallel-size", "2", "--distributed-executor-backend", "ray"]
    with Server(toy_path("llada"), *SMALL, *flags, log=tmp_path / "log", env=ray_cluster) as server:
        assert_reference(server, "llada")
        assert "CpuRayWorker" in server.log.read_text()


def test_data_parallel_on_ray(tmp_path, ray_cluster):
    flags = [
        "--data-parallel-size",
        "2",
        "--data-parallel-backend",
        "ray",
        "--api-server-count",
        "1",
    ]
    with Server(toy_path("dream"), *SMALL, *flags, log=tmp_path / "log", env=ray_cluster) as server:
        assert_reference(server, "dream")
        assert_both_engines_worked(server)
