"""The kernels and every model family on a real GPU. `make test-gpu` runs these.

The assertions are in `gpu_checks`, so that the tests on the simulated GPU exercise them too.
"""

import pytest
import torch
from engine_harness import Engine
from gpu_checks import (
    all_reference_outputs,
    assert_all_graphs_are_on,
    assert_blockserve_check_passes,
    assert_reference_outputs,
    assert_triton_kernels_are_used,
)
from kernel_checks import *  # noqa: F403
from masked_lm import save_tiny_modernbert
from toys import TOYS, toy_path

from vllm_blockserve.cli.check import command

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]

# The engines of all tests stay on the GPU, so none may ask for most of its memory to be free.
SHARED_GPU = {"gpu_memory_utilization": 0.1}
# As `blockserve check` starts an engine.
CHECK_ARGS = SHARED_GPU | {"max_model_len": 512, "max_num_seqs": 4}


@pytest.fixture(scope="module")
def device():
    return torch.device("cuda")


@pytest.mark.parametrize("enforce_eager", [True, False])
@pytest.mark.parametrize("family", TOYS)
def test_float32_gives_the_reference_outputs(family, enforce_eager, monkeypatch):
    # Triton's matmuls would otherwise round their inputs to TF32.
    monkeypatch.setenv("TRITON_F32_DEFAULT", "ieee")
    engine = Engine(
        toy_path(family),
        enforce_eager=enforce_eager,
        attention_backend="TRITON_ATTN",  # FlashAttention has no float32.
        additional_config={"blockserve": {"kernels": "triton"}},
        **SHARED_GPU,
    )

    assert_triton_kernels_are_used(engine)
    if not enforce_eager:
        assert_all_graphs_are_on(engine)
    assert_reference_outputs(engine, all_reference_outputs(family))


@pytest.mark.parametrize("family", TOYS)
def test_check_passes_with_the_default_attention_in_bfloat16(family):
    assert_blockserve_check_passes(Engine(toy_path(family), dtype="bfloat16", **CHECK_ARGS))


def test_check_passes_for_modernbert(tmp_path):
    # Its sliding window needs FlashAttention, so it can't be compared token by token in float32.
    checkpoint = save_tiny_modernbert(tmp_path)
    engine = Engine(checkpoint, dtype="float16", attention_backend="FLASH_ATTN", **CHECK_ARGS)
    assert_blockserve_check_passes(engine)


@pytest.mark.parametrize("model", ["toy-llada:mid", "toy-dream:mid"])
def test_check_passes_on_a_larger_model(model):
    assert command.check(model, SHARED_GPU) == 0
