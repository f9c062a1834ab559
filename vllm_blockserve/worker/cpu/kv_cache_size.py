"""The size of the KV pool on a CPU."""

import os
from typing import Any

from vllm.config import CacheConfig

CPU_KV_BYTES = 2 * 2**30
LEAST_CONTEXT = 4096
# The smallest that CPU attention takes. It is as fast as vLLM's 128, and wastes less on short rows.
CPU_PAGE_SIZE = 32


def size_pool(config: Any) -> None:
    """vLLM's default takes nine tenths of the machine's memory, and fails if that much isn't free."""
    cache, model = config.cache_config, config.model_config
    if not cache.user_specified_block_size:
        cache.block_size, cache.user_specified_block_size = CPU_PAGE_SIZE, True
    sized = (
        cache.kv_cache_memory_bytes
        or cache.gpu_memory_utilization != CacheConfig.gpu_memory_utilization
    )
    if sized or os.environ.get("VLLM_CPU_KVCACHE_SPACE"):
        return
    heads, layers = (
        model.get_num_kv_heads(config.parallel_config),
        model.hf_config.num_hidden_layers,
    )
    token_bytes = 2 * layers * heads * model.get_head_size() * model.dtype.itemsize
    if (
        model.original_max_model_len in (None, -1)
        and config.scheduler_config.enable_chunked_prefill
    ):
        # One row of the whole context of a newer model would take tens of gigabytes.
        model.max_model_len = min(
            model.max_model_len, max(CPU_KV_BYTES // token_bytes, LEAST_CONTEXT)
        )
    row_bytes = token_bytes * (model.max_model_len + 2 * cache.block_size)
    cache.kv_cache_memory_bytes = max(
        row_bytes, min(CPU_KV_BYTES, row_bytes * config.scheduler_config.max_num_seqs)
    )
