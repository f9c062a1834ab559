"""Quantized models on vLLM's CPU kernels, against the plain network on the dequantized weights."""

import pytest
import torch
from checkpoints import four_bit, weights_of
from checks import failed_checks
from engine_harness import Engine
from prompts import user_message
from toys import toy_path

from vllm_blockserve.reference.weights import read_weights
from vllm_blockserve.tools.engine import read_model_config
from vllm_blockserve.toy.quantize import quantize

needs_avx512 = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() != "AVX512", reason="its kernel needs AVX-512"
)


def assert_near_the_plain_network(model, **arguments):
    engine = Engine(model, dtype="bfloat16", enforce_eager=True, max_model_len=256, **arguments)
    assert failed_checks(engine) == []
    reply = engine.llm.chat(user_message("What is the capital of Peru?"), use_tqdm=False)[
        0
    ].outputs[0]
    assert reply.text == "It is Lima."
    return {weight.dtype for weight in engine.model.parameters()}, engine


@pytest.mark.parametrize("family", ["llada", "dream", "sdar", "nemotron-diffusion"])
def test_int8(tmp_path, family):
    quantize(toy_path(family), tmp_path / "model", "W8A8")
    model = assert_near_the_plain_network(tmp_path / "model")[1].model
    assert "Int8" in type(model.model.layers[-1].mlp.down_proj.scheme).__name__


def test_fp8_at_load():
    assert (
        torch.float8_e4m3fn
        in assert_near_the_plain_network(toy_path("llada"), quantization="fp8_per_channel")[0]
    )


@needs_avx512
def test_an_fp8_kv_cache():
    engine = assert_near_the_plain_network(toy_path("dream"), kv_cache_dtype="fp8")[1]
    assert engine.block_runner.attention.last_layer.kv_cache.element_size() == 1


@needs_avx512
@pytest.mark.parametrize("method", ["gptq", "awq"])
def test_four_bits(tmp_path, method):
    packed = {torch.int32, torch.uint8}  # With AMX, vLLM packs them anew, in bytes.
    assert len(packed & assert_near_the_plain_network(four_bit(method, tmp_path))[0]) == 1


@pytest.mark.parametrize(
    ("method", "error"), [("gptq", 0.16), ("awq", 0.12), ("W8A8", 0.02), ("FP8_DYNAMIC", 0.04)]
)
def test_dequantized_weights_are_near_the_original_ones(tmp_path, method, error):
    four_bit(method, tmp_path / "a") if method.islower() else quantize(
        toy_path("dream"), tmp_path / "a", method
    )
    found, wanted = read_weights(read_model_config(str(tmp_path / "a"))), weights_of("dream")
    errors = [
        (found[name].float() - tensor.float()).norm() / tensor.float().norm()
        for name, tensor in wanted.items()
    ]
    assert 0 < max(errors) < error
