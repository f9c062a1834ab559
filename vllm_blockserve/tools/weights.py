"""A checkpoint's config and weights, read as the engine reads them, but unpacked from any quantization."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from vllm import EngineArgs
from vllm.config import LoadConfig
from vllm.model_executor.model_loader import DefaultModelLoader
from vllm.plugins import load_general_plugins

from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import is_ours, not_supported

# In AWQ's words, the place of each of eight neighbours.
AWQ_ORDER = [0, 4, 1, 5, 2, 6, 3, 7]


def read_model_config(model: str, engine_args: dict[str, Any] | None = None) -> Any:
    load_general_plugins()
    model_config = EngineArgs(model=model, **engine_args or {}).create_model_config()
    if not is_ours(model_config):
        raise not_supported(f"{model}, a {model_config.architecture},")
    special_tokens.settle_mask(model_config)
    return model_config


def read_weights(model_config: Any, load_config: Any = None) -> dict[str, Tensor]:
    """By the names of the family's network."""
    config, modules = model_config.hf_config, defaultdict[str, dict](dict)
    loader = DefaultModelLoader(load_config or LoadConfig(use_tqdm_on_load=False))
    for stored, tensor in loader.get_all_weights(model_config, None):
        module, _, kind = config.network_name(stored).rpartition(".")
        modules[module][kind] = tensor
    weights: dict[str, Tensor] = {}
    for module, tensors in modules.items():
        if tensors.keys() & {"qweight", "weight_scale", "weight_scale_inv"}:
            tensors = tensors | {"weight": _dequantized(tensors, config.quantization_config)}
        weights |= {f"{module}.{kind}": tensors[kind] for kind in tensors.keys() & {"weight", "bias", "expert_bias"}}
    return weights


def _dequantized(tensors: dict[str, Tensor], settings: dict[str, Any]) -> Tensor:
    if "qweight" in tensors:
        bits, zeros, scales = settings["bits"], tensors["qzeros"], tensors["scales"].float()
        if settings["quant_method"] == "awq":
            values, zeros = (_unpacked(part, bits)[..., AWQ_ORDER].flatten(1) for part in (tensors["qweight"], zeros))
        else:  # GPTQ's first format stores each zero less one.
            values = _unpacked(tensors["qweight"].T, bits).flatten(1).T
            zeros = _unpacked(zeros, bits).flatten(1) + (settings.get("checkpoint_format") != "gptq_v2")
        groups = tensors.get("g_idx", torch.arange(len(values)) // (len(values) // len(scales))).long()
        return ((values - zeros[groups]) * scales[groups]).T.contiguous()
    if tensors.keys() & {"weight_zero_point", "weight_g_idx", "weight_global_scale"}:
        raise ValueError("the plain network cannot unpack this checkpoint's kind of compressed-tensors weights")
    if "weight_packed" in tensors:
        bits = 32 * tensors["weight_packed"].shape[1] // int(tensors["weight_shape"][1])
        values = _unpacked(tensors["weight_packed"], bits).flatten(1) - 2 ** (bits - 1)
    else:
        values = tensors["weight"].float()
    scales = torch.atleast_2d(tensors.get("weight_scale", tensors.get("weight_scale_inv"))).float()
    for axis, size in enumerate(values.shape):  # One scale for the tensor, a channel, a group or a tile.
        scales = scales.repeat_interleave(-(-size // scales.shape[axis]), axis).narrow(axis, 0, size)
    return values * scales


def _unpacked(words: Tensor, bits: int) -> Tensor:
    return words[..., None] >> torch.arange(0, 32, bits, dtype=torch.int32) & 2**bits - 1
