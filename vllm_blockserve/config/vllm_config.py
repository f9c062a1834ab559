"""Checks and completes a diffusion model's `VllmConfig`: scheduler, worker, attention, graphs."""

from vllm.config import AttentionConfig, ParallelConfig, VllmConfig
from vllm.logger import init_logger
from vllm.model_executor.models.config import VerifyAndUpdateConfig
from vllm.platforms import current_platform
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from vllm_blockserve import compat, patches
from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.config.support import SAMPLING_FILTERS
from vllm_blockserve.decoding.options import DEFAULT_OPTIONS, RequestOptions, ignored_defaults
from vllm_blockserve.models.family import (
    ATTENTION_BACKENDS,
    get_model_spec,
    get_server_options,
    has_sliding_window,
    is_blockserve_model,
    unsupported_error,
)
from vllm_blockserve.worker import sliding_window
from vllm_blockserve.worker.cpu.kv_cache_size import set_default_kv_cache_size

logger = init_logger("vllm.blockserve")

WORKER_CLASS = "vllm_blockserve.worker.worker.BlockWorker"
# With more tokens than this, kernel launches are too small a part of a pass to be worth a graph.
DEFAULT_MAX_CAPTURE_SIZE = 2048


class DiffusionModelConfig(VerifyAndUpdateConfig):
    """vLLM's hook for an architecture, which it calls once all the sub-configs exist."""

    @staticmethod
    def verify_and_update_config(vllm_config: VllmConfig) -> None:
        model_config = vllm_config.model_config
        if not is_blockserve_model(model_config):
            raise patches.NotRunError(patches.PARSE_CONFIG)
        default_options = get_server_options(vllm_config).defaults
        get_model_spec(vllm_config).validate_options(default_options)
        _warn_about_ignored_defaults(vllm_config, default_options)
        if not (current_platform.is_cpu() or current_platform.is_cuda_alike()):
            raise unsupported_error(f"the {current_platform.device_name} platform")

        vllm_config.scheduler_config.scheduler_cls = SCHEDULER_CLASS
        vllm_config.scheduler_config.async_scheduling = False
        vllm_config.parallel_config.worker_cls = WORKER_CLASS
        compat.disable_extensible_kv_cache(vllm_config.cache_config)
        _configure_attention(
            vllm_config.attention_config, has_sliding_window(model_config.hf_config)
        )
        _set_default_capture_sizes(vllm_config, default_options.block_length)
        _configure_ray(vllm_config.parallel_config)
        _resize_rope_cache(vllm_config)
        if current_platform.is_cpu():
            set_default_kv_cache_size(vllm_config)
        patches.record_run(model_config, patches.UPDATE_CONFIG)


def _warn_about_ignored_defaults(vllm_config: VllmConfig, defaults: RequestOptions) -> None:
    reasons = ignored_defaults(vllm_config.additional_config, defaults)
    values = {name: getattr(defaults, name) for name in reasons}

    family = vllm_config.model_config.hf_config
    cannot_score = "continuation" in family.scheme.unsupported_options
    if cannot_score and defaults.samples != DEFAULT_OPTIONS.samples:
        reasons["samples"] = f"for {family.title}, which can't score a continuation; drop it"
        values["samples"] = defaults.samples

    sampling = vllm_config.model_config.override_generation_config
    for name, neutral_values in SAMPLING_FILTERS.items():
        if sampling.get("temperature") == 0 and sampling.get(name) not in (None, *neutral_values):
            reasons[name] = "at the default temperature of 0; set a temperature or drop it"
            values[name] = sampling[name]

    for name, reason in reasons.items():
        logger.warning_once(f"The server's default {name}={values[name]!r} has no effect {reason}")


def _configure_attention(attention_config: AttentionConfig, uses_sliding_window: bool) -> None:
    attention_config.use_non_causal = True
    backend = attention_config.backend
    if backend is None:
        if current_platform.is_rocm():  # vLLM would choose one that is not in ATTENTION_BACKENDS.
            attention_config.backend = AttentionBackendEnum.TRITON_ATTN
        return
    if backend.name not in ATTENTION_BACKENDS:
        raise ValueError(
            f"--attention-backend {backend.name} is not supported for diffusion models: it "
            "assumes that the queries are the last tokens of the sequence; use one of "
            f"{', '.join(ATTENTION_BACKENDS)}"
        )
    if uses_sliding_window:
        sliding_window.validate_backend(backend.name)


def _set_default_capture_sizes(vllm_config: VllmConfig, block_length: int) -> None:
    """vLLM's default CUDA graph sizes assume one token for each request, not a block."""
    compilation_config = vllm_config.compilation_config
    if compilation_config.cudagraph_capture_sizes is not None:
        return
    if vllm_config.model_config.enforce_eager or current_platform.is_cpu():
        return

    max_size = min(
        compilation_config.max_cudagraph_capture_size or DEFAULT_MAX_CAPTURE_SIZE,
        vllm_config.scheduler_config.max_num_batched_tokens,
    )
    candidates = [
        *range(8, 32, 8),
        *range(32, 512, 32),
        *range(512, 1024, 64),
        *range(1024, max_size, 128),
    ]
    sizes = [size for size in candidates if block_length <= size < max_size]
    compilation_config.cudagraph_capture_sizes = [*sizes, max_size]
    compilation_config.max_cudagraph_capture_size = max_size


def _configure_ray(parallel_config: ParallelConfig) -> None:
    uses_ray_executor = parallel_config.distributed_executor_backend == "ray"
    if not uses_ray_executor and parallel_config.data_parallel_backend != "ray":
        return
    if compat.uses_v1_ray_executor():
        raise ValueError(
            "VLLM_USE_RAY_V2_EXECUTOR_BACKEND=0 is not supported: that executor bypasses "
            "BlockServe's worker; unset it"
        )
    if current_platform.is_cpu():
        # Ray is an optional dependency.
        from vllm_blockserve.worker.cpu.ray import CpuRayExecutor, place_ray_workers_by_cpu

        place_ray_workers_by_cpu()
        if uses_ray_executor:
            parallel_config.distributed_executor_backend = CpuRayExecutor


def _resize_rope_cache(vllm_config: VllmConfig) -> None:
    """Make the rotary embedding's cache just long enough for the positions that can occur."""
    model_config = vllm_config.model_config
    hf_config = model_config.hf_config
    # Under RoPE scaling, max_position_embeddings also changes the frequencies.
    if hf_config.rope_parameters.get("rope_type", "default") != "default":
        return
    # It also covers the token budget, so that no dummy batch of that size can index past its end.
    token_budget = vllm_config.scheduler_config.max_num_batched_tokens
    num_positions = min(hf_config.max_position_embeddings, token_budget)
    num_positions = max(num_positions, model_config.max_model_len)
    hf_config.set_for_engine("max_position_embeddings", num_positions)
