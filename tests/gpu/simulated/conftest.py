"""Engines on the simulated GPU. `make test-simulated-gpu` runs the tests in this folder."""

import pytest
from engine_harness import Engine
from toys import toy_path

CAPTURE_SIZES = {"cudagraph_capture_sizes": [32, 64, 128, 256]}
DEFAULT_ARGS = {
    "max_model_len": 512,
    "max_num_batched_tokens": 512,
    "max_num_seqs": 8,
    "kv_cache_memory_bytes": 2**23,
    "additional_config": {"blockserve": {"drafts": 0}},
    # Full graphs alone, since they need no torch.compile, which is slow.
    "compilation_config": CAPTURE_SIZES | {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY"},
}


@pytest.fixture(scope="session")
def start_engine():
    """A function that starts a small engine for a family's name or a checkpoint's path."""

    def start(model="llada", **engine_args):
        path = toy_path(model) if isinstance(model, str) else model
        engine = Engine(path, **DEFAULT_ARGS | engine_args)
        engine.configure()
        if "cpu_offload_gb" not in engine_args:
            # vLLM takes the simulated GPU's weights for offloaded ones, and pins them. Remove the
            # mark, or the simulation would take them for the host's.
            for weight in engine.model.parameters():
                vars(weight.untyped_storage()).clear()
        return engine

    return start


@pytest.fixture(scope="session")
def engines(start_engine):
    """One engine for each family, as vLLM starts it by default: compiled, with all graphs."""
    started = {}

    def get(family):
        if family not in started:
            started[family] = start_engine(family, compilation_config=CAPTURE_SIZES)
        return started[family]

    return get
