"""Stand-ins for vLLM's compiled kernels: plain PyTorch that asserts what the real ones demand."""

import functools
import sys
import types

import torch
import torch.nn.functional as F

from .device import gives
from .graphs import launch

# The real kernels refuse float32. We take it, because the reference tokens were made with it.
ATTENTION_DTYPES = [torch.float16, torch.bfloat16, torch.float32]
FP8, FP8_MAX = torch.float8_e4m3fn, 448


def _check_rows(*tensors):
    assert all(tensor.stride(-1) == 1 for tensor in tensors), (
        "the last dimension must be contiguous"
    )
    assert len({tensor.dtype for tensor in tensors}) == 1, "the types must agree"


def _to_fp8(values):
    return values.float().clamp(-FP8_MAX, FP8_MAX).to(FP8)


def static_scaled_fp8_quant(result, input, scale, group_shape=None):
    assert (
        result.dtype == FP8
        and scale.dtype == torch.float32
        and scale.numel() == 1
        and input.stride(-1) == 1
    )
    result[: len(input)] = _to_fp8(input / scale)


def dynamic_scaled_fp8_quant(result, input, scale):
    scale.copy_(input.abs().max() / FP8_MAX)
    static_scaled_fp8_quant(result, input, scale)


def dynamic_per_token_scaled_fp8_quant(result, input, scale, upper_bound):
    assert result.dtype == FP8 and upper_bound is None
    scale[: len(input)] = input.abs().amax(-1, keepdim=True).float().clamp(min=1e-6) / FP8_MAX
    result[: len(input)] = _to_fp8(input / scale[: len(input)])


def dynamic_scaled_int8_quant(result, input, scale, zero_point):
    assert (
        result.dtype == torch.int8
        and result.is_contiguous()
        and input.is_contiguous()
        and zero_point is None
    )
    scale.copy_(input.abs().amax(-1, keepdim=True).float() / 127)
    result.copy_((input / scale).nan_to_num().round())


def cutlass_scaled_mm(result, a, b, a_scales, b_scales, bias):
    assert a.dtype == b.dtype in (FP8, torch.int8) and result.dtype in (
        torch.float16,
        torch.bfloat16,
    )
    assert a.stride(1) == result.stride(1) == b.stride(0) == 1, (
        "a and the result go by rows, and b by columns"
    )
    assert result.stride(0) % 16 == b.stride(1) % 16 == 0, "rows must be aligned to 16 bytes"
    for scales, size in ((a_scales, len(a)), (b_scales, b.shape[1])):
        assert (
            scales.dtype == torch.float32 and scales.is_contiguous() and scales.numel() in (1, size)
        )
    product = a.float() @ b.float() * a_scales.view(-1, 1) * b_scales.view(1, -1)
    result.copy_(product if bias is None else product + bias)


def rms_norm(result, input, weight, epsilon):
    assert result.is_contiguous() and result.shape == input.shape
    _check_rows(result, weight)
    result.copy_(F.rms_norm(input.float(), input.shape[-1:], eps=epsilon).to(input.dtype) * weight)


def fused_add_rms_norm(input, residual, weight, epsilon):
    _check_rows(input, residual, weight)
    assert residual.is_contiguous() and residual.shape == input.shape
    residual += input
    input.copy_(
        F.rms_norm(residual.float(), input.shape[-1:], eps=epsilon).to(input.dtype) * weight
    )


def silu_and_mul(result, input):
    _check_rows(result, input)
    assert result.is_contiguous() and input.is_contiguous()
    gate, up = input.chunk(2, -1)
    result.copy_(F.silu(gate) * up)


def rotary_embedding(positions, query, key, head_size, cos_sin_cache, is_neox, *_):
    assert (
        positions.dtype == torch.int64
        and positions.is_contiguous()
        and positions.shape == query.shape[:1]
    )
    assert is_neox, "not simulated"
    _check_rows(query, key)
    cos, sin = cos_sin_cache.index_select(0, positions)[:, None].chunk(2, -1)
    for part in (query, key):
        heads = part.view(len(part), -1, head_size)[..., : cos_sin_cache.shape[1]]
        first, second = heads.chunk(2, -1)
        heads.copy_(torch.cat([first * cos - second * sin, second * cos + first * sin], -1))


def rotary_embedding_out(positions, query, key, query_out, key_out, *rest):
    rotary_embedding(positions, query_out.copy_(query), key_out.copy_(key), *rest)


def reshape_and_cache_flash(
    key, value, key_cache, value_cache, slots, cache_dtype, key_scale, value_scale
):
    assert slots.dtype == torch.int64 and slots.is_contiguous() and len(slots) <= len(key)
    (live,) = torch.nonzero(slots >= 0, as_tuple=True)
    pages, places = slots[live] // key_cache.shape[1], slots[live] % key_cache.shape[1]
    for source, cache, scale in ((key, key_cache, key_scale), (value, value_cache, value_scale)):
        if cache_dtype.startswith("fp8"):
            source, cache = _to_fp8(source / scale).view(torch.uint8), cache.view(torch.uint8)
        _check_rows(source, cache)
        cache[pages, places] = source[live]


def topk_softmax(weights, ids, sources, logits, renormalize, bias=None, is_padding=None):
    assert weights.dtype == torch.float32 and weights.shape == ids.shape and bias is None
    weights[:], ids[:] = logits.float().softmax(-1).topk(ids.shape[1])
    if renormalize:
        weights /= weights.sum(-1, keepdim=True)
    if is_padding is not None:
        ids[is_padding] = -1


def grouped_topk(
    logits, num_groups, top_groups, count, renormalize, factor, bias, scoring, is_padding=None
):
    assert (
        logits.is_contiguous()
        and logits.shape[1] % num_groups == 0
        and max(num_groups, count) <= 32
    )
    assert scoring == 1, "only the sigmoid is simulated"
    scores = logits.float().sigmoid()
    groups = (scores + bias).unflatten(1, (num_groups, -1))
    ratings = groups.topk(2).values.sum(-1, keepdim=True)
    left_out = ratings < ratings.topk(top_groups, 1).values[:, -1:]
    ids = groups.masked_fill(left_out, -torch.inf).flatten(1).topk(count).indices
    weights = scores.gather(1, ids)
    weights *= factor / (weights.sum(-1, keepdim=True) if renormalize else 1)
    if is_padding is not None:
        ids[is_padding] = -1
    return weights, ids.int()


def moe_align_block_size(
    ids, num_experts, block_size, sorted_tokens, block_experts, total, *expert_map
):
    sorted_tokens.fill_(ids.numel())
    at = 0
    for expert in range(num_experts):
        (tokens,) = torch.nonzero(ids.flatten() == expert, as_tuple=True)
        blocks = -(-len(tokens) // block_size)
        sorted_tokens[at * block_size :][: len(tokens)], block_experts[at : at + blocks] = (
            tokens,
            expert,
        )
        at += blocks
    total.fill_(at * block_size)


def moe_lora_align_block_size(
    ids, token_adapters, num_experts, block_size, max_adapters, _, __, *rest
):
    """The same for each adapter that has experts, with its own tokens alone."""
    sorted_tokens, block_experts, totals, enabled, adapters, expert_map = rest
    assert expert_map is None, "not simulated"
    for slot in adapters[:max_adapters].tolist():
        if slot >= 0 and enabled[slot]:
            own = ids.masked_fill(token_adapters[: len(ids), None] != slot, -1)
            outputs = (
                tensor.view(max_adapters, -1)[slot]
                for tensor in (sorted_tokens, block_experts, totals)
            )
            moe_align_block_size(own, num_experts, block_size, *outputs)


def moe_sum(parts, result, *_):
    result.copy_(parts.sum(1))


def _schedule(plan, starts, lengths):
    plan.zero_()
    plan[1 : 1 + 2 * len(lengths)] = torch.stack([starts.diff(), lengths], 1).flatten()


def scheduler_metadata(num_rows, *args):
    """FA3's plan, of its true size. Ours holds the lengths that it was made for, so that a stale one is caught."""
    plan = torch.empty(1 + 4 * (-(-num_rows // 4) * 4), dtype=torch.int32)
    launch(_schedule, plan, args[8], args[7])
    return plan


def _visible(num_queries, num_keys, causal, left, right):
    """The queries are taken for the last positions of the sequence."""
    distance = torch.arange(num_keys) - torch.arange(num_keys - num_queries, num_keys)[:, None]
    left, right = (num_keys if side in (None, -1) else side for side in (left, right))
    return (distance >= -left) & (distance <= (0 if causal else right))


def _attend(
    query,
    keys,
    values,
    out,
    starts,
    lengths,
    page_table,
    longest_query,
    longest_row,
    scale,
    *mask_and_plan,
):
    *mask, plan = mask_and_plan
    assert starts[0] == 0 and starts[-1] <= len(query) and starts.diff().min() >= 0
    assert starts.diff().max() <= longest_query and lengths.max() <= longest_row, (
        "a row is above the given maximum"
    )
    if plan is not None:
        _schedule(wanted := torch.empty_like(plan), starts, lengths)
        assert torch.equal(plan, wanted), "the scheduler metadata was made for other rows"
    for start, end, length, pages in zip(
        starts.tolist(), starts[1:].tolist(), lengths.tolist(), page_table
    ):
        if start == end or not length:
            out[start:end] = 0
            continue
        pages = pages[: -(-length // keys.shape[1])]
        assert len(pages) * keys.shape[1] >= length, "the page table is too narrow"
        key, value = (cache[pages].flatten(0, 1)[:length] for cache in (keys, values))
        seen = _visible(end - start, length, *mask)
        parts = (part.float().transpose(0, 1)[None] for part in (query[start:end], key, value))
        out[start:end] = F.scaled_dot_product_attention(*parts, seen, scale=scale, enable_gqa=True)[
            0
        ].transpose(0, 1)


def attention(query, keys, values, out, starts, lengths, page_table, *rest):
    """The checks are those of FA4's Python interface, and the sizes those that the back end declares."""
    _check_rows(query, keys, values, *[out] * (query.dtype != FP8))
    _check_rows(starts, lengths, page_table)
    assert query.dtype in (*ATTENTION_DTYPES, FP8) and starts.dtype == torch.int32
    assert (
        starts.shape == (len(lengths) + 1,)
        and page_table.dim() == 2
        and len(page_table) == len(lengths)
    )
    assert (
        keys.shape == values.shape
        and out.shape == query.shape
        and query.shape[1] % keys.shape[2] == 0
    )
    assert keys.shape[1] % 16 == 0 and keys.shape[3] == query.shape[2] and query.shape[2] % 8 == 0
    for tensor in (query, keys, values, out):
        offsets = (tensor.storage_offset(), *tensor.stride()[:-1])
        assert all(offset * tensor.itemsize % 16 == 0 for offset in offsets), (
            "rows must be aligned to 16 bytes"
        )
    launch(_attend, query, keys, values, out, starts, lengths, page_table, *rest)
    return out


def _require_ones(*scales):
    assert all((scale == 1).all() for scale in scales), "not simulated"


def _fa2(*args):
    return attention(
        *(args[index] for index in (0, 1, 2, 3, 4, 6, 8, 10, 11, 13, 15, 16, 17)), None
    ), None


def _fa3(*args):
    if args[0].dtype == FP8:
        launch(_require_ones, *args[20:23])
    return (
        attention(*(args[index] for index in (0, 1, 2, 6, 7, 11, 14, 12, 13, 23, 24, 25, 26, 29))),
        None,
        None,
        None,
    )


def _fa4(query, keys, values, **named):
    names = "out cu_seqlens_q seqused_k page_table max_seqlen_q max_seqlen_k softmax_scale causal"
    names += " window_size_left window_size_right"
    out = attention(query, keys, values, *map(named.get, names.split()), None)
    return out, *[None] * (
        4 if "gather_kv_valid_length" in named else 3
    )  # The newer interface has one more result.


SCHEMAS = {
    rotary_embedding_out: "(Tensor positions, Tensor query, Tensor? key, Tensor! query_out, Tensor!? key_out, "
    "int head_size, Tensor cos_sin_cache, bool is_neox)",
    static_scaled_fp8_quant: "(Tensor! result, Tensor input, Tensor scale, int[]? group_shape=None)",
    dynamic_scaled_fp8_quant: "(Tensor! result, Tensor input, Tensor! scale)",
    dynamic_per_token_scaled_fp8_quant: "(Tensor! result, Tensor input, Tensor! scale, Tensor? scale_ub)",
    dynamic_scaled_int8_quant: "(Tensor! result, Tensor input, Tensor! scale, Tensor!? azp)",
    cutlass_scaled_mm: "(Tensor! out, Tensor a, Tensor b, Tensor a_scales, Tensor b_scales, Tensor? bias)",
    rms_norm: "(Tensor! result, Tensor input, Tensor? weight, float epsilon)",
    fused_add_rms_norm: "(Tensor! input, Tensor! residual, Tensor? weight, float epsilon)",
    silu_and_mul: "(Tensor! result, Tensor input)",
    rotary_embedding: "(Tensor positions, Tensor! query, Tensor!? key, int head_size, Tensor cos_sin_cache, "
    "bool is_neox, int rope_dim_offset=0, bool inverse=False)",
}
GROUPED_TOPK = (
    "(Tensor scores, int n_group, int topk_group, int topk, bool renormalize, float routed_scaling_factor, "
    "Tensor bias, int scoring_func, Tensor? is_padding=None) -> (Tensor, Tensor)"
)
# vLLM's compiler passes look these up on import. Calling one is an error.
NAMED_ONLY = """silu_and_mul_quant
    rms_norm_static_fp8_quant fused_add_rms_norm_static_fp8_quant rms_norm_dynamic_per_token_quant
    rms_norm_per_block_quant silu_and_mul_per_block_quant fused_qk_norm_rope"""


def _module(name, **members):
    sys.modules[name] = types.ModuleType(name)
    vars(sys.modules[name]).update(members)


def install():
    global _library
    _library = torch.library.Library("_C", "FRAGMENT")
    for kernel, schema in SCHEMAS.items():
        _library.define(f"{kernel.__name__}{schema} -> ()")
        _library.impl(kernel.__name__, kernel, "CPU")
    for name in NAMED_ONLY.split():
        _library.define(f"{name}(Tensor! result) -> ()")
    torch.ops._C.weak_ref_tensor = torch.ops._C.get_cuda_view_from_cpu_tensor = torch.Tensor.detach
    torch.ops._C.cutlass_scaled_mm_supports_fp8 = lambda capability: capability >= 89
    torch.ops._C.cutlass_scaled_mm_supports_block_fp8 = (
        torch.ops._C.cutlass_scaled_mm_supports_fp4
    ) = gives(False)
    torch.ops._C.cutlass_group_gemm_supported = gives(False)
    torch.ops._C_cuda_utils.get_max_shared_memory_per_block_device_attribute = gives(
        163 * 1024
    )  # An A100's.
    torch.ops._C_cache_ops.reshape_and_cache_flash = functools.partial(
        launch, reshape_and_cache_flash
    )
    for kernel in (topk_softmax, moe_align_block_size, moe_lora_align_block_size, moe_sum):
        setattr(torch.ops._moe_C, kernel.__name__, functools.partial(launch, kernel))
    torch.library.define("_moe_C::grouped_topk", GROUPED_TOPK)
    torch.library.impl("_moe_C::grouped_topk", "CPU", grouped_topk)
    torch.ops._vllm_fa2_C.varlen_fwd, torch.ops._vllm_fa3_C.fwd = _fa2, _fa3
    torch.ops._vllm_fa3_C.get_scheduler_metadata = scheduler_metadata
    for name in (
        "_C_stable_libtorch",
        "vllm_flash_attn._vllm_fa2_C",
        "vllm_flash_attn._vllm_fa3_C",
    ):
        _module(f"vllm.{name}")
    for name in (
        "qwen_vl_triton_warmup",
        "minimax_m3_msa_warmup",
    ):  # For other models, and they need torchvision.
        _module(f"vllm.model_executor.warmup.{name}", **{name: gives()})
    _module(
        "vllm.vllm_flash_attn.cute.interface", _flash_attn_fwd=_fa4, BIN_BATCH_SEARCH_THRESH=2**31
    )
