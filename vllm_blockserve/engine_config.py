"""Settle vLLM's engine settings for our models: fill in what the user left unset, and refuse what can't work."""

import os
from typing import Any

from vllm.config import CacheConfig, CUDAGraphMode, EPLBConfig
from vllm.model_executor.models.config import VerifyAndUpdateConfig
from vllm.platforms import current_platform
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from vllm_blockserve import compat, plugin, support
from vllm_blockserve.models.family import not_supported
from vllm_blockserve.options import CONFIG_KEY, check_options, read_server_options

SCHEDULER = "vllm_blockserve.scheduler.adapter.BlockScheduler"
WORKER = "vllm_blockserve.worker.worker.BlockWorker"
# vLLM's default budget is smaller on some devices, and would cut LLaDA's context short.
LEAST_DEFAULT_BUDGET = 4096
CPU_KV_BYTES = 2 * 2**30
# The smallest that CPU attention takes. It is as fast as vLLM's 128, and wastes less on short rows.
CPU_PAGE_SIZE = 32
# Values that ask for nothing but what we do anyway.
HARMLESS = {
    "scheduler_cls": (SCHEDULER,),
    "worker_cls": (WORKER,),
    "runner": ("generate",),
    "convert": ("none",),
    "model_impl": ("vllm",),
    "enable_chunked_prefill": (False,),
    "enable_prefix_caching": (False,),
    "async_scheduling": (False,),
    "eplb_config": (EPLBConfig(num_redundant_experts=0),),  # vLLM writes this back when it makes a configuration.
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse_for_other_model(args: Any, model_config: Any) -> None:
    asked = "--scheduler blockserve" if args.scheduler_cls == SCHEDULER else None
    if isinstance(args.additional_config, dict) and CONFIG_KEY in args.additional_config:
        asked = asked or f"{CONFIG_KEY!r} in --additional-config"
    if asked:
        raise ValueError(
            f"{asked} is for LLaDA and Dream, and {model_config.model} is a {model_config.architecture}; leave it out"
        )


def refuse_flags(args: Any, model_config: Any) -> None:
    unset = type(args)(model=args.model)
    for name, reason in support.reasons(support.ENGINE_ARGS).items():
        value, default = getattr(args, name, None), getattr(unset, name, None)
        if name == "structured_outputs_config":  # It also holds the reasoning parser, which works.
            value, default = (each.structured_outputs_config.backend for each in (args, unset))
        if value not in (None, default, *HARMLESS.get(name, ())) and (value or default):
            raise ValueError(f"{flag(name)} ({name}={value!r:.80}) is not supported for LLaDA and Dream: {reason}")
    if model_config.quantization:
        raise not_supported(f"a checkpoint with {model_config.quantization} quantization")
    if not isinstance(getattr(model_config.hf_config, "mask_token_id", None), int):
        raise ValueError(f"{model_config.model} has no mask_token_id in its config.json; give one in --hf-overrides")


def settle_defaults(args: Any, model_config: Any) -> None:
    args.enable_chunked_prefill = args.enable_prefix_caching = False
    # A checkpoint's sampling defaults were written for its own sampler; a file that the user names is meant for us.
    own_file = model_config.generation_config not in ("auto", "vllm")
    in_file = model_config.try_get_generation_config() if own_file else {}
    defaults = {name: value for name, value in (("temperature", 0.0), ("max_new_tokens", None)) if name not in in_file}
    model_config.override_generation_config = defaults | model_config.override_generation_config


def settle_lengths(args: Any, usage_context: Any, model_config: Any) -> None:
    """Make the longest row fit the budget, since a refresh can't be split."""
    length_given = model_config.original_max_model_len not in (None, -1)
    budget_name = "max_num_scheduled_tokens" if args.max_num_scheduled_tokens else "max_num_batched_tokens"
    budget = getattr(args, budget_name)
    if args.max_num_batched_tokens is None:
        default = args.get_batch_defaults(args.tensor_parallel_size)[0].get(usage_context, 0)
        default = max(default, LEAST_DEFAULT_BUDGET) * (2 if args.performance_mode == "throughput" else 1)
        args.max_num_batched_tokens = max(
            default, budget or 0, args.max_num_seqs or 0, model_config.max_model_len * length_given
        )
    budget = budget or args.max_num_batched_tokens
    if model_config.max_model_len > budget and length_given:
        raise ValueError(
            f"max_model_len ({model_config.max_model_len}) is above {budget_name} ({budget}), and a row is computed "
            f"in one pass; lower --max-model-len or raise {flag(budget_name)}"
        )
    model_config.max_model_len = min(model_config.max_model_len, budget)


class Configure(VerifyAndUpdateConfig):
    """vLLM calls this once the whole configuration exists."""

    @staticmethod
    def verify_and_update_config(config: Any) -> None:
        model_config, hf_config = config.model_config, config.model_config.hf_config
        options = read_server_options(config.additional_config)
        check_options(options.defaults, model_config.max_model_len, hf_config.logit_shift)
        if not (current_platform.is_cpu() or current_platform.is_cuda_alike()):
            raise not_supported(f"the {current_platform.device_name} platform")

        config.scheduler_config.scheduler_cls = SCHEDULER
        config.scheduler_config.async_scheduling = False
        config.parallel_config.worker_cls = WORKER
        config.cache_config.enable_prefix_caching = False
        _settle_attention(config.attention_config)
        _turn_off_cuda_graphs(config)
        _settle_ray(config.parallel_config)
        if hf_config.rope_parameters.get("rope_type", "default") == "default":  # It sizes only the rotary table.
            reached = min(hf_config.max_position_embeddings, config.scheduler_config.max_num_batched_tokens)
            hf_config.max_position_embeddings = max(reached, model_config.max_model_len)
        if current_platform.is_cpu():
            _size_cpu_pool(config)


def _settle_attention(attention_config: Any) -> None:
    attention_config.use_non_causal = True
    if attention_config.backend is None:
        if current_platform.is_rocm():
            attention_config.backend = AttentionBackendEnum.TRITON_ATTN
    elif attention_config.backend.name not in support.ATTENTION_BACKENDS:
        raise ValueError(
            f"--attention-backend {attention_config.backend.name} is not supported for LLaDA and Dream, whose open "
            f"block is not the end of its row; use one of {', '.join(support.ATTENTION_BACKENDS)}"
        )


def _turn_off_cuda_graphs(config: Any) -> None:
    mode = config.compilation_config.cudagraph_mode
    if mode not in (None, CUDAGraphMode.NONE):
        raise ValueError(f"cudagraph_mode={mode} is not supported for LLaDA and Dream: CUDA graphs stay off")
    config.compilation_config.cudagraph_mode = CUDAGraphMode.NONE


def _settle_ray(parallel_config: Any) -> None:
    if "ray" not in (parallel_config.distributed_executor_backend, parallel_config.data_parallel_backend):
        return
    if compat.uses_first_ray_executor():
        raise ValueError("VLLM_USE_RAY_V2_EXECUTOR_BACKEND=0 is not supported: that executor bypasses our worker")
    if current_platform.is_cpu():
        from vllm_blockserve.ray_on_cpu import CpuRayExecutor

        plugin.let_ray_count_cpus()
        if parallel_config.distributed_executor_backend == "ray":
            parallel_config.distributed_executor_backend = CpuRayExecutor


def _size_cpu_pool(config: Any) -> None:
    """vLLM's default takes nine tenths of the machine's memory, and fails if that much isn't free."""
    cache, model = config.cache_config, config.model_config
    if not cache.user_specified_block_size:
        cache.block_size, cache.user_specified_block_size = CPU_PAGE_SIZE, True
    sized = cache.kv_cache_memory_bytes or cache.gpu_memory_utilization != CacheConfig.gpu_memory_utilization
    if sized or os.environ.get("VLLM_CPU_KVCACHE_SPACE"):
        return
    heads, layers = model.get_num_kv_heads(config.parallel_config), model.hf_config.num_hidden_layers
    token_bytes = 2 * layers * heads * model.get_head_size() * model.dtype.itemsize
    row_bytes = token_bytes * (model.max_model_len + 2 * cache.block_size)
    cache.kv_cache_memory_bytes = max(row_bytes, min(CPU_KV_BYTES, row_bytes * config.scheduler_config.max_num_seqs))
