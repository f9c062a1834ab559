"""The gather-scatter KV update. `reference.write_kv` is its specification.

vLLM's `reshape_and_cache_flash` takes a `slot_mapping`. This kernel gathers each token's slot from
the block table itself. As in vLLM, a *sequence* here is a row of that table. The engine passes one
row for each attention segment.
"""

import triton
import triton.language as tl
from torch import Tensor

TOKENS_PER_TILE = 16


def write_kv(
    key: Tensor,  # [num_tokens, num_kv_heads, head_size]
    value: Tensor,  # [num_tokens, num_kv_heads, head_size]
    key_cache: Tensor,  # [num_pages, page_size, num_kv_heads, head_size], with any strides
    value_cache: Tensor,  # [num_pages, page_size, num_kv_heads, head_size], with any strides
    token_to_seq: Tensor,  # [num_tokens], the index of each token's sequence
    positions: Tensor,  # [num_tokens]
    block_table: Tensor,  # [num_seqs, max_num_pages_per_seq], each sequence's page ids
) -> None:
    """Store each token's key and value at its position in its sequence's pages."""
    num_tokens, num_kv_heads, head_size = key.shape
    grid = (triton.cdiv(num_tokens, TOKENS_PER_TILE), num_kv_heads)
    write_kv_kernel[grid](
        key,
        key.stride(),
        value,
        value.stride(),
        key_cache,
        key_cache.stride(),
        value_cache,
        value_cache.stride(),
        token_to_seq,
        positions,
        block_table,
        block_table.stride(0),
        num_tokens,
        PAGE_SIZE=key_cache.shape[1],
        HEAD_SIZE=head_size,
        HEAD_SIZE_PADDED=triton.next_power_of_2(head_size),
        TILE_SIZE=TOKENS_PER_TILE,
    )


# These two vary from pass to pass. Specializing on them would make Triton compile while serving.
@triton.jit(do_not_specialize=["block_table_stride", "num_tokens"])
def write_kv_kernel(
    key_ptr: tl.tensor,
    key_strides: tl.tuple,
    value_ptr: tl.tensor,
    value_strides: tl.tuple,
    key_cache_ptr: tl.tensor,
    key_cache_strides: tl.tuple,
    value_cache_ptr: tl.tensor,
    value_cache_strides: tl.tuple,
    token_to_seq_ptr: tl.tensor,
    positions_ptr: tl.tensor,
    block_table_ptr: tl.tensor,
    block_table_stride: tl.tensor,
    num_tokens: tl.tensor,
    PAGE_SIZE: tl.constexpr,
    HEAD_SIZE: tl.constexpr,
    HEAD_SIZE_PADDED: tl.constexpr,
    TILE_SIZE: tl.constexpr,
) -> None:
    """Each program writes one head of one tile of tokens."""
    # A KV cache can hold more than 2**31 elements, so the offsets are 64 bits wide.
    token_indices = (tl.program_id(0) * TILE_SIZE + tl.arange(0, TILE_SIZE)).to(tl.int64)[:, None]
    is_token = token_indices < num_tokens

    # Gather each token's page, and its offset in that page.
    seq_indices = tl.load(token_to_seq_ptr + token_indices, mask=is_token, other=0)
    positions = tl.load(positions_ptr + token_indices, mask=is_token, other=0).to(tl.int64)
    page_id_ptrs = block_table_ptr + seq_indices * block_table_stride + positions // PAGE_SIZE
    page_ids = tl.load(page_id_ptrs, mask=is_token, other=0).to(tl.int64)
    page_offsets = positions % PAGE_SIZE

    dims = tl.arange(0, HEAD_SIZE_PADDED)[None, :]
    in_bounds = is_token & (dims < HEAD_SIZE)
    _scatter(
        key_ptr,
        key_strides,
        key_cache_ptr,
        key_cache_strides,
        token_indices,
        page_ids,
        page_offsets,
        dims,
        in_bounds,
    )
    _scatter(
        value_ptr,
        value_strides,
        value_cache_ptr,
        value_cache_strides,
        token_indices,
        page_ids,
        page_offsets,
        dims,
        in_bounds,
    )


@triton.jit
def _scatter(
    source_ptr: tl.tensor,
    source_strides: tl.tuple,
    cache_ptr: tl.tensor,
    cache_strides: tl.tuple,
    token_indices: tl.tensor,  # [TILE_SIZE, 1]
    page_ids: tl.tensor,  # [TILE_SIZE, 1]
    page_offsets: tl.tensor,  # [TILE_SIZE, 1]
    dims: tl.tensor,  # [1, HEAD_SIZE_PADDED]
    in_bounds: tl.tensor,  # [TILE_SIZE, HEAD_SIZE_PADDED]
) -> None:
    """cache[page_ids, page_offsets, head] = source[token_indices, head], for the program's head."""
    head = tl.program_id(1).to(tl.int64)
    source_ptrs = source_ptr + (
        token_indices * source_strides[0] + head * source_strides[1] + dims * source_strides[2]
    )
    cache_ptrs = cache_ptr + (
        page_ids * cache_strides[0]
        + page_offsets * cache_strides[1]
        + head * cache_strides[2]
        + dims * cache_strides[3]
    )
    tl.store(cache_ptrs, tl.load(source_ptrs, mask=in_bounds), mask=in_bounds)
