"""Formats that need a GPU's kernels are read in the checkpoint's names, and are accounted for."""

import re
from functools import partial

import pytest
from quantized_checkpoints import (
    GROUP_SIZE,
    edit_tensor,
    load_model,
    quantized_layers,
    save_quantized,
    to_awq,
    to_fp8,
    to_gptq,
)
from reference_model_checks import (
    TINY_ENGINE_ARGS,
    assert_one_pass_matches_reference_model,
    needs_fp8,
)
from toys import toy_path

from vllm_blockserve.toy.quantize import quantize

FOUR_BITS = {"bits": 4, "group_size": GROUP_SIZE}
GPTQ = FOUR_BITS | {"quant_method": "gptq", "sym": True, "desc_act": False}
AWQ = FOUR_BITS | {"quant_method": "awq", "zero_point": True}
AUTO_ROUND = FOUR_BITS | {
    "quant_method": "auto-round",
    "sym": True,
    "packing_format": "auto_round:auto_gptq",
    "block_name_to_quantize": "model.transformer.blocks",
}
FOUR_BIT_ARGS = {"dtype": "float16", "linear_backend": "triton"}
ALL_PROJECTIONS = {"qkv_proj", "o_proj", "gate_up_proj", "down_proj"}
ALL_BUT_ATTN_OUT = r"blocks.*(_proj|ff_out)"
LLADA_MODULE = "model.transformer.blocks.1.ff_proj"


@pytest.fixture(scope="module", autouse=True)
def process_groups(start_engine):
    start_engine(enforce_eager=True, **TINY_ENGINE_ARGS)


@pytest.mark.slow
def test_autorounds_own_format_matches_the_reference_model(start_engine, tmp_path):
    folder = save_quantized("llada", tmp_path, AUTO_ROUND, {"blocks": to_gptq})

    engine = start_engine(folder, enforce_eager=True, **FOUR_BIT_ARGS, **TINY_ENGINE_ARGS)

    assert quantized_layers(engine.model) == ALL_PROJECTIONS
    assert_one_pass_matches_reference_model(engine)


@pytest.mark.parametrize(
    ("config", "quantizer"),
    [
        pytest.param(
            GPTQ
            | {
                "modules_in_block_to_quantize": [
                    ["q_proj", "k_proj", "v_proj"],
                    ["ff_proj", "up_proj"],
                    ["ff_out"],
                ]
            },
            to_gptq,
            id="gptq modules_in_block_to_quantize",
        ),
        pytest.param(
            GPTQ | {"modules_in_block_to_quantize": ["blocks"], "dynamic": {"-:.*attn_out": {}}},
            to_gptq,
            id="gptq dynamic",
        ),
        pytest.param(
            AWQ | {"modules_to_not_convert": ["attn_out"]}, to_awq, id="awq modules_to_not_convert"
        ),
        pytest.param(
            AUTO_ROUND | {"extra_config": {".*attn_out": {"bits": 16}}},
            to_gptq,
            id="auto-round extra_config",
        ),
    ],
)
def test_a_four_bit_config_leaves_out_a_module_by_its_stored_name(tmp_path, config, quantizer):
    folder = save_quantized("llada", tmp_path, config, {ALL_BUT_ATTN_OUT: quantizer})

    assert quantized_layers(load_model(folder, **FOUR_BIT_ARGS)) == ALL_PROJECTIONS - {"o_proj"}


@pytest.mark.parametrize("pattern", [r"+:.*\.(ff|up)_proj", r"+:.*\.gate_up_proj"])
def test_gptq_gives_a_fused_projection_its_own_group_size(tmp_path, pattern):
    config = GPTQ | {"dynamic": {pattern: {"group_size": 64}}}
    quantizers = {"ff_proj|up_proj": partial(to_gptq, group_size=64), "blocks": to_gptq}

    model = load_model(save_quantized("llada", tmp_path, config, quantizers), **FOUR_BIT_ARGS)

    assert model.model.layers[0].mlp.gate_up_proj.quant_method.quant_config.group_size == 64


@needs_fp8
def test_fp8_ignores_a_module_by_its_stored_name(tmp_path):
    config = {
        "quant_method": "fp8",
        "activation_scheme": "dynamic",
        "ignored_layers": [f"encoder.layers.0.mlp.{name}" for name in ("gate_proj", "up_proj")],
    }
    quantizers = {r"layers\.(?!0\.mlp\.(gate|up))": to_fp8}

    model = load_model(save_quantized("nemotron-diffusion", tmp_path, config, quantizers))

    assert quantized_layers(model, within="layers.0.") == ALL_PROJECTIONS - {"gate_up_proj"}
    assert quantized_layers(model, within="layers.1.") == ALL_PROJECTIONS


@pytest.mark.parametrize(
    ("config", "quantizer", "param_name", "change", "message"),
    [
        (AWQ, to_awq, "qzeros", lambda zeros: None, "lacks 1 tensors"),
        (GPTQ, to_gptq, "scales", lambda scales: None, "lacks 1 tensors"),
        (GPTQ, to_gptq, "qweight", lambda packed: packed.float(), "is float32"),
        (GPTQ, to_gptq, "scales", lambda scales: scales.repeat(2, 1), "the group size"),
        (GPTQ, to_gptq, "g_idx", lambda groups: groups.flip(0), "reorders the columns"),
    ],
    ids=["no zero points", "no scales", "float", "group size", "order"],
)
def test_a_four_bit_tensor_that_does_not_fit_is_named(
    tmp_path, config, quantizer, param_name, change, message
):
    name = f"{LLADA_MODULE}.{param_name}"
    folder = save_quantized("llada", tmp_path, config, {"blocks": quantizer})
    edit_tensor(folder, name, change)

    with pytest.raises(ValueError, match=message) as error:
        load_model(folder, **FOUR_BIT_ARGS)
    assert name in str(error.value)


def test_symmetric_gptq_loads_without_zero_points(tmp_path):
    folder = save_quantized("llada", tmp_path, GPTQ, {"blocks": to_gptq})
    edit_tensor(folder, f"{LLADA_MODULE}.qzeros", lambda zeros: None)

    assert quantized_layers(load_model(folder, **FOUR_BIT_ARGS)) == ALL_PROJECTIONS


def test_unquantized_weights_under_a_four_bit_config_are_rejected(tmp_path):
    folder = toy_path("llada", copy_to=tmp_path, config={"quantization_config": GPTQ})

    with pytest.raises(ValueError, match=r"blocks\.0\.attn_out\.weight is not packed"):
        load_model(folder, **FOUR_BIT_ARGS)


@needs_fp8
@pytest.mark.parametrize("family", ["llada-moe", "llada2"])
class TestExperts:
    @pytest.fixture
    def folder(self, tmp_path, family):
        quantize(toy_path(family), tmp_path / "model", "FP8_DYNAMIC")
        return tmp_path / "model"

    def test_they_load_quantized(self, folder):
        assert "routed_experts" in quantized_layers(load_model(folder))

    def test_a_missing_scale_is_named(self, folder):
        name = "model.layers.1.mlp.experts.2.up_proj.weight_scale"
        edit_tensor(folder, name, lambda scale: None)

        with pytest.raises(ValueError, match=f"lacks 1 tensors: {re.escape(name)}"):
            load_model(folder)
