"""FlashAttention 2, 3 and 4 over a paged KV cache, in PyTorch, with the real kernels' checks."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from vllm_blockserve.decoding.math_utils import cdiv

from .graphs import launch
from .stubs import add_module
from .vllm_ops import FP8, assert_same_dtype_and_unit_stride

# The real kernels reject float32. These accept it, because the reference outputs were made with it.
DTYPES = [torch.float16, torch.bfloat16, torch.float32]


class AttentionArgs(NamedTuple):
    """The arguments that the three versions share."""

    query: Tensor  # [num_tokens, num_heads, head_size]
    key_cache: Tensor  # [num_pages, page_size, num_kv_heads, head_size]
    value_cache: Tensor  # [num_pages, page_size, num_kv_heads, head_size]
    out: Tensor  # [num_tokens, num_heads, head_size]
    query_start_loc: Tensor  # [num_seqs + 1]
    seq_lens: Tensor  # [num_seqs]
    block_table: Tensor  # [num_seqs, max_num_pages_per_seq]
    max_query_len: int
    max_seq_len: int
    scale: float
    causal: bool
    # None and -1 both mean no limit.
    window_left: int | None
    window_right: int | None
    scheduler_metadata: Tensor | None = None


def install():
    torch.ops._vllm_fa2_C.varlen_fwd = fa2_varlen_fwd
    torch.ops._vllm_fa3_C.fwd = fa3_fwd
    torch.ops._vllm_fa3_C.get_scheduler_metadata = fa3_get_scheduler_metadata
    add_module("vllm.vllm_flash_attn._vllm_fa2_C")
    add_module("vllm.vllm_flash_attn._vllm_fa3_C")
    add_module(
        "vllm.vllm_flash_attn.cute.interface",
        _flash_attn_fwd=fa4_fwd,
        BIN_BATCH_SEARCH_THRESH=2**31,
    )


# vLLM calls FA2 and FA3 with dozens of positional arguments. The indices here are those of the
# calls in vllm/vllm_flash_attn/flash_attn_interface.py. Every version returns the output and then
# statistics, which are not simulated.


def fa2_varlen_fwd(*args):
    attention_args = AttentionArgs(
        query=args[0],
        key_cache=args[1],
        value_cache=args[2],
        out=args[3],
        query_start_loc=args[4],
        seq_lens=args[6],
        block_table=args[8],
        max_query_len=args[10],
        max_seq_len=args[11],
        scale=args[13],
        causal=args[15],
        window_left=args[16],
        window_right=args[17],
    )
    return _launch_attention(attention_args), None


def fa3_fwd(*args):
    attention_args = AttentionArgs(
        query=args[0],
        key_cache=args[1],
        value_cache=args[2],
        out=args[6],
        query_start_loc=args[7],
        seq_lens=args[11],
        max_query_len=args[12],
        max_seq_len=args[13],
        block_table=args[14],
        scale=args[23],
        causal=args[24],
        window_left=args[25],
        window_right=args[26],
        scheduler_metadata=args[29],
    )
    if attention_args.query.dtype == FP8:
        launch(_assert_all_ones, q_descale=args[20], k_descale=args[21], v_descale=args[22])
    return _launch_attention(attention_args), None, None, None


def fa3_get_scheduler_metadata(num_seqs, *args):
    """The tensor has its real size. It holds the lengths that it is for, so a stale one shows."""
    scheduler_metadata = torch.empty(1 + 4 * (4 * cdiv(num_seqs, 4)), dtype=torch.int32)
    launch(_write_lengths, scheduler_metadata, seq_lens=args[7], query_start_loc=args[8])
    return scheduler_metadata


def fa4_fwd(query, key_cache, value_cache, **kwargs):
    attention_args = AttentionArgs(
        query=query,
        key_cache=key_cache,
        value_cache=value_cache,
        out=kwargs["out"],
        query_start_loc=kwargs["cu_seqlens_q"],
        seq_lens=kwargs["seqused_k"],
        block_table=kwargs["page_table"],
        max_query_len=kwargs["max_seqlen_q"],
        max_seq_len=kwargs["max_seqlen_k"],
        scale=kwargs["softmax_scale"],
        causal=kwargs["causal"],
        window_left=kwargs["window_size_left"],
        window_right=kwargs["window_size_right"],
    )
    out = _launch_attention(attention_args)
    if "gather_kv_valid_length" in kwargs:  # vLLM 0.35 passes this, and expects one more result.
        return out, None, None, None, None
    return out, None, None, None


def _launch_attention(args):
    """Check what FA4's Python interface checks, and the sizes that vLLM's backend declares."""
    assert args.query.dtype in (*DTYPES, FP8)
    assert_same_dtype_and_unit_stride(args.query, args.key_cache, args.value_cache)
    if args.query.dtype != FP8:
        assert_same_dtype_and_unit_stride(args.query, args.out)
    assert args.query_start_loc.dtype == torch.int32
    assert_same_dtype_and_unit_stride(args.query_start_loc, args.seq_lens, args.block_table)

    num_seqs = len(args.seq_lens)
    assert args.query_start_loc.shape == (num_seqs + 1,)
    assert args.block_table.dim() == 2
    assert len(args.block_table) == num_seqs

    _, num_heads, head_size = args.query.shape
    _, page_size, num_kv_heads, kv_head_size = args.key_cache.shape
    assert args.value_cache.shape == args.key_cache.shape
    assert args.out.shape == args.query.shape
    assert num_heads % num_kv_heads == 0
    assert kv_head_size == head_size
    assert head_size % 8 == 0
    assert page_size % 16 == 0
    for tensor in (args.query, args.key_cache, args.value_cache, args.out):
        for offset in (tensor.storage_offset(), *tensor.stride()[:-1]):
            assert offset * tensor.itemsize % 16 == 0, "heads must be aligned to 16 bytes"

    launch(_attention_kernel, args)
    return args.out


def _attention_kernel(args):
    """These checks read the tensors' values, so they run again at each replay of a graph."""
    query_lens = args.query_start_loc.diff()
    assert args.query_start_loc[0] == 0
    assert args.query_start_loc[-1] <= len(args.query)
    assert query_lens.min() >= 0
    assert query_lens.max() <= args.max_query_len, "a query is longer than max_query_len"
    assert args.seq_lens.max() <= args.max_seq_len, "a sequence is longer than max_seq_len"
    if args.scheduler_metadata is not None:
        expected = torch.empty_like(args.scheduler_metadata)
        _write_lengths(expected, args.seq_lens, args.query_start_loc)
        assert torch.equal(args.scheduler_metadata, expected), "the scheduler metadata is stale"

    query_start_loc = args.query_start_loc.tolist()
    for seq_index, seq_len in enumerate(args.seq_lens.tolist()):
        tokens = slice(query_start_loc[seq_index], query_start_loc[seq_index + 1])
        query = args.query[tokens]
        if len(query) == 0 or seq_len == 0:  # Padding.
            args.out[tokens] = 0
        else:
            args.out[tokens] = _attend(args, query, args.block_table[seq_index], seq_len)


def _attend(args, query, page_ids, seq_len):
    """Attention for one sequence."""
    num_pages = cdiv(seq_len, args.key_cache.shape[1])
    assert num_pages <= len(page_ids), "the block table is too narrow"
    key = args.key_cache[page_ids[:num_pages]].flatten(0, 1)[:seq_len]
    value = args.value_cache[page_ids[:num_pages]].flatten(0, 1)[:seq_len]

    # FlashAttention takes the queries to be the last tokens of the sequence.
    query_positions = torch.arange(seq_len - len(query), seq_len)
    distances = torch.arange(seq_len) - query_positions[:, None]
    window_left = seq_len if args.window_left in (None, -1) else args.window_left
    window_right = seq_len if args.window_right in (None, -1) else args.window_right
    if args.causal:
        window_right = 0
    is_visible = (distances >= -window_left) & (distances <= window_right)

    heads_first = [tensor.float().transpose(0, 1)[None] for tensor in (query, key, value)]
    (out,) = F.scaled_dot_product_attention(
        *heads_first, attn_mask=is_visible, scale=args.scale, enable_gqa=True
    )
    return out.transpose(0, 1)


def _write_lengths(scheduler_metadata, seq_lens, query_start_loc):
    lengths = torch.stack([query_start_loc.diff(), seq_lens], 1).flatten()
    scheduler_metadata.zero_()
    scheduler_metadata[1 : 1 + len(lengths)] = lengths


def _assert_all_ones(**descales):
    for name, descale in descales.items():
        assert (descale == 1).all(), f"a {name} other than 1 is not simulated"
