"""What makes a pass faster on a CPU."""

import psutil
import torch
from torch import Tensor, nn
from vllm import _custom_ops as ops

# Float32 copies of the weights are kept if they need at most this share of the machine's memory.
COPIES_SHARE = 0.2


def multiplies_natively(dtype: torch.dtype) -> bool:
    """Whether PyTorch has a vectorized matrix product for this type on this CPU."""
    if dtype == torch.bfloat16:
        return torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return dtype != torch.float16 or torch.ops.mkldnn._is_mkldnn_fp16_supported()


def widen_products(model: nn.Module, dtype: torch.dtype) -> None:
    """Multiply half-precision weights as float32 where the CPU has no instructions for them.

    Widening is exact and such products sum in float32 anyway, so the results differ by rounding alone.
    """
    if multiplies_natively(dtype):
        return
    layers = [layer for layer in model.modules() if hasattr(layer, "cpu_linear") and layer.weight.numel()]
    keep_copies = sum(4 * layer.weight.numel() for layer in layers) <= COPIES_SHARE * psutil.virtual_memory().total
    for layer in layers:
        layer.cpu_linear = _from_copy(layer.weight) if keep_copies and ops._supports_onednn else _widening_each_time


def _from_copy(weight: Tensor) -> object:
    packed = ops.create_onednn_mm(weight.float().t(), 32)

    def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return ops.onednn_mm(packed, x.float(), None if bias is None else bias.float()).to(x.dtype)

    return linear


def _widening_each_time(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return nn.functional.linear(x.float(), weight.float(), None if bias is None else bias.float()).to(x.dtype)
