"""vLLM's CUDA kernels for dense models, in PyTorch. Each asserts what the real kernel requires."""

import functools

import torch
import torch.nn.functional as F

from .graphs import launch
from .stubs import add_module, returning

FP8 = torch.float8_e4m3fn
FP8_MAX = 448
INT8_MAX = 127
A100_SHARED_MEMORY_BYTES = 163 * 1024


def assert_same_dtype_and_unit_stride(*tensors):
    for tensor in tensors:
        assert tensor.stride(-1) == 1, "the last dimension must be contiguous"
        assert tensor.dtype == tensors[0].dtype, "the dtypes must agree"


def _to_fp8(values):
    return values.float().clamp(-FP8_MAX, FP8_MAX).to(FP8)


def static_scaled_fp8_quant(result, input, scale, group_shape=None):
    assert result.dtype == FP8
    assert input.stride(-1) == 1
    assert scale.dtype == torch.float32
    assert scale.numel() == 1
    result[: len(input)] = _to_fp8(input / scale)


def dynamic_scaled_fp8_quant(result, input, scale):
    scale.copy_(input.abs().max() / FP8_MAX)
    static_scaled_fp8_quant(result, input, scale)


def dynamic_per_token_scaled_fp8_quant(result, input, scale, scale_ub):
    assert result.dtype == FP8
    assert scale_ub is None, "not simulated"
    num_tokens = len(input)  # The outputs may be padded.
    scale[:num_tokens] = input.abs().amax(-1, keepdim=True).float().clamp(min=1e-6) / FP8_MAX
    result[:num_tokens] = _to_fp8(input / scale[:num_tokens])


def dynamic_scaled_int8_quant(result, input, scale, azp):
    assert result.dtype == torch.int8
    assert result.is_contiguous()
    assert input.is_contiguous()
    assert azp is None, "not simulated"
    scale.copy_(input.abs().amax(-1, keepdim=True).float() / INT8_MAX)
    result.copy_((input / scale).nan_to_num().round())


def cutlass_scaled_mm(out, a, b, a_scales, b_scales, bias):
    assert a.dtype in (FP8, torch.int8)
    assert b.dtype == a.dtype
    assert out.dtype in (torch.float16, torch.bfloat16)
    assert a.stride(1) == out.stride(1) == 1, "a and out must be row-major"
    assert b.stride(0) == 1, "b must be column-major"
    assert out.stride(0) % 16 == b.stride(1) % 16 == 0, "strides must be aligned to 16 bytes"
    for scales in (a_scales, b_scales):
        assert scales.dtype == torch.float32
        assert scales.is_contiguous()
    assert a_scales.numel() in (1, a.shape[0])
    assert b_scales.numel() in (1, b.shape[1])
    result = a.float() @ b.float() * a_scales.view(-1, 1) * b_scales.view(1, -1)
    if bias is not None:
        result = result + bias
    out.copy_(result)


def _rms_norm(input, weight, epsilon):
    return F.rms_norm(input.float(), input.shape[-1:], eps=epsilon).to(input.dtype) * weight


def rms_norm(result, input, weight, epsilon):
    assert result.is_contiguous()
    assert result.shape == input.shape
    assert_same_dtype_and_unit_stride(result, weight)
    result.copy_(_rms_norm(input, weight, epsilon))


def fused_add_rms_norm(input, residual, weight, epsilon):
    assert residual.is_contiguous()
    assert residual.shape == input.shape
    assert_same_dtype_and_unit_stride(input, residual, weight)
    residual += input
    input.copy_(_rms_norm(residual, weight, epsilon))


def silu_and_mul(result, input):
    assert result.is_contiguous()
    assert input.is_contiguous()
    assert_same_dtype_and_unit_stride(result, input)
    gate, up = input.chunk(2, -1)
    result.copy_(F.silu(gate) * up)


def rotary_embedding(
    positions, query, key, head_size, cos_sin_cache, is_neox, rope_dim_offset=0, inverse=False
):
    num_tokens = len(query)
    assert positions.dtype == torch.int64
    assert positions.is_contiguous()
    assert positions.shape == (num_tokens,)
    assert is_neox, "not simulated"
    assert_same_dtype_and_unit_stride(query, key)
    rotary_dim = cos_sin_cache.shape[1]
    cos, sin = cos_sin_cache.index_select(0, positions)[:, None].chunk(2, -1)
    for tensor in (query, key):
        rotated = tensor.view(num_tokens, -1, head_size)[..., :rotary_dim]
        x1, x2 = rotated.chunk(2, -1)
        rotated.copy_(torch.cat([x1 * cos - x2 * sin, x2 * cos + x1 * sin], -1))


def rotary_embedding_out(positions, query, key, query_out, key_out, *other_args):
    rotary_embedding(positions, query_out.copy_(query), key_out.copy_(key), *other_args)


def reshape_and_cache_flash(
    key, value, key_cache, value_cache, slot_mapping, kv_cache_dtype, k_scale, v_scale
):
    assert slot_mapping.dtype == torch.int64
    assert slot_mapping.is_contiguous()
    assert len(slot_mapping) <= len(key)
    (token_indices,) = torch.nonzero(slot_mapping >= 0, as_tuple=True)  # Padding has the slot -1.
    slots = slot_mapping[token_indices]
    page_size = key_cache.shape[1]
    for source, cache, scale in ((key, key_cache, k_scale), (value, value_cache, v_scale)):
        if kv_cache_dtype.startswith("fp8"):
            source = _to_fp8(source / scale).view(torch.uint8)
            cache = cache.view(torch.uint8)
        assert_same_dtype_and_unit_stride(source, cache)
        cache[slots // page_size, slots % page_size] = source[token_indices]


# torch.compile traces these ops, so they are registered with their real schemas.
SCHEMAS = {
    static_scaled_fp8_quant: "Tensor! result, Tensor input, Tensor scale, int[]? group_shape=None",
    dynamic_scaled_fp8_quant: "Tensor! result, Tensor input, Tensor! scale",
    dynamic_per_token_scaled_fp8_quant: (
        "Tensor! result, Tensor input, Tensor! scale, Tensor? scale_ub"
    ),
    dynamic_scaled_int8_quant: "Tensor! result, Tensor input, Tensor! scale, Tensor!? azp",
    cutlass_scaled_mm: (
        "Tensor! out, Tensor a, Tensor b, Tensor a_scales, Tensor b_scales, Tensor? bias"
    ),
    rms_norm: "Tensor! result, Tensor input, Tensor? weight, float epsilon",
    fused_add_rms_norm: "Tensor! input, Tensor! residual, Tensor? weight, float epsilon",
    silu_and_mul: "Tensor! result, Tensor input",
    rotary_embedding: (
        "Tensor positions, Tensor! query, Tensor!? key, int head_size, Tensor cos_sin_cache, "
        "bool is_neox, int rope_dim_offset=0, bool inverse=False"
    ),
    rotary_embedding_out: (
        "Tensor positions, Tensor query, Tensor? key, Tensor! query_out, Tensor!? key_out, "
        "int head_size, Tensor cos_sin_cache, bool is_neox"
    ),
}
# vLLM's compiler passes look these up when they are imported. Calling one is an error.
UNIMPLEMENTED_OPS = [
    "silu_and_mul_quant",
    "silu_and_mul_per_block_quant",
    "rms_norm_static_fp8_quant",
    "rms_norm_dynamic_per_token_quant",
    "rms_norm_per_block_quant",
    "fused_add_rms_norm_static_fp8_quant",
    "fused_qk_norm_rope",
]
# PyTorch drops a library's ops when the library is collected.
_LIBRARY = torch.library.Library("_C", "FRAGMENT")


def install():
    add_module("vllm._C_stable_libtorch")
    for op, schema in SCHEMAS.items():
        _LIBRARY.define(f"{op.__name__}({schema}) -> ()")
        _LIBRARY.impl(op.__name__, op, "CPU")
    for name in UNIMPLEMENTED_OPS:
        _LIBRARY.define(f"{name}(Tensor! result) -> ()")

    ops = torch.ops
    ops._C_cache_ops.reshape_and_cache_flash = functools.partial(launch, reshape_and_cache_flash)
    ops._C.weak_ref_tensor = torch.Tensor.detach
    ops._C.get_cuda_view_from_cpu_tensor = torch.Tensor.detach
    ops._C.cutlass_scaled_mm_supports_fp8 = lambda capability: capability >= 89
    ops._C.cutlass_scaled_mm_supports_block_fp8 = returning(False)
    ops._C.cutlass_scaled_mm_supports_fp4 = returning(False)
    ops._C.cutlass_group_gemm_supported = returning(False)
    ops._C_cuda_utils.get_max_shared_memory_per_block_device_attribute = returning(
        A100_SHARED_MEMORY_BYTES
    )
