"""A checkpoint's weights under their stored names, dequantized."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from vllm.config import LoadConfig, ModelConfig
from vllm.model_executor.model_loader import BaseModelLoader, get_model_loader
from vllm.utils.math_utils import cdiv

# AWQ interleaves the eight 4-bit values that it packs into an int32.
AWQ_ORDER = [0, 4, 1, 5, 2, 6, 3, 7]
# The last part of a tensor's name.
SCALE_PARAMS = {"weight_scale", "weight_scale_inv"}
UNSUPPORTED_PARAMS = {"weight_zero_point", "weight_g_idx", "weight_global_scale"}
KEPT_PARAMS = {"weight", "bias", "expert_bias"}
# These formats hold the parameters of vLLM's model, fused and renamed, and not a checkpoint's.
VLLM_STATE_FORMATS = ("sharded_state", "runai_streamer_sharded", "tensorizer")


def read_weights(
    model_config: ModelConfig, load_config: LoadConfig | None = None
) -> dict[str, Tensor]:
    load_config = load_config or LoadConfig(use_tqdm_on_load=False)
    by_module: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for name, tensor in _stored_tensors(model_config, load_config):
        module, _, param = name.rpartition(".")
        by_module[module][param] = tensor

    weights = {}
    for module, tensors in by_module.items():
        if "qweight" in tensors:
            quantization_config = model_config.hf_config.quantization_config
            tensors["weight"] = _dequantize_gptq_or_awq(tensors, quantization_config)
        elif tensors.keys() & SCALE_PARAMS:
            tensors["weight"] = _dequantize_scaled(tensors)
        for param in tensors.keys() & KEPT_PARAMS:
            weights[f"{module}.{param}"] = tensors[param]
    return weights


def _stored_tensors(
    model_config: ModelConfig, load_config: LoadConfig
) -> Iterable[tuple[str, Tensor]]:
    """Read the checkpoint with the engine's loader, or else with vLLM's default one."""
    if load_config.load_format in VLLM_STATE_FORMATS:
        raise ValueError(
            f"the reference model cannot read load_format={load_config.load_format!r}, which "
            "holds vLLM's own parameters; give the checkpoint that it was made from"
        )
    loader = get_model_loader(load_config)
    # A loader that can't list tensors has no such method, or in vLLM 0.35 one that raises.
    missing_method = getattr(BaseModelLoader, "get_all_weights", None)
    if getattr(type(loader), "get_all_weights", None) is missing_method:
        default_config = replace(load_config, load_format="auto", model_loader_extra_config={})
        loader = get_model_loader(default_config)
    return loader.get_all_weights(model_config, None)


def _dequantize_gptq_or_awq(
    tensors: dict[str, Tensor], quantization_config: dict[str, Any]
) -> Tensor:
    # A config may give a layer its own bits, and AutoRound writes both layouts under one name.
    num_outputs = tensors["scales"].shape[1]
    bits = 32 * tensors["qzeros"].shape[1] // num_outputs
    if tensors["qweight"].shape[1] != num_outputs:  # AWQ packs the outputs, and GPTQ the inputs.
        values = _unpack(tensors["qweight"], bits)[..., AWQ_ORDER].flatten(1)
        zeros = _unpack(tensors["qzeros"], bits)[..., AWQ_ORDER].flatten(1)
    else:
        values = _unpack(tensors["qweight"].T, bits).flatten(1).T
        zeros = _unpack(tensors["qzeros"], bits).flatten(1)
        if quantization_config.get("checkpoint_format") != "gptq_v2":
            zeros = zeros + 1  # GPTQ's first format stores each zero point less one.
    scales = tensors["scales"].float()
    group_size = len(values) // len(scales)
    groups = tensors.get("g_idx", torch.arange(len(values)) // group_size).long()
    return ((values - zeros[groups]) * scales[groups]).T.contiguous()


def _dequantize_scaled(tensors: dict[str, Tensor]) -> Tensor:
    """For FP8 and compressed-tensors weights."""
    if unsupported := tensors.keys() & UNSUPPORTED_PARAMS:
        raise ValueError(
            "the reference model cannot unpack compressed-tensors weights that have "
            + ", ".join(sorted(unsupported))
        )
    if "weight_packed" in tensors:
        bits = 32 * tensors["weight_packed"].shape[1] // int(tensors["weight_shape"][1])
        values = _unpack(tensors["weight_packed"], bits).flatten(1) - 2 ** (bits - 1)
    else:
        values = tensors["weight"].float()
    # There is one scale for the tensor, or for each channel, group or tile.
    scales = torch.atleast_2d(tensors.get("weight_scale", tensors.get("weight_scale_inv"))).float()
    for axis, size in enumerate(values.shape):
        num_repeats = cdiv(size, scales.shape[axis])
        scales = scales.repeat_interleave(num_repeats, axis).narrow(axis, 0, size)
    return values * scales


def _unpack(packed: Tensor, bits: int) -> Tensor:
    """Split each int32 into its values, lowest bits first, along a new last dimension."""
    shifts = torch.arange(0, 32, bits, dtype=torch.int32)
    return (packed[..., None] >> shifts) & (2**bits - 1)
