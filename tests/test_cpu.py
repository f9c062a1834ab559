"""What speeds a CPU up takes effect, and gives the results of the plain way."""

import os
import platform
import subprocess
import sys

import pytest
import torch
from harness import Engine, greedy, toy, user

from vllm_blockserve.models import cpu_products


@pytest.mark.parametrize("with_onednn", [False, True])
@pytest.mark.parametrize("with_bias", [False, True])
def test_a_product_in_slabs_is_the_whole_product(monkeypatch, with_bias, with_onednn):
    monkeypatch.setattr(cpu_products, "SLAB_WEIGHTS", 7 * 16)
    monkeypatch.setattr(cpu_products.ops, "_supports_onednn", with_onednn and cpu_products.ops._supports_onednn)
    torch.manual_seed(0)
    x, weight, bias = (torch.randint(-3, 4, size).bfloat16() for size in ((2, 5, 16), (30, 16), (30,)))
    bias = bias if with_bias else None
    assert torch.equal(cpu_products.widened_linear(x, weight, bias), torch.nn.functional.linear(x, weight, bias))


@pytest.mark.parametrize(
    ("features", "onednn_has_it", "wanted"),
    [
        ({"avx2": True}, False, torch.float32),
        ({"avx512_f": True, "avx512_bf16": False}, True, torch.float32),
        ({"avx512_f": True, "avx512_bf16": True}, True, torch.bfloat16),
        ({"neon": True, "bf16": True}, True, torch.bfloat16),
    ],
)
def test_bfloat16_is_kept_only_with_instructions_for_it(monkeypatch, features, onednn_has_it, wanted):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: onednn_has_it)
    assert cpu_products.product_dtype(torch.bfloat16, "cpu") == wanted
    assert cpu_products.product_dtype(torch.bfloat16, "cuda") == torch.bfloat16


@pytest.mark.parametrize("copies_share", [0, 1])
def test_every_product_is_widened_on_a_cpu_without_bfloat16(monkeypatch, copies_share):
    monkeypatch.setattr(cpu_products, "multiplies_natively", lambda dtype: False)
    monkeypatch.setattr(cpu_products, "COPIES_SHARE", copies_share)
    llm = Engine(toy("dream"), dtype="bfloat16", enforce_eager=True).llm
    params = greedy(32, {"rule": "quota", "steps": 4}, ignore_eos=False)
    with torch.profiler.profile(record_shapes=True) as profile:
        (output,) = llm.chat(user("Reverse: fox owl rose."), params, use_tqdm=False)
    assert output.outputs[0].text == "Sure: rose owl fox."
    products = [event for event in profile.events() if event.name in ("_C::onednn_mm", "aten::linear")]
    assert {event.input_dtypes[0] for event in products} == {"float"}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc" or "LD_PRELOAD" in os.environ, reason="needs glibc's allocator")
@pytest.mark.parametrize(("users_setting", "kept"), [({}, True), ({"MALLOC_MMAP_THRESHOLD_": "131072"}, False)])
def test_freed_activations_are_kept_unless_the_user_tuned_the_allocator(users_setting, kept):
    program = (
        "import psutil; from vllm_blockserve.worker.cpu_tuning import keep_freed_memory; keep_freed_memory(); "
        "before = psutil.Process().memory_info().rss; len(b'x' * 2**27); "
        "print(psutil.Process().memory_info().rss - before > 2**26)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], env=os.environ | users_setting) == b"%r\n" % kept
