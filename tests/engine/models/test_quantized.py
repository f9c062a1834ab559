"""Quantized models on vLLM's CPU kernels agree with the reference model, which dequantizes them."""

import pytest
import torch
from checkpoints import save_four_bit_dream, weights_of
from checks import failed_checks
from engine_harness import Engine
from prompts import user_message
from toys import toy_path

from vllm_blockserve.reference.weights import read_weights
from vllm_blockserve.tools.engine import read_model_config
from vllm_blockserve.toy.quantize import quantize

FOUR_BIT_METHODS = ["gptq", "awq"]

needs_avx512 = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() != "AVX512", reason="its kernel needs AVX-512"
)


def start(model, **engine_args):
    return Engine(model, dtype="bfloat16", enforce_eager=True, max_model_len=256, **engine_args)


def assert_passes_check_and_answers(engine):
    assert failed_checks(engine) == []
    (output,) = engine.llm.chat(user_message("What is the capital of Peru?"), use_tqdm=False)
    assert output.outputs[0].text == "It is Lima."


def parameter_dtypes(engine):
    return {parameter.dtype for parameter in engine.model.parameters()}


def relative_error(actual, expected):
    return (actual.float() - expected.float()).norm() / expected.float().norm()


@pytest.mark.parametrize("family", ["llada", "dream", "sdar", "nemotron-diffusion"])
def test_an_int8_checkpoint_runs_in_int8(tmp_path, family):
    quantize(toy_path(family), tmp_path / "model", "W8A8")

    engine = start(tmp_path / "model")

    assert_passes_check_and_answers(engine)
    last_layer = engine.model.model.layers[-1]
    assert "Int8" in type(last_layer.mlp.down_proj.scheme).__name__


def test_weights_can_be_quantized_to_fp8_as_they_load():
    engine = start(toy_path("llada"), quantization="fp8_per_channel")

    assert_passes_check_and_answers(engine)
    assert torch.float8_e4m3fn in parameter_dtypes(engine)


@needs_avx512
def test_the_kv_cache_can_be_fp8():
    engine = start(toy_path("dream"), kv_cache_dtype="fp8")

    assert_passes_check_and_answers(engine)
    assert engine.model.model.layers[-1].self_attn.attn.kv_cache.element_size() == 1


@needs_avx512
@pytest.mark.parametrize("method", FOUR_BIT_METHODS)
def test_a_four_bit_checkpoint_stays_packed(tmp_path, method):
    engine = start(save_four_bit_dream(method, tmp_path))

    assert_passes_check_and_answers(engine)
    packed_dtypes = {torch.int32, torch.uint8}  # With AMX, vLLM repacks the weights into bytes.
    assert len(packed_dtypes & parameter_dtypes(engine)) == 1


@pytest.mark.parametrize(
    ("method", "max_error"), [("gptq", 0.16), ("awq", 0.12), ("W8A8", 0.02), ("FP8_DYNAMIC", 0.04)]
)
def test_the_reference_model_dequantizes_to_near_the_original_weights(tmp_path, method, max_error):
    folder = tmp_path / "model"
    if method in FOUR_BIT_METHODS:
        save_four_bit_dream(method, folder)
    else:
        quantize(toy_path("dream"), folder, method)

    dequantized = read_weights(read_model_config(str(folder)))

    errors = [
        relative_error(dequantized[name], original)
        for name, original in weights_of("dream").items()
    ]
    assert 0 < max(errors) < max_error
