"""The default size of the KV cache on a CPU."""

import os

from vllm.config import CacheConfig, VllmConfig
from vllm.logger import init_logger
from vllm.utils.mem_constants import GiB_bytes

logger = init_logger("vllm.blockserve")

DEFAULT_KV_CACHE_BYTES = 2 * GiB_bytes
MIN_DEFAULT_MAX_MODEL_LEN = 4096
# The smallest page that CPU attention takes. It is as fast as vLLM's default of 128 tokens, and
# wastes less memory on short sequences.
DEFAULT_PAGE_SIZE = 32
# Beyond max_model_len tokens, for vLLM's null page and for a last page that is partly used.
NUM_SPARE_PAGES = 2


def set_default_kv_cache_size(vllm_config: VllmConfig) -> None:
    """Choose the page size and the size of the KV cache, where the user has not.

    vLLM's default takes nine tenths of the machine's memory, and fails if that much isn't free.
    """
    cache_config = vllm_config.cache_config
    model_config = vllm_config.model_config
    scheduler_config = vllm_config.scheduler_config
    if not cache_config.user_specified_block_size:
        cache_config.block_size = DEFAULT_PAGE_SIZE
        cache_config.user_specified_block_size = True  # Or the platform would overwrite it.
    if _user_sized_kv_cache(cache_config):
        return

    bytes_per_token = _kv_bytes_per_token(vllm_config)
    user_set_max_model_len = model_config.original_max_model_len not in (None, -1)
    # A bidirectional model computes a whole sequence in one pass, so its max_model_len was already
    # cut to the token budget. A block-causal one prefills in chunks and keeps its whole context,
    # for which a single sequence could take tens of gigabytes.
    if scheduler_config.enable_chunked_prefill and not user_set_max_model_len:
        limit = max(DEFAULT_KV_CACHE_BYTES // bytes_per_token, MIN_DEFAULT_MAX_MODEL_LEN)
        if model_config.max_model_len > limit:
            logger.info(
                "max_model_len is cut from %d to %d, to fit a CPU's default KV cache; for more, "
                "set --max-model-len",
                model_config.max_model_len,
                limit,
            )
            model_config.max_model_len = limit

    tokens_per_seq = model_config.max_model_len + NUM_SPARE_PAGES * cache_config.block_size
    bytes_per_seq = bytes_per_token * tokens_per_seq
    num_bytes = min(DEFAULT_KV_CACHE_BYTES, bytes_per_seq * scheduler_config.max_num_seqs)
    cache_config.kv_cache_memory_bytes = max(num_bytes, bytes_per_seq)


def _user_sized_kv_cache(cache_config: CacheConfig) -> bool:
    return bool(
        cache_config.kv_cache_memory_bytes
        or cache_config.gpu_memory_utilization != CacheConfig.gpu_memory_utilization
        or os.environ.get("VLLM_CPU_KVCACHE_SPACE")
    )


def _kv_bytes_per_token(vllm_config: VllmConfig) -> int:
    model_config = vllm_config.model_config
    num_layers = model_config.hf_config.num_hidden_layers
    num_kv_heads = model_config.get_num_kv_heads(vllm_config.parallel_config)
    bytes_per_head = model_config.get_head_size() * model_config.dtype.itemsize
    return 2 * num_layers * num_kv_heads * bytes_per_head  # Keys and values.
