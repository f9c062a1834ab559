"""The environment, and the engines and servers that the tests share."""

import os

import pytest

from vllm_blockserve.tools.local_env import LOCAL_ONLY, OFFLINE

# vLLM reads these when it is imported.
if not os.environ.get("BLOCKSERVE_REAL_WEIGHTS"):
    os.environ.update(OFFLINE)
os.environ.update(LOCAL_ONLY, VLLM_ENABLE_V1_MULTIPROCESSING="0")
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # On any system, this keeps Ray on loopback.
# A Ray that starts by itself has a dashboard, which probes for a cloud's metadata service.
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"

import torch

if gpu := os.environ.get("SIMULATED_GPU"):
    import simulated_gpu

    simulated_gpu.install(gpu)
elif not torch.cuda.is_available():
    # Triton chooses its interpreter on import. If the variable stayed set, vLLM would use it too.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRITON_INTERPRET", "1")
        import triton.experimental.gluon  # noqa: F401

from engine_harness import Engine
from server_harness import Server
from toys import toy_path

pytest.register_assert_rewrite("kernel_checks", "modernbert_cases", "reference_model_checks")

# The simulation takes the whole process, so `make test-simulated-gpu` runs these alone.
collect_ignore = [] if gpu else ["gpu/simulated"]
if not os.environ.get("BLOCKSERVE_REAL_WEIGHTS"):  # Only `make test-real-weights` downloads models.
    collect_ignore.append("real_weights")


@pytest.fixture(scope="session")
def engines():
    """One eager float32 engine for each family, started when first asked for."""
    started = {}

    def get(family):
        if family not in started:
            started[family] = Engine(
                toy_path(family),
                enforce_eager=True,
                block_size=32,
                max_logprobs=-1,
                max_num_batched_tokens=8192,
            )
        return started[family]

    return get


@pytest.fixture(params=["llada", "dream"])
def engine(request, engines):
    """Each bidirectional family in turn, for its two kinds of logit shift."""
    yield from engines(request.param).lend()


@pytest.fixture
def llada(engines):
    yield from engines("llada").lend()


@pytest.fixture
def dream(engines):
    yield from engines("dream").lend()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A compiled LLaDA whose checkpoint has sampling defaults, and whose KV cache is small."""
    generation_config = {"max_new_tokens": 32, "temperature": 1.5}
    model = toy_path("llada", tmp_path_factory.mktemp("served"), generation=generation_config)
    flags = [
        "--scheduler=blockserve",
        "--dtype=float32",
        "--max-model-len=512",
        "--block-size=32",
        "--num-gpu-blocks-override=65",  # Four sequences of max_model_len, and vLLM's null block.
        "--enable-scale-out",
        "--enable-auto-tool-choice",
        "--tool-call-parser=hermes",
        '--additional-config={"blockserve": {"drafts": 0}}',
    ]
    with Server(model, *flags, log=model / "server.log") as running:
        yield running


@pytest.fixture(scope="session")
def public_server(tmp_path_factory):
    """A LLaDA behind an API key, with its whole context, LoRA and a short `max_wait`."""
    model = toy_path("llada", tmp_path_factory.mktemp("public"))
    flags = [
        "--dtype=float32",
        "--enforce-eager",
        "--api-key=none",
        "--enable-lora",
        "--max-lora-rank=8",
        # drafts=auto depends on timings at start-up, and the web UI's test counts passes.
        '--additional-config={"blockserve": {"max_wait": 2, "drafts": 0}}',
    ]
    env = {"VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1"}
    with Server(model, *flags, log=model / "server.log", env=env) as running:
        yield running


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep in one xdist process all the tests that share a server, or else a file."""
    for item in items:
        servers = {"server", "public_server"} & set(item.fixturenames)
        item.add_marker(pytest.mark.xdist_group(min(servers, default=item.path.stem)))
