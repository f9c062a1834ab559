"""What speeds a CPU up takes effect, and gives the results of the plain way."""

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
from vllm_blockserve.worker.cpu import matmul as cpu_products

ops = compat.cpu_ops()


@pytest.fixture(params=["mkl", "onednn", "torch"])
def library(request, monkeypatch):
    if not {"mkl": torch.backends.mkl.is_available(), "onednn": ops._supports_onednn}.get(
        request.param, True
    ):
        pytest.skip(f"this build has no {request.param}")
    monkeypatch.setattr(cpu_products, "_prefers_mkl", lambda: request.param == "mkl")
    monkeypatch.setattr(ops, "_supports_onednn", request.param == "onednn")


def whole_numbers(*size):
    """Their sums are exact in float32, in any order."""
    return torch.randint(-3, 4, size).bfloat16()


def widened_layer(outputs, inputs, keep_copy):
    layer = SimpleNamespace(
        weight=torch.nn.Parameter(whole_numbers(outputs, inputs), requires_grad=False)
    )
    cpu_products._prepare(layer, keep_copy)
    return layer


@pytest.mark.parametrize("keep_copy", [False, True])
@pytest.mark.parametrize(("outputs", "inputs"), [(30, 16), (1000, 768)])
def test_a_widened_product_is_the_plain_product_at_any_size(
    library, monkeypatch, keep_copy, outputs, inputs
):
    monkeypatch.setattr(cpu_products, "SLAB_WEIGHTS", (outputs // 4 + 1) * inputs)
    torch.manual_seed(0)
    layer, bias = widened_layer(outputs, inputs, keep_copy), whole_numbers(outputs)
    for rows in [(1,), (2, 5), (32,), (255,), (256,), (257,), (2050,)]:
        x = whole_numbers(*rows, inputs)
        product = x.float() @ layer.weight.float().T
        assert torch.equal(layer.cpu_linear(x, layer.weight, None), product.bfloat16())
        assert torch.equal(layer.cpu_linear(x, layer.weight, bias), (product + bias).bfloat16())


def test_reloaded_weights_take_effect(library):
    layer, x, new = (
        widened_layer(30, 16, keep_copy=True),
        whole_numbers(4, 16),
        whole_numbers(30, 16),
    )
    # As vLLM reloads: it prepares a new parameter, then moves the values into the old one.
    old, layer.weight = layer.weight, torch.nn.Parameter(new, requires_grad=False)
    cpu_products._prepare(layer, keep_copy=True)
    layer.weight = old.copy_(new)
    assert torch.equal(
        layer.cpu_linear(x, layer.weight, None), (x.float() @ new.float().T).bfloat16()
    )


def test_a_copy_goes_when_its_weights_go(library):
    layer = widened_layer(30, 16, keep_copy=True)
    address = layer.weight.data_ptr()
    assert address in cpu_products._copies
    del layer
    assert address not in cpu_products._copies


@pytest.mark.parametrize(
    ("features", "onednn_has_it", "wanted"),
    [
        ({"avx2": True}, False, torch.float32),
        ({"avx512_f": True, "avx512_bf16": False}, True, torch.float32),
        ({"avx512_f": True, "avx512_bf16": True}, True, torch.bfloat16),
        ({"neon": True, "bf16": True}, True, torch.bfloat16),
    ],
)
def test_bfloat16_is_kept_only_with_instructions_for_it(
    monkeypatch, features, onednn_has_it, wanted
):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: onednn_has_it)
    assert cpu_products.matmul_dtype(torch.bfloat16, "cpu") == wanted
    assert cpu_products.matmul_dtype(torch.bfloat16, "cuda") == torch.bfloat16


@pytest.mark.parametrize("copies_share", [0, 1])
def test_every_product_is_widened_on_a_cpu_without_bfloat16(monkeypatch, copies_share):
    monkeypatch.setattr(cpu_products, "multiplies_natively", lambda dtype: False)
    monkeypatch.setattr(cpu_products, "COPIES_SHARE", copies_share)
    llm = Engine(toy_path("dream"), dtype="bfloat16", enforce_eager=True).llm
    params = greedy_params(32, {"rule": "quota", "steps": 4}, ignore_eos=False)
    with torch.profiler.profile(record_shapes=True) as profile:
        (output,) = llm.chat(user_message("Reverse: fox owl rose."), params, use_tqdm=False)
    assert output.outputs[0].text == "Sure: rose owl fox."
    products = [
        e
        for e in profile.events()
        if e.name in ("_C::onednn_mm", "mkl::_mkl_linear", "aten::linear")
    ]
    assert (
        [(e.name, e.input_shapes) for e in products if e.input_dtypes[0] != "float"]
        == []
        != products
    )


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or "LD_PRELOAD" in os.environ,
    reason="needs glibc's allocator",
)
@pytest.mark.parametrize(
    ("users_setting", "kept"), [({}, True), ({"MALLOC_MMAP_THRESHOLD_": "131072"}, False)]
)
def test_freed_activations_are_kept_unless_the_user_tuned_the_allocator(users_setting, kept):
    program = (
        "import psutil; from vllm_blockserve.worker.cpu.allocator import keep_freed_memory; keep_freed_memory(); "
        "before = psutil.Process().memory_info().rss; len(b'x' * 2**27); "
        "print(psutil.Process().memory_info().rss - before > 2**26)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | users_setting)
        == b"%r\n" % kept
    )
