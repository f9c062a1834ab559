"""The gather-scatter KV write. `twins.write_kv` is its specification."""

import triton
import triton.language as tl
from torch import Tensor

TOKENS_PER_PROGRAM = 16


@triton.jit
def _copy(
    source: tl.tensor, source_strides: tl.tuple, cache: tl.tensor, cache_strides: tl.tuple,
    tokens: tl.tensor, pages: tl.tensor, slots: tl.tensor, live: tl.tensor, channels: tl.tensor,
) -> None:  # fmt: skip
    head = tl.program_id(1).to(tl.int64)
    source += tokens * source_strides[0] + head * source_strides[1] + channels * source_strides[2]
    cache += (
        pages * cache_strides[0]
        + slots * cache_strides[1]
        + head * cache_strides[2]
        + channels * cache_strides[3]
    )
    tl.store(cache, tl.load(source, mask=live), mask=live)


@triton.jit(do_not_specialize=["pages_stride", "num_tokens"])
def write_kv_kernel(
    key: tl.tensor, key_strides: tl.tuple, value: tl.tensor, value_strides: tl.tuple,
    key_cache: tl.tensor, key_cache_strides: tl.tuple, value_cache: tl.tensor, value_cache_strides: tl.tuple,
    rows: tl.tensor, positions: tl.tensor, page_table: tl.tensor, pages_stride: tl.tensor, num_tokens: tl.tensor,
    PAGE_SIZE: tl.constexpr, HEAD_SIZE: tl.constexpr, CHANNELS: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    # A KV pool can hold more than 2**31 numbers, so offsets are 64 bits wide.
    tokens = (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    present = tokens < num_tokens
    row = tl.load(rows + tokens, mask=present, other=0)
    position = tl.load(positions + tokens, mask=present, other=0).to(tl.int64)
    pages = tl.load(
        page_table + row * pages_stride + position // PAGE_SIZE, mask=present, other=0
    ).to(tl.int64)
    slots = position % PAGE_SIZE
    channels = tl.arange(0, CHANNELS)[None, :]
    live = present & (channels < HEAD_SIZE)
    _copy(key, key_strides, key_cache, key_cache_strides, tokens, pages, slots, live, channels)
    _copy(
        value, value_strides, value_cache, value_cache_strides, tokens, pages, slots, live, channels
    )


def write_kv(
    key: Tensor,
    value: Tensor,
    key_cache: Tensor,
    value_cache: Tensor,
    rows: Tensor,
    positions: Tensor,
    pages: Tensor,
) -> None:
    num_tokens, num_heads, head_size = key.shape
    write_kv_kernel[triton.cdiv(num_tokens, TOKENS_PER_PROGRAM), num_heads](
        key, key.stride(), value, value.stride(),
        key_cache, key_cache.stride(), value_cache, value_cache.stride(),
        rows, positions, pages, pages.stride(0), num_tokens,
        PAGE_SIZE=key_cache.shape[1], HEAD_SIZE=head_size, CHANNELS=triton.next_power_of_2(head_size),
        TOKENS=TOKENS_PER_PROGRAM,
    )  # fmt: skip
