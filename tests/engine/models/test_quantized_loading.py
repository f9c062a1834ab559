"""A quantization config is read in the checkpoint's names, and every tensor is accounted for."""

import logging
import re

import pytest
import torch
from checkpoints import save_checkpoint, weights_of
from engine_harness import Engine
from masked_lm import OPT_IN, save_tiny_modernbert
from prompts import user_message
from quantized_checkpoints import (
    edit_quantization_config,
    edit_tensor,
    load_model,
    quantized_layers,
    save_quantized,
    to_fp8,
)
from toys import toy_path

from vllm_blockserve.toy.quantize import quantize

ALL_PROJECTIONS = {"qkv_proj", "o_proj", "gate_up_proj", "down_proj"}
LLADA_HEAD = "model.transformer.ff_out"
LLADA_BLOCK = "model.transformer.blocks.1"
LLADA_MODULE = f"{LLADA_BLOCK}.attn_out"

pytestmark = pytest.mark.usefixtures("llada")  # For its process groups.


@pytest.fixture
def save_int8(tmp_path):
    """A function that quantizes a toy. Its config keeps `ignore` as it was given."""

    def save(family="llada", **recipe):
        folder = tmp_path / "int8"
        quantize(toy_path(family), folder, "W8A8", **recipe)
        if "ignore" in recipe:
            edit_quantization_config(folder, ignore=recipe["ignore"])
        return folder

    return save


@pytest.fixture
def logged_warnings(monkeypatch):
    warnings = []
    logger = logging.getLogger("vllm.blockserve")
    monkeypatch.setattr(logger, "warning", lambda message, *args: warnings.append(message % args))
    return warnings


def capital_of_peru(folder):
    engine = Engine(folder, dtype="bfloat16", enforce_eager=True, max_model_len=256)
    (output,) = engine.llm.chat(user_message("What is the capital of Peru?"), use_tqdm=False)
    return output.outputs[0].text


def assert_rejected(folder, message, **engine_args):
    """In `message`, "..." stands for any text."""
    with pytest.raises(ValueError, match=".*".join(map(re.escape, message.split("...")))):
        load_model(folder, **engine_args)


@pytest.mark.parametrize(
    ("family", "recipe"),
    [
        ("llada", {"ignore": ["re:.*ff_out"]}),
        ("llada", {"targets": ["re:.*(ff_proj|up_proj)$", "re:.*blocks.*ff_out$"]}),
        ("llada", {"ignore": ["lm_head"]}),
        ("nemotron-diffusion", {"ignore": ["diffusion_head", r"re:encoder\.layers\.0\..*"]}),
        ("nemotron-diffusion", {"ignore": ["lm_head"]}),
    ],
    ids=["llada ignore", "llada targets", "llada head", "nemotron ignore", "nemotron head"],
)
def test_a_config_in_the_checkpoints_names_gives_the_answer(save_int8, family, recipe):
    assert capital_of_peru(save_int8(family, **recipe)) == "It is Lima."


def test_a_config_in_vllms_names_loads(save_int8):
    folder = save_int8(ignore=["re:.*(ff_out|ff_proj|up_proj)"])
    edit_quantization_config(folder, ignore=["re:.*down_proj", "re:.*gate_up_proj"])

    assert quantized_layers(load_model(folder)) == {"qkv_proj", "o_proj"}


def test_a_pattern_that_matched_nothing_for_the_quantizer_has_no_effect(save_int8):
    folder = save_int8(ignore=[LLADA_HEAD, "re:.*down_proj"])

    assert quantized_layers(load_model(folder)) == ALL_PROJECTIONS


def test_patterns_apply_without_safetensors_files(save_int8):
    folder = save_int8(ignore=["re:.*ff_out"])
    (folder / "model.safetensors").unlink()

    model = load_model(folder, load_format="dummy")

    assert quantized_layers(model) == ALL_PROJECTIONS - {"down_proj"}


def test_modernbert_takes_patterns_in_its_own_names(tmp_path):
    ignore = ["head.dense", r"re:model\.layers\.0\..*"]
    quantize(save_tiny_modernbert(tmp_path / "float"), tmp_path / "int8", "W8A8", ignore=ignore)
    edit_quantization_config(tmp_path / "int8", ignore=ignore)

    model = load_model(tmp_path / "int8", **OPT_IN)

    assert quantized_layers(model, within="layers.0.") == set()
    assert quantized_layers(model, within="layers.1.") == {"Wqkv", "Wo", "Wi"}


def test_a_module_that_vllm_cannot_quantize_is_named(tmp_path):
    quantize(save_tiny_modernbert(tmp_path / "float"), tmp_path / "int8", "W8A8", ignore=[])

    assert_rejected(tmp_path / "int8", "with head.dense left out", **OPT_IN)


@pytest.mark.parametrize(
    ("quantization_config", "expected"),
    [
        ({"linear": "fp8_per_channel", "ignore": ["*.attn_out"]}, ALL_PROJECTIONS - {"o_proj"}),
        ({"linear": "fp8_per_channel", "ignore": ["*.o_proj"]}, ALL_PROJECTIONS - {"o_proj"}),
        ({"targets": {"re:.*(ff|up)_proj": "fp8_per_channel"}}, {"gate_up_proj"}),
    ],
    ids=["ignore", "ignore in vLLM's names", "targets"],
)
def test_online_quantization_takes_patterns(quantization_config, expected):
    model = load_model(
        toy_path("llada"), quantization="online", quantization_config=quantization_config
    )

    assert quantized_layers(model) == expected


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("sdar", "model.layers.1.mlp.down_proj.weight_scale"),
        ("dream", "model.layers.0.self_attn.v_proj.weight_scale"),
        ("llada", f"{LLADA_BLOCK}.ff_proj.weight_scale"),
    ],
)
def test_a_missing_scale_is_named(save_int8, family, name):
    folder = save_int8(family)
    edit_tensor(folder, name, lambda scale: None)

    assert_rejected(folder, f"lacks 1 tensors: {name}")


def test_missing_zero_points_of_the_activations_are_named(save_int8):
    folder = save_int8(targets=[LLADA_MODULE])
    int8 = {"type": "int", "num_bits": 8}
    group = {
        "targets": [LLADA_MODULE],
        "weights": int8 | {"strategy": "channel"},
        "input_activations": int8 | {"strategy": "tensor", "symmetric": False},
    }
    edit_quantization_config(folder, config_groups={"static": group})
    edit_tensor(folder, f"{LLADA_MODULE}.input_scale", lambda absent: torch.ones(1))

    assert_rejected(folder, f"lacks 1 tensors: {LLADA_MODULE}.input_zero_point")


@pytest.mark.parametrize(
    ("param_name", "change", "message"),
    [
        ("weight", lambda weight: weight / 3, "is float32, but its"),
        ("weight", lambda weight: weight.view(torch.uint8), "is uint8, ... asks for int8"),
        ("weight", lambda weight: weight.repeat(1, 2), "has size [128, 256], ... [128, 128]"),
        ("weight_scale", lambda scale: scale.to(torch.int32), "is int32, ... asks for float32"),
        ("weight_scale", lambda scale: scale.repeat(2, 1), "has size [256, 1], ... [128, 1]"),
        ("weight_zero_point", lambda absent: torch.ones(128, 1), "which the scheme"),
        ("bias", lambda absent: torch.ones(128), "which LLaDA lacks"),
    ],
    ids=["float", "unsigned", "wide", "integer scale", "long scale", "zero point", "bias"],
)
def test_a_tensor_that_does_not_fit_the_scheme_is_named(save_int8, param_name, change, message):
    folder = save_int8()
    edit_tensor(folder, f"{LLADA_MODULE}.{param_name}", change)

    assert_rejected(folder, f"{LLADA_MODULE}.{param_name}...{message}")


@pytest.mark.parametrize(
    ("param_name", "change"),
    [("weight", lambda weight: weight.bfloat16()), ("bias", lambda absent: torch.zeros(128))],
    ids=["integers in a float dtype", "a bias of zeros"],
)
def test_a_tensor_that_changes_nothing_is_accepted(save_int8, param_name, change):
    folder = save_int8()
    edit_tensor(folder, f"{LLADA_MODULE}.{param_name}", change)

    assert quantized_layers(load_model(folder)) == ALL_PROJECTIONS


def test_unquantized_weights_under_a_quantization_config_are_rejected(save_int8):
    folder = save_int8()
    (folder / "model.safetensors").write_bytes(
        (toy_path("llada") / "model.safetensors").read_bytes()
    )

    assert_rejected(folder, "blocks.0.attn_out.weight is ... remove quantization_config")


def test_a_quantized_module_that_the_config_ignores_is_named(save_int8):
    folder = save_int8()
    edit_quantization_config(folder, ignore=[LLADA_HEAD, LLADA_MODULE])

    assert_rejected(folder, f"so {LLADA_MODULE} is quantized, but its quantization_config leaves")


def test_a_config_that_fits_only_in_vllms_names_gets_a_warning(save_int8, logged_warnings):
    folder = save_int8()
    edit_quantization_config(folder, ignore=[LLADA_HEAD, r"re:.*blocks\.1\.attn_out"])

    assert quantized_layers(load_model(folder), within="layers.1.") == ALL_PROJECTIONS
    (warning,) = logged_warnings
    assert f"such as {LLADA_MODULE}." in warning


@pytest.mark.parametrize(
    "quantize_weight",
    [lambda weight: (weight * 100).to(torch.int8), lambda weight: to_fp8(weight)["weight"]],
    ids=["int8", "fp8"],
)
def test_a_quantized_weight_without_a_quantization_config_is_named(tmp_path, quantize_weight):
    folder = toy_path("llada", copy_to=tmp_path)
    edit_tensor(folder, f"{LLADA_MODULE}.weight", quantize_weight)

    assert_rejected(folder, f"{LLADA_MODULE}.weight is ... no quantization_config")


def test_a_quantized_head_that_the_method_cannot_load_is_named(tmp_path):
    config = {"quant_method": "fp8", "activation_scheme": "dynamic", "ignored_layers": ["lm_head"]}
    folder = save_quantized("llada", tmp_path, config, {"blocks|ff_out": to_fp8})

    assert_rejected(folder, f"with {LLADA_HEAD} left out")


def test_a_fused_projection_that_is_quantized_in_part_is_named(save_int8):
    folder = save_int8(ignore=[LLADA_HEAD, f"{LLADA_BLOCK}.ff_proj"])

    assert_rejected(folder, f"quantizes {LLADA_BLOCK}.up_proj but not {LLADA_BLOCK}.ff_proj")


def test_the_scales_of_the_kv_cache_are_loaded_and_missing_ones_get_a_warning(
    save_int8, logged_warnings
):
    folder = save_int8("dream")
    kv_cache_scheme = {"type": "float", "num_bits": 8, "strategy": "tensor", "symmetric": True}
    edit_quantization_config(folder, kv_cache_scheme=kv_cache_scheme)
    edit_tensor(folder, "model.layers.0.self_attn.k_scale", lambda absent: torch.tensor([0.5]))

    model = load_model(folder, kv_cache_dtype="bfloat16")

    assert model.model.layers[0].self_attn.attn._k_scale_float == 0.5
    (warning,) = logged_warnings
    assert "model.layers.0.self_attn.v_scale" in warning
    assert "model.layers.0.self_attn.k_scale" not in warning


def test_a_tied_head_that_differs_from_the_embedding_gets_a_warning(tmp_path, logged_warnings):
    load_model(toy_path("llada", copy_to=tmp_path, config={"weight_tying": True}))

    (warning,) = logged_warnings
    assert f"{LLADA_HEAD}.weight differs from its embedding" in warning


def test_a_tensor_that_is_stored_under_two_names_gets_a_warning(tmp_path, logged_warnings):
    weights = weights_of("llada")
    weights["lm_head.weight"] = weights[f"{LLADA_HEAD}.weight"].clone()

    load_model(save_checkpoint("llada", tmp_path, weights))

    assert logged_warnings == ["The model does not use the checkpoint's 1 tensors: lm_head.weight"]
