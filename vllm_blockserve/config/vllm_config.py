"""The last word on vLLM's finished configuration."""

from typing import Any

from vllm.model_executor.models.config import VerifyAndUpdateConfig
from vllm.platforms import current_platform
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from vllm_blockserve import compat
from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.models.family import (
    ATTENTION_BACKENDS,
    get_model_spec,
    get_server_options,
    has_sliding_window,
    unsupported_error,
)
from vllm_blockserve.worker.cpu.kv_cache_size import size_pool

WORKER_CLASS = "vllm_blockserve.worker.worker.BlockWorker"
# Past this many tokens a pass takes far longer than its launches.
LARGEST_GRAPH = 2048
# Each pair is a step between graph sizes, and the size up to which it holds.
GRAPH_STEPS = ((8, 32), (32, 512), (64, 1024), (128, 2**31))


class Configure(VerifyAndUpdateConfig):
    """vLLM calls this once the whole configuration exists."""

    @staticmethod
    def verify_and_update_config(config: Any) -> None:
        model_config, hf_config = config.model_config, config.model_config.hf_config
        defaults = get_server_options(config).defaults
        get_model_spec(config).validate_options(defaults)
        if not (current_platform.is_cpu() or current_platform.is_cuda_alike()):
            raise unsupported_error(f"the {current_platform.device_name} platform")

        config.scheduler_config.scheduler_cls = SCHEDULER_CLASS
        config.scheduler_config.async_scheduling = False
        config.parallel_config.worker_cls = WORKER_CLASS
        compat.fix_kv_pool_size(config.cache_config)
        _settle_attention(config.attention_config, has_sliding_window(hf_config))
        _settle_graph_sizes(config, defaults.block_length)
        _settle_ray(config.parallel_config)
        if (
            hf_config.rope_parameters.get("rope_type", "default") == "default"
        ):  # It sizes only the rotary table.
            reached = min(
                hf_config.max_position_embeddings, config.scheduler_config.max_num_batched_tokens
            )
            hf_config.max_position_embeddings = max(reached, model_config.max_model_len)
        if current_platform.is_cpu():
            size_pool(config)


def _settle_attention(attention_config: Any, sliding_window: bool) -> None:
    attention_config.use_non_causal = True
    if sliding_window and attention_config.backend == AttentionBackendEnum.FLASHINFER:
        raise ValueError(
            "--attention-backend FLASHINFER has no bidirectional sliding window; use FLASH_ATTN or TRITON_ATTN"
        )
    if attention_config.backend is None:
        if current_platform.is_rocm():
            attention_config.backend = AttentionBackendEnum.TRITON_ATTN
    elif attention_config.backend.name not in ATTENTION_BACKENDS:
        raise ValueError(
            f"--attention-backend {attention_config.backend.name} is not supported for diffusion models, whose open "
            f"block is not the end of its row; use one of {', '.join(ATTENTION_BACKENDS)}"
        )


def _settle_graph_sizes(config: Any, block_length: int) -> None:
    """vLLM's own sizes count one token for each request."""
    compilation, limits = config.compilation_config, config.scheduler_config
    if compilation.cudagraph_capture_sizes is None and not (
        config.model_config.enforce_eager or current_platform.is_cpu()
    ):
        largest = min(
            compilation.max_cudagraph_capture_size or LARGEST_GRAPH, limits.max_num_batched_tokens
        )
        sizes = {
            size for step, end in GRAPH_STEPS for size in range(step, min(end, largest) + 1, step)
        }
        compilation.cudagraph_capture_sizes = sorted(
            {size for size in sizes if size >= block_length} | {largest}
        )
        compilation.max_cudagraph_capture_size = largest


def _settle_ray(parallel_config: Any) -> None:
    if "ray" not in (
        parallel_config.distributed_executor_backend,
        parallel_config.data_parallel_backend,
    ):
        return
    if compat.uses_first_ray_executor():
        raise ValueError(
            "VLLM_USE_RAY_V2_EXECUTOR_BACKEND=0 is not supported: that executor bypasses our worker"
        )
    if current_platform.is_cpu():
        from vllm_blockserve.worker.cpu.ray import CpuRayExecutor, let_ray_count_cpus

        let_ray_count_cpus()
        if parallel_config.distributed_executor_backend == "ray":
            parallel_config.distributed_executor_backend = CpuRayExecutor
