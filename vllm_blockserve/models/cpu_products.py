"""Half-precision matrix products as float32, on a CPU that has no instructions for them.

Widening is exact and such products sum in float32 anyway, so the results differ by rounding alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor
from vllm import _custom_ops as ops
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead

# Float32 copies of the weights are kept if they need at most this share of the machine's memory.
COPIES_SHARE = 0.2
# Otherwise this many weights are widened at a time, so that they are still in cache when they are multiplied.
SLAB_WEIGHTS = 2**21
KERNELS_PER_MATRIX = 32


def multiplies_natively(dtype: torch.dtype) -> bool:
    """Whether this CPU has instructions for products of this type, and PyTorch uses them."""
    if dtype == torch.bfloat16:
        # oneDNN also claims the type on any AVX-512 CPU, where it emulates it at a fifth of float32's rate.
        features = torch.cpu.get_capabilities()
        emulated = features.get("avx512_f") and not features.get("avx512_bf16")
        return torch.ops.mkldnn._is_mkldnn_bf16_supported() and not emulated
    return dtype != torch.float16 or torch.ops.mkldnn._is_mkldnn_fp16_supported()


def product_dtype(dtype: torch.dtype, device_type: str) -> torch.dtype:
    """The type in which this device is fastest at multiplying weights of `dtype` exactly."""
    return dtype if device_type != "cpu" or multiplies_natively(dtype) else torch.float32


def float32_copies_fit(num_weights: int) -> bool:
    return 4 * num_weights <= COPIES_SHARE * psutil.virtual_memory().total


def widen_products(model: torch.nn.Module) -> None:
    """Call before the weights are loaded: after that, vLLM would pack them for its own product and drop them."""
    layers: list[Any] = [layer for layer in model.modules() if isinstance(layer, LinearBase | ParallelLMHead)]
    keep_copies = float32_copies_fit(sum(layer.weight.numel() for layer in layers))
    for layer in layers:
        layer.quant_method.process_weights_after_loading = _use_copy if keep_copies else _use_slabs


def _use_copy(layer: Any) -> None:
    multiply = _multiplier(layer.weight)

    def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return multiply(x.float(), bias=None if bias is None else bias.float()).to(x.dtype)

    layer.cpu_linear = linear


def _use_slabs(layer: Any) -> None:
    layer.cpu_linear = widened_linear


def _multiplier(matrix: Tensor) -> Callable[..., Tensor]:
    """`F.linear` with this matrix as its float32 weight, packed once for many products."""
    if ops._supports_onednn:
        return partial(ops.onednn_mm, ops.create_onednn_mm(matrix.float().t(), KERNELS_PER_MATRIX))
    return partial(F.linear, weight=matrix.float())


# An op of its own, so that a compiled model does not unroll the loop.
@torch.library.custom_op("blockserve::widened_linear", mutates_args=())
def widened_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    # The operands change places, so that the tokens are packed once and the weights never.
    multiply, output = _multiplier(x.flatten(0, -2)), x.new_empty(x.shape[:-1].numel(), len(weight))
    slab = torch.empty(max(SLAB_WEIGHTS // weight.shape[1], 1), weight.shape[1], dtype=torch.float32)
    for first in range(0, len(weight), len(slab)):
        rows = slice(first, first + len(slab))
        product = multiply(slab[: len(weight) - first].copy_(weight[rows]), bias=None).t()
        output[:, rows] = product if bias is None else product + bias[rows]
    return output.unflatten(0, x.shape[:-1])


widened_linear.register_fake(lambda x, weight, bias: x.new_empty(*x.shape[:-1], len(weight)))
