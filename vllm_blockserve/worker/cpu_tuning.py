"""What makes a pass faster on a CPU."""

import os
from typing import Any

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor
from vllm import _custom_ops as ops

# Float32 copies of the weights are kept if they need at most this share of the machine's memory.
COPIES_SHARE = 0.2
# Otherwise this many weights are widened at a time, so that they are still in cache when they are multiplied.
SLAB_WEIGHTS = 2**21


def bound_kernel_cache() -> None:
    """oneDNN keeps a kernel for each number of tokens, and nearly every pass has a new one. Call before its first use.

    With its default of 1,024 entries, a busy worker grows by hundreds of megabytes.
    """
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "32")


def multiplies_natively(dtype: torch.dtype) -> bool:
    """Whether PyTorch has a vectorized matrix product for this type on this CPU."""
    if dtype == torch.bfloat16:
        return torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return dtype != torch.float16 or torch.ops.mkldnn._is_mkldnn_fp16_supported()


def float32_copies_fit(num_weights: int) -> bool:
    return 4 * num_weights <= COPIES_SHARE * psutil.virtual_memory().total


def widen_products(model: Any, dtype: torch.dtype) -> None:
    """Multiply half-precision weights as float32 where the CPU has no instructions for them.

    Widening is exact and such products sum in float32 anyway, so the results differ by rounding alone.
    """
    if multiplies_natively(dtype):
        return
    layers = [layer for layer in model.modules() if hasattr(layer, "cpu_linear") and layer.weight.numel()]
    keep_copies = float32_copies_fit(sum(layer.weight.numel() for layer in layers))
    for layer in layers:
        layer.cpu_linear = _from_copy(layer.weight) if keep_copies and ops._supports_onednn else widened_linear


def _from_copy(weight: Tensor) -> object:
    packed = ops.create_onednn_mm(weight.float().t(), 32)

    def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return ops.onednn_mm(packed, x.float(), None if bias is None else bias.float()).to(x.dtype)

    return linear


# An op of its own, so that a compiled model does not unroll the loop.
@torch.library.custom_op("blockserve::widened_linear", mutates_args=())
def widened_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    wide, output = x.float(), x.new_empty(*x.shape[:-1], len(weight))
    slab_rows = max(SLAB_WEIGHTS // weight.shape[1], 1)
    for first in range(0, len(weight), slab_rows):
        rows = slice(first, first + slab_rows)
        output[..., rows] = F.linear(wide, weight[rows].float(), None if bias is None else bias[rows].float())
    return output


widened_linear.register_fake(lambda x, weight, bias: x.new_empty(*x.shape[:-1], len(weight)))


def cache_views(cache: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
    """Keys and values as [page, slot, head, channel]. The CPU back end keeps each page's keys transposed."""
    keys, values = cache.flatten(2).chunk(2, -1)
    return keys.unflatten(2, (head_size, -1)).permute(0, 3, 1, 2), values.unflatten(2, (-1, head_size)).transpose(1, 2)


def attend_whole_row(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """A refresh has all its keys at hand, and PyTorch's dense attention is faster than the paged one."""
    query, key, value = (part.transpose(0, 1)[None] for part in (query, key, value))
    return F.scaled_dot_product_attention(query, key, value, enable_gqa=True)[0].transpose(0, 1)
