"""Compute half-precision matmuls in float32, on a CPU that has no instructions for them.

Upcasting is exact and such matmuls accumulate in float32 anyway, so the results differ by rounding
alone. Float32 models take this path too: vLLM's own path packs the weights and frees the
originals, which an RL trainer could then not update.
"""

import weakref
from collections.abc import Callable
from functools import partial

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from vllm.model_executor.layers.linear import LinearBase, UnquantizedLinearMethod
from vllm.model_executor.layers.vocab_parallel_embedding import (
    ParallelLMHead,
    UnquantizedEmbeddingMethod,
)
from vllm.utils.torch_utils import direct_register_custom_op

from vllm_blockserve import compat

# Float32 copies of the weights are kept if they need at most this share of the machine's memory.
MAX_COPIES_MEMORY_SHARE = 0.2
# Otherwise each matmul upcasts its weight in chunks of this many elements, so that a chunk is still
# in the CPU's cache when it is multiplied.
UPCAST_CHUNK_NUMEL = 2**21
# MKL packs a weight for an expected number of tokens. The result is valid for any number.
TYPICAL_NUM_TOKENS = 256
ONEDNN_KERNELS_PER_WEIGHT = 32
UNQUANTIZED_METHODS = (UnquantizedLinearMethod, UnquantizedEmbeddingMethod)

Linear = Callable[[Tensor], Tensor]  # `F.linear` with a fixed weight and no bias.

# The key is the address of the original weight, because a compiled model can pass only tensors to
# a custom op.
_float32_copies: dict[int, Linear] = {}


def has_native_matmul(dtype: torch.dtype) -> bool:
    """Whether this CPU has instructions for matmuls in this dtype, and PyTorch uses them."""
    if dtype == torch.bfloat16:
        # oneDNN claims bfloat16 on any AVX-512 CPU, and emulates it at a fifth of float32's speed.
        capabilities = torch.cpu.get_capabilities()
        is_emulated = capabilities.get("avx512_f") and not capabilities.get("avx512_bf16")
        return torch.ops.mkldnn._is_mkldnn_bf16_supported() and not is_emulated
    if dtype == torch.float16:
        return torch.ops.mkldnn._is_mkldnn_fp16_supported()
    return True


def matmul_dtype(dtype: torch.dtype, device_type: str) -> torch.dtype:
    """The dtype in which this device multiplies weights of `dtype` fastest, with no loss."""
    if device_type == "cpu" and not has_native_matmul(dtype):
        return torch.float32
    return dtype


def float32_copies_fit(num_params: int) -> bool:
    return (
        num_params * torch.float32.itemsize
        <= MAX_COPIES_MEMORY_SHARE * psutil.virtual_memory().total
    )


def use_float32_matmuls(model: nn.Module, dtype: torch.dtype) -> None:
    """Make the model's unquantized layers use `upcast_linear`, unless the CPU has a faster way.

    Call this before the weights are loaded. After that, vLLM has packed and freed them.
    """
    if dtype != torch.float32 and has_native_matmul(dtype):
        return
    layers = _unquantized_layers(model)
    keep_copies = float32_copies_fit(sum(layer.weight.numel() for layer in layers))
    for layer in layers:
        compat.prepare_cpu_layer_with(layer, partial(_prepare_layer, keep_copy=keep_copies))


def uses_float32_matmul(layer: nn.Module) -> bool:
    return getattr(layer, "cpu_linear", None) is upcast_linear


def drop_float32_copies(model: nn.Module) -> None:
    """Call this before weights are overwritten. Matmuls then read the weights themselves."""
    for layer in _layers_with_copies(model):
        layer.drop_float32_copy()


def restore_float32_copies(model: nn.Module) -> None:
    for layer in _layers_with_copies(model):
        _prepare_layer(layer, keep_copy=True)


def upcast_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`, computed in float32 and rounded to the dtype of `x`."""
    # The conversions stay outside the op, where torch.compile fuses them with their neighbours.
    output = torch.ops.vllm.blockserve_float32_matmul(x.flatten(0, -2).float(), weight)
    output = output.unflatten(0, x.shape[:-1])
    if bias is not None:
        output = output + bias
    return output.to(x.dtype)


def _unquantized_layers(model: nn.Module) -> list[LinearBase | ParallelLMHead]:
    return [
        layer
        for layer in model.modules()
        if isinstance(layer, LinearBase | ParallelLMHead)
        and type(layer.quant_method) in UNQUANTIZED_METHODS
    ]


def _layers_with_copies(model: nn.Module) -> list[LinearBase | ParallelLMHead]:
    return [layer for layer in _unquantized_layers(model) if hasattr(layer, "drop_float32_copy")]


def _prepare_layer(layer: LinearBase | ParallelLMHead, keep_copy: bool) -> None:
    """This takes the place of vLLM's `process_weights_after_loading`."""
    layer.cpu_linear = upcast_linear
    if hasattr(layer, "drop_float32_copy"):  # The weights have been loaded again.
        layer.drop_float32_copy()
    if keep_copy:
        address = layer.weight.data_ptr()
        _float32_copies[address] = _pack(layer.weight.detach(), TYPICAL_NUM_TOKENS)
        layer.drop_float32_copy = weakref.finalize(layer.weight, _float32_copies.pop, address, None)


def _float32_matmul(x: Tensor, weight: Tensor) -> Tensor:
    """`x @ weight.T` for a float32 `x` of shape [num_tokens, input_size]."""
    if linear := _float32_copies.get(weight.data_ptr()):
        return linear(x)
    if weight.dtype == x.dtype:
        return F.linear(x, weight)
    return _upcast_in_chunks(x, weight)


def _float32_matmul_fake(x: Tensor, weight: Tensor) -> Tensor:
    return x.new_empty(x.shape[0], weight.shape[0])


direct_register_custom_op(
    "blockserve_float32_matmul", _float32_matmul, fake_impl=_float32_matmul_fake, dispatch_key="CPU"
)


def _upcast_in_chunks(x: Tensor, weight: Tensor) -> Tensor:
    output_size, input_size = weight.shape
    chunk_size = max(UPCAST_CHUNK_NUMEL // input_size, 1)
    buffer = x.new_empty(chunk_size, input_size)
    output = x.new_empty(len(x), output_size)
    # The operands swap places, so that `x` is packed once and the chunks need no packing.
    multiply_by_x = _pack(x, chunk_size)
    for weight_chunk, output_chunk in zip(weight.split(chunk_size), output.split(chunk_size, 1)):
        upcast_chunk = buffer[: len(weight_chunk)].copy_(weight_chunk)
        output_chunk.copy_(multiply_by_x(upcast_chunk).t())
    return output


def _pack(weight: Tensor, typical_batch_size: int) -> Linear:
    """Copy the weight to float32, in the layout of the fastest library at hand."""
    if _prefers_mkl():
        packed = torch.ops.mkl._mkl_reorder_linear_weight(weight.float(), typical_batch_size)
        # The op also takes the unpacked weight, for batches of another size than it was packed
        # for. Passing len(x) as that size forces the packed path, which reads only its shape.
        shape_only = torch.full((), torch.nan, dtype=torch.float32).expand(weight.shape)
        return lambda x: torch.ops.mkl._mkl_linear(x, packed, shape_only, None, len(x))
    ops = compat.cpu_ops()
    if ops._supports_onednn:
        handler = ops.create_onednn_mm(weight.float().t(), ONEDNN_KERNELS_PER_WEIGHT)
        return partial(ops.onednn_mm, handler, bias=None)
    return partial(F.linear, weight=weight.float())


def _prefers_mkl() -> bool:
    # Unlike oneDNN, MKL compiles no kernel for a new number of tokens. But it is tuned for Intel.
    is_intel = "Intel" in torch.cpu.get_capabilities().get("cpu_name", "")
    return is_intel and torch.backends.mkl.is_available()
