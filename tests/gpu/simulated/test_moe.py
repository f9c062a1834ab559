"""MoE models on vLLM's fused Triton kernels.

Those are slow in Triton's interpreter, so each model is cut down to a single MoE layer.
"""

import re

import pytest
import torch
from checkpoints import save_checkpoint, save_random_lora, weights_of
from gpu_checks import assert_full_graphs_are_on
from prompts import greedy_params, random_prompt, token_prompt
from reference_model_checks import (
    TINY_ENGINE_ARGS,
    assert_one_pass_matches_reference_model,
    needs_fp8,
)
from toys import toy_path
from trainer import reload_weights
from vllm import EngineArgs
from vllm.lora.request import LoRARequest

from vllm_blockserve import compat

NUM_LAYERS = {"llada-moe": 1, "llada2": 2}  # LLaDA2's first layer is dense.
ONE_GRAPH = {"mode": 0, "cudagraph_mode": "FULL_DECODE_ONLY", "cudagraph_capture_sizes": [32]}


def first_layers(family):
    later_layer = re.compile(rf"layers\.[{NUM_LAYERS[family]}-9]")
    weights = weights_of(family)
    return {name: tensor for name, tensor in weights.items() if not later_layer.search(name)}


def save_shallow_model(family, folder, weights=None):
    config = {"num_hidden_layers": NUM_LAYERS[family]}
    return save_checkpoint(family, folder, weights or first_layers(family), config)


def fp8_config(**fields):
    return {"quant_method": "fp8"} | fields


def compressed_tensors_config(**input_activations):
    fp8 = {"num_bits": 8, "type": "float", "strategy": "tensor"}
    group = {"targets": ["Linear"], "weights": fp8, "input_activations": fp8 | input_activations}
    return {
        "quant_method": "compressed-tensors",
        "format": "float-quantized",
        "config_groups": {"all": group},
    }


def engine_config_for(quantization_config, folder):
    checkpoint = toy_path("llada2", folder, {"quantization_config": quantization_config})
    return EngineArgs(str(checkpoint), dtype="bfloat16").create_engine_config()


@pytest.mark.parametrize("family", NUM_LAYERS)
def test_a_pass_matches_the_reference_model(start_engine, tmp_path, family):
    checkpoint = save_shallow_model(family, tmp_path)
    engine = start_engine(checkpoint, compilation_config=ONE_GRAPH, **TINY_ENGINE_ARGS)

    assert_full_graphs_are_on(engine)
    assert_one_pass_matches_reference_model(engine)


@needs_fp8
@pytest.mark.parametrize("method", ["fp8", "fp8_per_tensor"])
def test_quantizing_with_one_activation_scale_for_a_pass_is_rejected(start_engine, method):
    message = f"--quantization is not supported for LLaDA2 as {method}: .* fp8_per_channel"
    with pytest.raises(ValueError, match=message):
        start_engine("llada2", dtype="bfloat16", quantization=method)


@needs_fp8
@pytest.mark.parametrize(
    "config", [fp8_config(activation_scheme="dynamic"), compressed_tensors_config(dynamic=True)]
)
def test_a_checkpoint_with_one_activation_scale_for_a_pass_is_rejected(tmp_path, config):
    message = f"LLaDA2 as {config['quant_method']}: .* would share one scale"
    with pytest.raises(ValueError, match=message):
        engine_config_for(config, tmp_path)


@needs_fp8
@pytest.mark.parametrize(
    "config",
    [
        fp8_config(activation_scheme="static"),
        fp8_config(activation_scheme="dynamic", weight_block_size=[128, 128]),
        compressed_tensors_config(dynamic=False),
        compressed_tensors_config(dynamic=True, strategy="token"),
    ],
)
def test_a_checkpoint_with_static_or_finer_activation_scales_is_accepted(tmp_path, config):
    assert engine_config_for(config, tmp_path).model_config.quantization == config["quant_method"]


@needs_fp8
@pytest.mark.parametrize("family", NUM_LAYERS)
def test_fp8_experts_match_the_reference_model(start_engine, tmp_path, family):
    engine = start_engine(
        save_shallow_model(family, tmp_path),
        dtype="bfloat16",
        quantization="fp8_per_channel",
        enforce_eager=True,
        **TINY_ENGINE_ARGS,
    )

    parameters = engine.model.named_parameters()
    expert_dtypes = [weight.dtype for name, weight in parameters if name.endswith("w13_weight")]
    assert expert_dtypes == [torch.float8_e4m3fn]
    # The reference model's weights are not rounded to FP8.
    assert_one_pass_matches_reference_model(engine, atol=0.05)


@pytest.mark.parametrize("family", ["llada-moe", pytest.param("llada2", marks=pytest.mark.slow)])
def test_lora_on_the_experts_matches_the_merged_checkpoint(start_engine, tmp_path, family):
    targets = ["gate_proj", "up_proj", "down_proj"]
    merged_weights = save_random_lora(
        family, tmp_path / "lora", targets, 1, first_layers(family), alpha=64
    )
    merged = save_shallow_model(family, tmp_path / "merged", merged_weights)
    base = save_shallow_model(family, tmp_path / "base")
    lora = LoRARequest("a", 1, str(tmp_path / "lora"))
    engine_args = TINY_ENGINE_ARGS | {"dtype": "float16", "enforce_eager": True}

    def reply_logprob(engine, lora_request=None):
        prompt = token_prompt(random_prompt(9))
        params = greedy_params(8, {"block_length": 8, "threshold": 0}, logprobs=0)
        (output,) = engine.llm.generate(prompt, params, lora_request=lora_request, use_tqdm=False)
        return output.outputs[0].cumulative_logprob

    expected = reply_logprob(start_engine(merged, **engine_args))
    engine = start_engine(base, enable_lora=True, max_lora_rank=8, **engine_args)

    assert reply_logprob(engine, lora) == pytest.approx(expected, abs=0.05)
    assert abs(reply_logprob(engine) - expected) > 0.2


@needs_fp8
@pytest.mark.slow
def test_fp8_experts_under_lora_take_new_weights_or_refuse_them(start_engine, tmp_path):
    weights = first_layers("llada-moe")
    engine = start_engine(
        save_shallow_model("llada-moe", tmp_path),
        dtype="bfloat16",
        quantization="fp8_per_channel",
        enable_lora=True,
        enforce_eager=True,
        **TINY_ENGINE_ARGS,
    )
    before = {name: weight.float() for name, weight in engine.model.named_parameters()}

    if compat.reloads_experts_under_lora():
        reload_weights(engine, weights)
    else:
        with pytest.raises(ValueError, match="quantized experts under --enable-lora"):
            reload_weights(engine, weights)

    for name, weight in engine.model.named_parameters():
        assert torch.equal(weight.float(), before[name]), name


@pytest.mark.slow
def test_a_lora_on_only_some_projections_of_the_experts_names_the_others(start_engine, tmp_path):
    save_random_lora("llada-moe", tmp_path / "lora", ["up_proj"], 1, first_layers("llada-moe"))
    base = save_shallow_model("llada-moe", tmp_path / "base")
    engine_args = TINY_ENGINE_ARGS | {"dtype": "float16", "enforce_eager": True}
    engine = start_engine(base, enable_lora=True, max_lora_rank=8, **engine_args)

    with pytest.raises(ValueError, match=r"lacks model\.layers\.0\.mlp\.experts\.0\.down_proj"):
        engine.llm.llm_engine.add_lora(LoRARequest("a", 1, str(tmp_path / "lora")))
