"""A diffusion model's `EngineArgs`: rejects the flags that can't work, and sets the defaults."""

from collections.abc import Callable
from typing import Any

import torch
from transformers import PretrainedConfig
from vllm import envs
from vllm.config import EPLBConfig, ModelConfig, VllmConfig
from vllm.engine.arg_utils import EngineArgs
from vllm.logger import init_logger
from vllm.platforms import current_platform
from vllm.transformers_utils.config import patch_rope_parameters
from vllm.transformers_utils.repo_utils import file_or_path_exists
from vllm.usage.usage_lib import UsageContext

from vllm_blockserve import compat, patches
from vllm_blockserve.config import support
from vllm_blockserve.config.misplaced_options import warn_about_misplaced_options
from vllm_blockserve.config.scheduler_flag import (
    LEGACY_SCHEDULER_CLASS,
    SCHEDULER_CLASS,
    opt_in_flag,
)
from vllm_blockserve.config.vllm_config import WORKER_CLASS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import ModelFamily, is_blockserve_model
from vllm_blockserve.patches import patch

logger = init_logger("vllm.blockserve")

# vLLM's default is smaller on some devices, and would cut LLaDA's context short.
MIN_DEFAULT_TOKEN_BUDGET = 4096

# An otherwise rejected flag may have these values, which ask for what BlockServe does anyway.
ACCEPTED_VALUES: dict[str, list[Any]] = {
    "scheduler_cls": [SCHEDULER_CLASS, LEGACY_SCHEDULER_CLASS],
    "worker_cls": [WORKER_CLASS],
    "runner": ["generate"],
    "convert": ["none"],
    "model_impl": ["vllm"],
    "enable_chunked_prefill": [False],
    "enable_prefix_caching": [False],
    "async_scheduling": [False],
    # vLLM writes this back into the arguments when it builds a config from them.
    "eplb_config": [EPLBConfig(num_redundant_experts=0)],
}


def install() -> None:
    @patch("vllm.config:ModelConfig._apply_dict_overrides")
    def apply_hf_overrides(
        original: Callable,
        model_config: ModelConfig,
        hf_config: PretrainedConfig,
        overrides: dict[str, Any],
    ) -> None:
        if isinstance(hf_config, ModelFamily):
            hf_config.update(overrides)
            patch_rope_parameters(hf_config)
        else:
            original(model_config, hf_config, overrides)

    # vLLM calls the next two once the model is known, and while a flag that the user left unset
    # can still be told from one that was given.

    @patch("vllm.engine.arg_utils:EngineArgs._set_default_chunked_prefill_and_prefix_caching_args")
    def check_flags(original: Callable, args: EngineArgs, model_config: ModelConfig) -> None:
        if is_blockserve_model(model_config):
            _reject_rust_frontend(args, model_config)  # First, since vLLM sets flags for it.
            _reject_unsupported_flags(args, model_config)
            _set_defaults(args, model_config)
            patches.record_run(model_config, patches.CHECK_FLAGS)
        else:
            _reject_blockserve_flags(args, model_config)
            original(args, model_config)

    @patch("vllm.engine.arg_utils:EngineArgs._set_default_max_num_seqs_and_batched_tokens_args")
    def set_token_budget(
        original: Callable,
        args: EngineArgs,
        usage_context: UsageContext | None,
        model_config: ModelConfig,
        *other_args: Any,
    ) -> None:
        if is_blockserve_model(model_config):
            _fit_sequences_in_budget(args, usage_context, model_config)
            patches.record_run(model_config, patches.SET_TOKEN_BUDGET)
        original(args, usage_context, model_config, *other_args)

    @patch("vllm.engine.arg_utils:EngineArgs.create_engine_config")
    def check_finished_config(
        original: Callable, args: EngineArgs, *other_args: Any, **kwargs: Any
    ) -> VllmConfig:
        vllm_config = original(args, *other_args, **kwargs)
        if is_blockserve_model(vllm_config.model_config):
            patches.check_config_patches_ran(vllm_config.model_config)
            warn_about_misplaced_options(args, vllm_config)
        return vllm_config


def flag(name: str) -> str:
    """The command-line flag for a field of `EngineArgs`."""
    return "--" + name.replace("_", "-")


# Rejections


def _reject_blockserve_flags(args: EngineArgs, model_config: ModelConfig) -> None:
    if given := opt_in_flag(args):
        raise ValueError(
            f"{given} is for diffusion models, and {model_config.model} is a "
            f"{model_config.architecture}; leave it out"
        )


def find_unsupported_flag(args: EngineArgs, family: ModelFamily) -> str | None:
    """The name of the first field of `args` that is set, and that the support table rejects."""
    default_args = type(args)(model=args.model)
    for name in _rejection_reasons(family):
        # The table also has flags that only another version of vLLM knows.
        value = getattr(args, name, None)
        default = getattr(default_args, name, None)
        if value in (None, default, *ACCEPTED_VALUES.get(name, [])):
            continue
        if not value and not default:  # Both mean "off", as do False and None.
            continue
        return name
    return None


def _rejection_reasons(family: ModelFamily) -> dict[str, str]:
    return support.rejection_reasons(support.ENGINE_ARGS, support.traits_of(family))


def _reject_unsupported_flags(args: EngineArgs, model_config: ModelConfig) -> None:
    family = model_config.hf_config
    if name := find_unsupported_flag(args, family):
        raise ValueError(
            f"{flag(name)} ({name}={getattr(args, name)!r:.80}) is not supported for "
            f"{family.title}: {_rejection_reasons(family)[name]}"
        )
    if support.Trait.MOE in support.traits_of(family):
        _reject_unsupported_moe_flags(args, model_config)


def uses_rust_frontend(args: EngineArgs) -> bool:
    """Whether `vllm serve` is about to start its Rust frontend.

    The variable alone does not tell, since `LLM` and the Python servers take no notice of it. The
    process that launches the frontends, and is none of them, has the rank -1.
    """
    return envs.VLLM_USE_RUST_FRONTEND and args._api_process_rank == -1


def _reject_rust_frontend(args: EngineArgs, model_config: ModelConfig) -> None:
    problem = (
        f"VLLM_USE_RUST_FRONTEND=1 is not supported for {model_config.hf_config.title}: "
        "BlockServe validates requests and reads their options in vLLM's Python frontend; unset it"
    )
    if uses_rust_frontend(args):
        raise ValueError(problem)
    if envs.VLLM_USE_RUST_FRONTEND:
        logger.warning("%s. This process starts no Rust frontend, so it goes on.", problem)


def _reject_unsupported_moe_flags(args: EngineArgs, model_config: ModelConfig) -> None:
    title = model_config.hf_config.title
    if args.data_parallel_size > 1:
        raise ValueError(
            f"--data-parallel-size is not supported for {title}: vLLM runs the replicas of an MoE "
            "model in lockstep, which BlockServe's worker can't; start several servers"
        )
    if current_platform.is_cpu() and args.enable_lora:
        raise ValueError(
            f"--enable-lora is not supported for {title} on a CPU: LoRA on MoE models needs "
            "vLLM's Triton kernels; merge the LoRA into the weights, or use a GPU"
        )
    if current_platform.is_cpu() and args.enable_expert_parallel and model_config.quantization:
        raise ValueError(
            f"--enable-expert-parallel is not supported for {title} on a CPU: vLLM's quantized "
            "CPU kernels must hold all the experts; leave it out"
        )
    if _has_dynamic_per_tensor_scales(model_config) and current_platform.supports_fp8():
        raise ValueError(
            f"--quantization is not supported for {title} as {model_config.quantization}: a "
            "batch's activations would share one scale, so a request's tokens would depend on "
            "the other requests; use fp8_per_channel on the unquantized weights, or a checkpoint "
            "with per-token or static scales"
        )


def _has_dynamic_per_tensor_scales(model_config: ModelConfig) -> bool:
    """Whether the quantization computes one scale for all the activations of a batch."""
    quant_config = getattr(model_config.hf_config, "quantization_config", None) or {}
    if model_config.quantization in ("fp8", "fp8_per_tensor"):
        is_static = quant_config.get("activation_scheme") == "static"
        return not is_static and not quant_config.get("weight_block_size")
    for group in quant_config.get("config_groups", {}).values():  # compressed-tensors
        activations = group.get("input_activations") or {}
        if activations.get("dynamic") and activations.get("strategy") == "tensor":
            return True
    return False


# Defaults


def _set_defaults(args: EngineArgs, model_config: ModelConfig) -> None:
    family = model_config.hf_config
    special_tokens.resolve_mask_token_id(model_config)
    compat.enable_lora_on_lm_head(args)
    _set_default_dtype(args, model_config)
    _set_default_sampling_params(model_config)

    # Both are on by default wherever they work.
    is_block_causal = family.scheme.is_block_causal
    args.enable_chunked_prefill = is_block_causal and args.enable_chunked_prefill is not False
    args.enable_prefix_caching = is_block_causal and args.enable_prefix_caching is not False

    if file_or_path_exists(model_config.model, "adapter_config.json", model_config.revision):
        logger.warning(
            "%s also holds an adapter, which is not applied. Merge it into the weights, or "
            "serve it with --enable-lora --lora-modules NAME=FOLDER",
            model_config.model,
        )


def _set_default_dtype(args: EngineArgs, model_config: ModelConfig) -> None:
    """vLLM's `--dtype auto` would round a float32 checkpoint to half precision."""
    family = model_config.hf_config
    if args.dtype != "auto" or not current_platform.is_cpu():
        return
    if family.keeps_float32_on_cpu and family.dtype == torch.float32:
        logger.info("Keeping %s in float32, so that its output matches transformers", family.title)
        model_config.dtype = torch.float32


def _set_default_sampling_params(model_config: ModelConfig) -> None:
    """Decode greedily by default, and ignore the checkpoint's own temperature and reply length.

    Those were written for the authors' sampler. A --generation-config that the user names is kept.
    """
    family = model_config.hf_config
    if family.ignores_generation_config and model_config.generation_config == "auto":
        model_config.generation_config = "vllm"

    defaults = {"temperature": 0.0, "max_new_tokens": None}
    if model_config.generation_config not in ("auto", "vllm"):
        for name in model_config.try_get_generation_config():
            defaults.pop(name, None)
    model_config.override_generation_config = defaults | model_config.override_generation_config


def _fit_sequences_in_budget(
    args: EngineArgs, usage_context: UsageContext | None, model_config: ModelConfig
) -> None:
    """Without chunked prefill, the longest sequence must fit in one forward pass.

    Of max_model_len and the token budget, whichever the user left unset gives way.
    """
    user_set_max_model_len = model_config.original_max_model_len not in (None, -1)
    min_budget = 0
    if user_set_max_model_len and not args.enable_chunked_prefill:
        min_budget = model_config.max_model_len

    if args.max_num_batched_tokens is None:
        args.max_num_batched_tokens = max(
            _default_token_budget(args, usage_context),
            args.max_num_scheduled_tokens or 0,
            args.max_num_seqs or 0,
            min_budget,
        )

    budget_name = "max_num_batched_tokens"
    if args.max_num_scheduled_tokens:
        budget_name = "max_num_scheduled_tokens"
    budget = getattr(args, budget_name)
    if budget < min_budget:
        raise ValueError(
            f"max_model_len ({model_config.max_model_len}) is above {budget_name} ({budget}), and "
            "a whole sequence must fit in one forward pass; lower --max-model-len or raise "
            f"{flag(budget_name)}"
        )
    if not args.enable_chunked_prefill and model_config.max_model_len > budget:
        logger.info(
            "max_model_len is cut from %d to %d, since a whole sequence must fit in one forward "
            "pass; for more, raise %s",
            model_config.max_model_len,
            budget,
            flag(budget_name),
        )
        model_config.max_model_len = budget


def _default_token_budget(args: EngineArgs, usage_context: UsageContext | None) -> int:
    vllm_budgets, _ = args.get_batch_defaults(args.tensor_parallel_size)
    budget = max(vllm_budgets.get(usage_context, 0), MIN_DEFAULT_TOKEN_BUDGET)
    if args.performance_mode == "throughput":  # vLLM doubles its own default too.
        return 2 * budget
    return budget
