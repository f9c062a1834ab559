import pytest
from engine_harness import Engine
from toys import toy_path

SMALL = {
    "max_model_len": 512,
    "max_num_batched_tokens": 512,
    "max_num_seqs": 8,
    "kv_cache_memory_bytes": 2**23,
    "additional_config": {"blockserve": {"drafts": 0}},
}
SIZES = {"cudagraph_capture_sizes": [32, 64, 128, 256]}


@pytest.fixture(scope="session")
def start():
    """Starts an engine with whole graphs alone, which need no compiler, unless the arguments say otherwise."""

    def start(model="llada", **arguments):
        uncompiled = {
            "compilation_config": SIZES | {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY"}
        }
        engine = Engine(
            toy_path(model) if isinstance(model, str) else model, **SMALL | uncompiled | arguments
        )
        engine.configure()
        if (
            "cpu_offload_gb" not in arguments
        ):  # vLLM takes the simulated weights for offloaded ones, and pins them.
            for weight in engine.model.parameters():
                vars(weight.untyped_storage()).clear()
        return engine

    return start


@pytest.fixture(scope="session")
def engines(start):
    """As by default: compiled, with both kinds of graph."""
    started = {}

    def get(family):
        if family not in started:
            started[family] = start(family, compilation_config=SIZES)
        return started[family]

    return get
