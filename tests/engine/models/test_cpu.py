"""The CPU's optimizations take effect, and don't change the results."""

import os
import platform
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from engine_harness import Engine
from prompts import greedy_params, user_message
from toys import toy_path

from vllm_blockserve import compat
from vllm_blockserve.models import model_class
from vllm_blockserve.worker.cpu import matmul
from vllm_blockserve.worker.cpu.last_layer import SkippingLlama

MATMUL_OPS = ("_C::onednn_mm", "mkl::_mkl_linear", "aten::linear")
REPORT_WHETHER_FREED_MEMORY_IS_KEPT = """
import psutil
from vllm_blockserve.worker.cpu.allocator import keep_freed_memory

keep_freed_memory()
rss_before = psutil.Process().memory_info().rss
allocation = b"x" * 2**27
del allocation
print(psutil.Process().memory_info().rss - rss_before > 2**26)
"""


@pytest.fixture(params=["mkl", "onednn", "torch"])
def each_matmul_library(request, monkeypatch):
    library = request.param
    ops = compat.cpu_ops()
    is_available = {
        "mkl": torch.backends.mkl.is_available(),
        "onednn": ops._supports_onednn,
        "torch": True,
    }
    if not is_available[library]:
        pytest.skip(f"this build has no {library}")
    monkeypatch.setattr(matmul, "_prefers_mkl", lambda: library == "mkl")
    monkeypatch.setattr(ops, "_supports_onednn", library == "onednn")


def small_integers(*shape):
    """A bfloat16 tensor whose matmuls are exact in float32, in any order of summation."""
    return torch.randint(-3, 4, shape).bfloat16()


def upcasting_layer(output_size, input_size, keep_copy):
    weight = torch.nn.Parameter(small_integers(output_size, input_size), requires_grad=False)
    layer = SimpleNamespace(weight=weight)
    matmul._prepare_layer(layer, keep_copy)
    return layer


@pytest.mark.usefixtures("each_matmul_library")
@pytest.mark.parametrize("keep_copy", [False, True])
@pytest.mark.parametrize(("output_size", "input_size"), [(30, 16), (1000, 768)])
def test_an_upcast_matmul_is_exact_at_any_size(monkeypatch, keep_copy, output_size, input_size):
    chunk_size = output_size // 4 + 1  # Four chunks, of which the last is shorter.
    monkeypatch.setattr(matmul, "UPCAST_CHUNK_NUMEL", chunk_size * input_size)
    torch.manual_seed(0)
    layer = upcasting_layer(output_size, input_size, keep_copy)
    bias = small_integers(output_size)

    for batch_shape in [(1,), (2, 5), (32,), (255,), (256,), (257,), (2050,)]:
        x = small_integers(*batch_shape, input_size)
        expected = x.float() @ layer.weight.float().T
        assert torch.equal(layer.cpu_linear(x, layer.weight, None), expected.bfloat16())
        assert torch.equal(layer.cpu_linear(x, layer.weight, bias), (expected + bias).bfloat16())


@pytest.mark.usefixtures("each_matmul_library")
def test_reloaded_weights_take_effect():
    layer = upcasting_layer(30, 16, keep_copy=True)
    new_values = small_integers(30, 16)

    # To reload, vLLM prepares a new parameter and then moves its values into the old one.
    old_parameter = layer.weight
    layer.weight = torch.nn.Parameter(new_values, requires_grad=False)
    matmul._prepare_layer(layer, keep_copy=True)
    layer.weight = old_parameter.copy_(new_values)

    x = small_integers(4, 16)
    expected = x.float() @ new_values.float().T
    assert torch.equal(layer.cpu_linear(x, layer.weight, None), expected.bfloat16())


@pytest.mark.usefixtures("each_matmul_library")
def test_a_float32_copy_is_freed_with_its_weight():
    layer = upcasting_layer(30, 16, keep_copy=True)
    address = layer.weight.data_ptr()
    assert address in matmul._float32_copies

    del layer

    assert address not in matmul._float32_copies


@pytest.mark.parametrize(
    ("capabilities", "onednn_claims_bfloat16", "expected"),
    [
        ({"avx2": True}, False, torch.float32),
        ({"avx512_f": True, "avx512_bf16": False}, True, torch.float32),
        ({"avx512_f": True, "avx512_bf16": True}, True, torch.bfloat16),
        ({"neon": True, "bf16": True}, True, torch.bfloat16),
    ],
)
def test_matmuls_stay_in_bfloat16_only_with_instructions_for_it(
    monkeypatch, capabilities, onednn_claims_bfloat16, expected
):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: capabilities)
    monkeypatch.setattr(
        torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: onednn_claims_bfloat16
    )

    assert matmul.matmul_dtype(torch.bfloat16, "cpu") == expected
    assert matmul.matmul_dtype(torch.bfloat16, "cuda") == torch.bfloat16


@pytest.mark.parametrize("copies_share", [0, 1], ids=["in chunks", "with copies"])
def test_every_matmul_is_upcast_on_a_cpu_without_bfloat16(monkeypatch, copies_share):
    monkeypatch.setattr(matmul, "has_native_matmul", lambda dtype: False)
    monkeypatch.setattr(matmul, "MAX_COPIES_MEMORY_SHARE", copies_share)
    llm = Engine(toy_path("dream"), dtype="bfloat16", enforce_eager=True).llm
    params = greedy_params(32, {"rule": "quota", "steps": 4}, ignore_eos=False)

    with torch.profiler.profile(record_shapes=True) as profile:
        (output,) = llm.chat(user_message("Reverse: fox owl rose."), params, use_tqdm=False)

    assert output.outputs[0].text == "Sure: rose owl fox."
    input_dtypes = {event.input_dtypes[0] for event in profile.events() if event.name in MATMUL_OPS}
    assert input_dtypes == {"float"}


def test_the_cpu_worker_skips_in_the_last_layer_of_a_bidirectional_llama(engine):
    assert engine.model.skips_last_layer


def test_the_class_that_a_gpu_loads_does_not_skip():
    assert not issubclass(model_class.LLaDAModelLM, SkippingLlama)


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or "LD_PRELOAD" in os.environ,
    reason="needs glibc's allocator",
)
@pytest.mark.parametrize(
    ("user_env", "is_kept"), [({}, True), ({"MALLOC_MMAP_THRESHOLD_": "131072"}, False)]
)
def test_freed_memory_is_kept_unless_the_user_tuned_the_allocator(user_env, is_kept):
    command = [sys.executable, "-c", REPORT_WHETHER_FREED_MEMORY_IS_KEPT]

    report = subprocess.check_output(command, env=os.environ | user_env, text=True)

    assert report.strip() == str(is_kept)
