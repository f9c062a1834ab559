"""Half-precision matrix products as float32, on a CPU that has no instructions for them.

Widening is exact and such products sum in float32 anyway, so the results differ by rounding alone.
Float32 models take this way too, since it keeps the weights where a trainer can write to them.
"""

import weakref
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor
from vllm.model_executor.layers.linear import LinearBase, UnquantizedLinearMethod
from vllm.model_executor.layers.vocab_parallel_embedding import (
    ParallelLMHead,
    UnquantizedEmbeddingMethod,
)
from vllm.utils.torch_utils import direct_register_custom_op

from vllm_blockserve import compat

# Float32 copies of the weights are kept if they need at most this share of the machine's memory.
COPIES_SHARE = 0.2
# Otherwise this many weights are widened at a time, so that they are still in cache when they are multiplied.
SLAB_WEIGHTS = 2**21
KERNELS_PER_MATRIX = 32
TYPICAL_ROWS = 256
UNQUANTIZED = (UnquantizedLinearMethod, UnquantizedEmbeddingMethod)

# By the address of the weights, since a compiled model can pass an op nothing but plain tensors.
_copies: dict[int, Callable[[Tensor], Tensor]] = {}


def multiplies_natively(dtype: torch.dtype) -> bool:
    """Whether this CPU has instructions for products of this type, and PyTorch uses them."""
    if dtype == torch.bfloat16:
        # oneDNN also claims the type on any AVX-512 CPU, where it emulates it at a fifth of float32's rate.
        features = torch.cpu.get_capabilities()
        emulated = features.get("avx512_f") and not features.get("avx512_bf16")
        return torch.ops.mkldnn._is_mkldnn_bf16_supported() and not emulated
    return dtype != torch.float16 or torch.ops.mkldnn._is_mkldnn_fp16_supported()


def matmul_dtype(dtype: torch.dtype, device_type: str) -> torch.dtype:
    """The type in which this device is fastest at multiplying weights of `dtype` exactly."""
    return dtype if device_type != "cpu" or multiplies_natively(dtype) else torch.float32


def float32_copies_fit(num_weights: int) -> bool:
    return 4 * num_weights <= COPIES_SHARE * psutil.virtual_memory().total


def adopt(model: torch.nn.Module, vllm_config: Any) -> None:
    """Call before the weights are loaded: after that, vLLM would pack them for its own product and drop them."""
    dtype = vllm_config.model_config.dtype
    if dtype != torch.float32 and multiplies_natively(dtype):
        return
    layers: list[Any] = [
        layer for layer in model.modules() if isinstance(layer, LinearBase | ParallelLMHead)
    ]
    layers = [layer for layer in layers if type(layer.quant_method) in UNQUANTIZED]
    keep_copies = float32_copies_fit(sum(layer.weight.numel() for layer in layers))
    for layer in layers:
        compat.prepare_cpu_layer_with(layer, partial(_prepare, keep_copy=keep_copies))


def renew_copies(model: torch.nn.Module, changed: Collection[str]) -> None:
    """After the parameters of these names were written in place."""
    weights = {weight.data_ptr() for name, weight in model.named_parameters() if name in changed}
    layer: Any
    for layer in model.modules():
        if hasattr(layer, "drop_copy") and layer.weight.data_ptr() in weights & _copies.keys():
            _prepare(layer, keep_copy=True)


def upcast_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    # The conversions stay outside the op, where a compiled model fuses them with their neighbours.
    product = torch.ops.vllm.blockserve_widened_product(x.flatten(0, -2).float(), weight).unflatten(
        0, x.shape[:-1]
    )
    return (product if bias is None else product + bias).to(x.dtype)


def _prepare(layer: Any, keep_copy: bool) -> None:
    layer.cpu_linear = upcast_linear
    if hasattr(layer, "drop_copy"):  # The weights have been loaded again.
        layer.drop_copy()
    if keep_copy:
        address = layer.weight.data_ptr()
        _copies[address] = _multiplier(layer.weight.detach(), TYPICAL_ROWS)
        layer.drop_copy = weakref.finalize(layer.weight, _copies.pop, address, None)


def _widened_product(x: Tensor, weight: Tensor) -> Tensor:
    if multiply := _copies.get(weight.data_ptr()):
        return multiply(x)
    if weight.dtype == x.dtype:
        return F.linear(x, weight)
    # The operands change places, so that the tokens are packed once and the weights never.
    slab = x.new_empty(max(SLAB_WEIGHTS // weight.shape[1], 1), weight.shape[1])
    multiply, output = _multiplier(x, len(slab)), x.new_empty(len(x), len(weight))
    for weights, outputs in zip(weight.split(len(slab)), output.split(len(slab), 1)):
        outputs.copy_(multiply(slab[: len(weights)].copy_(weights)).t())
    return output


direct_register_custom_op(
    "blockserve_widened_product",
    _widened_product,
    fake_impl=lambda x, weight: x.new_empty(x.shape[0], weight.shape[0]),
    dispatch_key="CPU",
)


def _multiplier(matrix: Tensor, typical_rows: int) -> Callable[[Tensor], Tensor]:
    """`F.linear` with this matrix as its float32 weight, packed once for products of any number of rows."""
    if _prefers_mkl():
        packed = torch.ops.mkl._mkl_reorder_linear_weight(matrix.float(), typical_rows)
        # Told that the packing is for this many rows, the op reads only the shape of the plain matrix.
        shape_only = torch.full((), torch.nan, dtype=torch.float32).expand(matrix.shape)
        return lambda x: torch.ops.mkl._mkl_linear(x, packed, shape_only, None, len(x))
    if (ops := compat.cpu_ops())._supports_onednn:
        return partial(
            ops.onednn_mm, ops.create_onednn_mm(matrix.float().t(), KERNELS_PER_MATRIX), bias=None
        )
    return partial(F.linear, weight=matrix.float())


def _prefers_mkl() -> bool:
    """oneDNN compiles a kernel for each new number of tokens, and MKL does not. But MKL is tuned for Intel alone."""
    return torch.backends.mkl.is_available() and "Intel" in torch.cpu.get_capabilities().get(
        "cpu_name", ""
    )
