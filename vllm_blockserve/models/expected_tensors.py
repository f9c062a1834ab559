"""The tensors that a model expects of a checkpoint, read from its layers before they are loaded."""

import enum
from dataclasses import dataclass

import torch
from torch import nn
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.layers.fused_moe.unquantized_fused_moe_method import (
    UnquantizedFusedMoEMethod,
)
from vllm.model_executor.layers.linear import (
    LinearBase,
    QKVParallelLinear,
    UnquantizedLinearMethod,
)
from vllm.model_executor.layers.quantization.base_config import QuantizeMethodBase
from vllm.model_executor.layers.vocab_parallel_embedding import (
    UnquantizedEmbeddingMethod,
    VocabParallelEmbedding,
)
from vllm.model_executor.utils import get_packed_modules_mapping

from vllm_blockserve.models.renaming import unfuse

Shape = tuple[int, ...]

UNQUANTIZED_METHODS = (
    UnquantizedLinearMethod,
    UnquantizedEmbeddingMethod,
    UnquantizedFusedMoEMethod,
)
# From the prefix of an MoE layer's parameter to the projections of each expert that fill it.
EXPERT_PROJECTIONS = {"w13": ("gate_proj", "up_proj"), "w2": ("down_proj",)}


class IfMissing(enum.Enum):
    RAISE = enum.auto()
    WARN = enum.auto()  # The format has this tensor, but the model runs without it.
    PASS = enum.auto()


@dataclass(frozen=True, kw_only=True)
class ExpectedTensor:
    dtype: torch.dtype
    shape: Shape | None = None
    """Before vLLM fuses or shards it. With None, only vLLM's loader checks the shape."""
    in_quantized_layer: bool = False
    """Whether its layer is stored quantized. One that is quantized as it loads is not."""
    if_missing: IfMissing = IfMissing.RAISE


ExpectedTensors = dict[str, ExpectedTensor]  # By vLLM's name, with fused projections apart.


def is_quantized(method: QuantizeMethodBase | None) -> bool:
    return method is not None and not isinstance(method, UNQUANTIZED_METHODS)


def expected_tensors(model: nn.Module, vllm_config: VllmConfig) -> ExpectedTensors:
    packed_modules_mapping = get_packed_modules_mapping(model)
    tensors: ExpectedTensors = {}
    for name, module in model.named_modules():
        if isinstance(module, RoutedExperts):
            tensors |= _expert_tensors(module, vllm_config)
        elif isinstance(module, LinearBase):
            tensors |= _linear_tensors(unfuse(name, packed_modules_mapping), module, vllm_config)
        elif isinstance(module, VocabParallelEmbedding):
            tensors |= _embedding_tensors(name, module, vllm_config)
        elif isinstance(module, Attention):
            tensors |= _kv_scales(name, module, vllm_config)
        elif "experts" not in name.split("."):
            for param_name, param in module.named_parameters(prefix=name, recurse=False):
                tensors[param_name] = ExpectedTensor(dtype=param.dtype, shape=tuple(param.shape))
    return tensors


def _linear_tensors(
    projections: list[str], layer: LinearBase, vllm_config: VllmConfig
) -> ExpectedTensors:
    """The tensors of a linear layer, which a checkpoint may store as several projections."""
    output_sizes = projection_sizes(layer, len(projections))

    tensors: ExpectedTensors = {}
    for projection, output_size in zip(projections, output_sizes):
        if _is_stored_quantized(layer, vllm_config):
            for name, param in layer.named_parameters(recurse=False):
                shape = _stored_shape(param, layer, output_size)
                tensors[f"{projection}.{name}"] = _quantized(name, param, shape, vllm_config)
        else:
            shape = (output_size, layer.input_size)
            tensors[f"{projection}.weight"] = _unquantized(layer, shape)
        for name in ("bias", "expert_bias"):
            if getattr(layer, name, None) is not None:
                tensors[f"{projection}.{name}"] = _unquantized(layer, (output_size,))
    return tensors


def _embedding_tensors(
    module_name: str, layer: VocabParallelEmbedding, vllm_config: VllmConfig
) -> ExpectedTensors:
    tensors: ExpectedTensors = {}
    if _is_stored_quantized(layer, vllm_config):
        for name, param in layer.named_parameters(recurse=False):
            tensors[f"{module_name}.{name}"] = _quantized(name, param, None, vllm_config)
    else:
        shape = (layer.org_vocab_size, layer.embedding_dim)
        tensors[f"{module_name}.weight"] = _unquantized(layer, shape)
    if getattr(layer, "bias", None) is not None:
        tensors[f"{module_name}.bias"] = _unquantized(layer, (layer.org_vocab_size,))
    return tensors


def _expert_tensors(layer: RoutedExperts, vllm_config: VllmConfig) -> ExpectedTensors:
    config = vllm_config.model_config.hf_config
    weight_shapes = {
        "w13": (config.moe_intermediate_size, config.hidden_size),
        "w2": (config.hidden_size, config.moe_intermediate_size),
    }
    one_expert: ExpectedTensors = {}
    for prefix, projections in EXPERT_PROJECTIONS.items():
        for projection in projections:
            if not _is_stored_quantized(layer, vllm_config):
                one_expert[f"{projection}.weight"] = _unquantized(layer, weight_shapes[prefix])
                continue
            for param_name, param in layer.named_parameters(recurse=False):
                param_prefix, _, name = param_name.partition("_")
                if param_prefix == prefix:
                    is_unpacked = name == "weight" and param.dtype != torch.uint8
                    shape = weight_shapes[prefix] if is_unpacked else None
                    one_expert[f"{projection}.{name}"] = _quantized(name, param, shape, vllm_config)
    return {
        f"{layer.layer_name}.{expert}.{name}": tensor
        for expert in range(config.num_experts)
        for name, tensor in one_expert.items()
    }


def _kv_scales(module_name: str, layer: Attention, vllm_config: VllmConfig) -> ExpectedTensors:
    """The scales of an FP8 KV cache, which are 1 unless the checkpoint has them."""
    kv_cache_scheme = getattr(vllm_config.quant_config, "kv_cache_scheme", None)
    is_calibrated = kv_cache_scheme and not kv_cache_scheme.get("dynamic")
    tensors: ExpectedTensors = {}
    for name, param in layer.named_parameters(recurse=False):
        is_promised = is_calibrated and name in ("k_scale", "v_scale")
        if_missing = IfMissing.WARN if is_promised else IfMissing.PASS
        tensors[f"{module_name}.{name}"] = ExpectedTensor(dtype=param.dtype, if_missing=if_missing)
    return tensors


def _is_stored_quantized(layer: nn.Module, vllm_config: VllmConfig) -> bool:
    method = layer.quant_method
    if not is_quantized(method) or vllm_config.quant_config.get_name() == "online":
        return False
    # Online quantization can also be added to a quantized checkpoint, layer by layer.
    is_online = getattr(method, "uses_meta_device", False)
    return not is_online or getattr(method, "requantization_source", None) is not None


def _unquantized(
    layer: LinearBase | VocabParallelEmbedding | RoutedExperts, shape: Shape
) -> ExpectedTensor:
    return ExpectedTensor(dtype=layer.params_dtype, shape=shape)


def _quantized(
    name: str, param: nn.Parameter, shape: Shape | None, vllm_config: VllmConfig
) -> ExpectedTensor:
    """The tensor that fills a parameter of a layer that is stored quantized."""
    quant_config = vllm_config.quant_config
    packing_format = getattr(quant_config, "packing_format", "")  # AutoRound's.
    is_symmetric_gptq = getattr(quant_config, "is_sym", False) or "gptq" in packing_format

    if param.numel() == 0 or not hasattr(param, "weight_loader") or name == "bias":
        if_missing = IfMissing.PASS  # A placeholder, or a value that vLLM supplies.
    elif name == "weight_shape" or (name == "qzeros" and is_symmetric_gptq):
        if_missing = IfMissing.WARN  # No kernel reads these.
    else:
        if_missing = IfMissing.RAISE
    return ExpectedTensor(
        dtype=param.dtype, shape=shape, in_quantized_layer=True, if_missing=if_missing
    )


def _stored_shape(param: nn.Parameter, layer: LinearBase, output_size: int) -> Shape | None:
    """The shape of one projection's tensor, from that of the fused and sharded parameter."""
    output_dim = getattr(param, "output_dim", None)
    if output_dim is None or param.numel() == 0:
        return None
    shape = list(param.shape)
    shape[output_dim], remainder = divmod(
        shape[output_dim] * output_size, sum(layer.output_partition_sizes)
    )
    if remainder:  # The projection ends within a block of scales.
        return None
    if (input_dim := getattr(param, "input_dim", None)) is not None:
        local_input_size = getattr(layer, "input_size_per_partition", layer.input_size)
        shape[input_dim] *= layer.input_size // local_input_size
    return tuple(shape)


def projection_sizes(layer: LinearBase, num_projections: int) -> list[int]:
    """The output size of each projection that a checkpoint stores for a linear layer."""
    sizes = _output_sizes(layer)
    return [sum(sizes)] if num_projections == 1 else sizes


def _output_sizes(layer: LinearBase) -> list[int]:
    if isinstance(layer, QKVParallelLinear):
        # Its own `output_sizes` count a KV head once for each rank that holds a replica of it.
        query_size = layer.total_num_heads * layer.head_size
        kv_size = layer.total_num_kv_heads * layer.head_size
        return [query_size, kv_size, kv_size]
    return getattr(layer, "output_sizes", [layer.output_size])
