"""Settle vLLM's engine settings for our models: fill in what the user left unset, and refuse what can't work."""

from collections.abc import Callable
from typing import Any

import torch
from vllm.config import EPLBConfig, ModelConfig
from vllm.engine.arg_utils import EngineArgs
from vllm.logger import init_logger
from vllm.platforms import current_platform
from vllm.transformers_utils.config import patch_rope_parameters
from vllm.transformers_utils.repo_utils import file_or_path_exists

from vllm_blockserve import compat
from vllm_blockserve.config import support
from vllm_blockserve.config.hf_config_parser import opt_in_flag
from vllm_blockserve.config.scheduler_flag import RELEASED_SCHEDULER_CLASS, SCHEDULER_CLASS
from vllm_blockserve.config.vllm_config import WORKER_CLASS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import ModelFamily, is_blockserve_model
from vllm_blockserve.patches import wraps

logger = init_logger("vllm.blockserve")

# vLLM's default budget is smaller on some devices, and would cut LLaDA's context short.
MIN_DEFAULT_TOKEN_BUDGET = 4096
# Values that ask for nothing but what we do anyway.
HARMLESS = {
    "scheduler_cls": (SCHEDULER_CLASS, RELEASED_SCHEDULER_CLASS),
    "worker_cls": (WORKER_CLASS,),
    "runner": ("generate",),
    "convert": ("none",),
    "model_impl": ("vllm",),
    "enable_chunked_prefill": (False,),
    "enable_prefix_caching": (False,),
    "async_scheduling": (False,),
    "eplb_config": (
        EPLBConfig(num_redundant_experts=0),
    ),  # vLLM writes this back when it makes a configuration.
}


def install() -> None:
    @wraps(ModelConfig, "_apply_dict_overrides")
    def override_as_edits(
        stock: Callable, model_config: Any, config: Any, overrides: dict[str, Any]
    ) -> None:
        if not isinstance(config, ModelFamily):
            return stock(model_config, config, overrides)
        config.update(overrides)
        patch_rope_parameters(config)

    # These two run once the model is known, and while unset flags can still be told from given ones.

    @wraps(EngineArgs, "_set_default_chunked_prefill_and_prefix_caching_args")
    def settle_flags(stock: Callable, args: Any, model_config: Any) -> None:
        if is_blockserve_model(model_config):
            refuse_flags(args, model_config)
            settle_defaults(args, model_config)
        else:
            refuse_for_other_model(args, model_config)
            stock(args, model_config)

    @wraps(EngineArgs, "_set_default_max_num_seqs_and_batched_tokens_args")
    def settle_limits(
        stock: Callable, args: Any, usage_context: Any, model_config: Any, *rest: Any
    ) -> None:
        if is_blockserve_model(model_config):
            settle_lengths(args, usage_context, model_config)
        stock(args, usage_context, model_config, *rest)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse_for_other_model(args: Any, model_config: Any) -> None:
    if asked := opt_in_flag(args):
        raise ValueError(
            f"{asked} is for diffusion models, and {model_config.model} is a {model_config.architecture}; leave it out"
        )


def refuse_flags(args: Any, model_config: Any) -> None:
    unset, family = type(args)(model=args.model), model_config.hf_config
    for name, reason in support.reasons(support.ENGINE_ARGS, support.traits(family)).items():
        value, default = getattr(args, name, None), getattr(unset, name, None)
        if value not in (None, default, *HARMLESS.get(name, ())) and (value or default):
            raise ValueError(
                f"{flag(name)} ({name}={value!r:.80}) is not supported for {family.title}: {reason}"
            )
    if support.EXPERTS in support.traits(family):
        refuse_for_experts(args, model_config)


def refuse_for_experts(args: Any, model_config: Any) -> None:
    def refuse(name: str, where: str, reason: str) -> None:
        raise ValueError(
            f"{flag(name)} is not supported for {model_config.hf_config.title}{where}: {reason}"
        )

    if args.data_parallel_size > 1:
        lockstep = (
            "vLLM runs the replicas of a model with experts in lockstep, which our passes are not"
        )
        refuse("data_parallel_size", "", f"{lockstep}; start several servers")
    if current_platform.is_cpu() and args.enable_lora:
        refuse("enable_lora", " on a CPU", "vLLM adapts experts in Triton")
    if current_platform.is_cpu() and args.enable_expert_parallel and model_config.quantization:
        refuse(
            "enable_expert_parallel",
            " on a CPU",
            "vLLM's quantized kernels there must hold all the experts",
        )
    if _scales_experts_by_pass(model_config) and current_platform.supports_fp8():
        shared = "a pass's activations would share one scale, and a request's tokens depend on its neighbours"
        advice = "use fp8_per_channel on the unquantized weights, or a checkpoint that scales by token or statically"
        refuse("quantization", f" as {model_config.quantization}", f"{shared}; {advice}")


def _scales_experts_by_pass(model_config: Any) -> bool:
    saved = getattr(model_config.hf_config, "quantization_config", None) or {}
    if model_config.quantization in ("fp8", "fp8_per_tensor"):
        return saved.get("activation_scheme") != "static" and not saved.get("weight_block_size")
    inputs = [
        group.get("input_activations") or {} for group in saved.get("config_groups", {}).values()
    ]
    return any(scheme.get("dynamic") and scheme.get("strategy") == "tensor" for scheme in inputs)


def settle_defaults(args: Any, model_config: Any) -> None:
    family = model_config.hf_config
    special_tokens.resolve_mask_token_id(model_config)
    compat.adapt_embeddings_too(args)
    if (
        family.keeps_float32_on_cpu
        and args.dtype == "auto"
        and family.dtype == torch.float32
        and current_platform.is_cpu()
    ):
        logger.info(
            "Keeping %s in float32, so that its tokens are those of transformers", family.title
        )
        model_config.dtype = torch.float32
    for name in ("enable_chunked_prefill", "enable_prefix_caching"):
        setattr(args, name, family.scheme.is_block_causal and getattr(args, name) is not False)
    if family.inherits_sampling_defaults and model_config.generation_config == "auto":
        model_config.generation_config = "vllm"
    # A checkpoint's sampling defaults were written for its own sampler; a file that the user names is meant for us.
    own_file = model_config.generation_config not in ("auto", "vllm")
    in_file = model_config.try_get_generation_config() if own_file else {}
    defaults = {
        name: value
        for name, value in (("temperature", 0.0), ("max_new_tokens", None))
        if name not in in_file
    }
    model_config.override_generation_config = defaults | model_config.override_generation_config
    if file_or_path_exists(model_config.model, "adapter_config.json", model_config.revision):
        logger.warning(
            "%s also holds an adapter, which is not applied. Merge it into the weights, or serve it with "
            "--enable-lora --lora-modules NAME=FOLDER",
            model_config.model,
        )


def settle_lengths(args: Any, usage_context: Any, model_config: Any) -> None:
    """Make the longest row fit the budget, unless its prefill can be split."""
    length_given = (
        model_config.original_max_model_len not in (None, -1) and not args.enable_chunked_prefill
    )
    budget_name = (
        "max_num_scheduled_tokens" if args.max_num_scheduled_tokens else "max_num_batched_tokens"
    )
    budget = getattr(args, budget_name)
    if args.max_num_batched_tokens is None:
        default = args.get_batch_defaults(args.tensor_parallel_size)[0].get(usage_context, 0)
        default = max(default, MIN_DEFAULT_TOKEN_BUDGET) * (
            2 if args.performance_mode == "throughput" else 1
        )
        args.max_num_batched_tokens = max(
            default, budget or 0, args.max_num_seqs or 0, model_config.max_model_len * length_given
        )
    budget = budget or args.max_num_batched_tokens
    if model_config.max_model_len > budget and length_given:
        raise ValueError(
            f"max_model_len ({model_config.max_model_len}) is above {budget_name} ({budget}), and a row is computed "
            f"in one pass; lower --max-model-len or raise {flag(budget_name)}"
        )
    if not args.enable_chunked_prefill:
        model_config.max_model_len = min(model_config.max_model_len, budget)
