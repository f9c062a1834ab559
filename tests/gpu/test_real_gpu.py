"""`pytest -m gpu`: the kernel checks and the reference outputs, on a real GPU."""

import pytest
import torch
from engine_harness import Engine
from kernel_checks import *  # noqa: F403
from toys import reference_outputs, toy_path

from vllm_blockserve.cli.check import command

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]

SHARING = {"gpu_memory_utilization": 0.1}


@pytest.fixture(scope="module")
def device():
    return torch.device("cuda")


@pytest.mark.parametrize("eager", [True, False])
@pytest.mark.parametrize("family", ["llada", "dream"])
def test_the_reference_tokens_in_float32(family, eager, monkeypatch):
    monkeypatch.setenv(
        "TRITON_F32_DEFAULT", "ieee"
    )  # Triton's products would otherwise round to TF32.
    config = {"blockserve": {"kernels": "triton"}}
    engine = Engine(
        toy_path(family),
        enforce_eager=eager,
        attention_backend="TRITON_ATTN",
        additional_config=config,
        **SHARING,
    )
    cases = reference_outputs(family)
    assert engine.generate_cases(cases) == [case["tokens"] for case in cases]


@pytest.mark.parametrize("model", ["toy-llada:mid", "toy-dream:mid"])
def test_the_default_attention_in_bfloat16(model):
    assert command.check(model, SHARING) == 0
