"""Settle vLLM's engine settings for our models: fill in what the user left unset, and refuse what can't work."""

from collections.abc import Callable
from typing import Any

from vllm.config import EPLBConfig
from vllm.engine.arg_utils import EngineArgs

from vllm_blockserve.decoding.options import CONFIG_KEY
from vllm_blockserve.hooks import support
from vllm_blockserve.hooks.engine_config import WORKER
from vllm_blockserve.hooks.scheduler_flag import SCHEDULER
from vllm_blockserve.hooks.wrapping import wraps
from vllm_blockserve.models.family import is_ours, not_supported

# vLLM's default budget is smaller on some devices, and would cut LLaDA's context short.
LEAST_DEFAULT_BUDGET = 4096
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


def install() -> None:
    """These two run once the model is known, and while unset flags can still be told from given ones."""

    @wraps(EngineArgs, "_set_default_chunked_prefill_and_prefix_caching_args")
    def settle_flags(stock: Callable, args: Any, model_config: Any) -> None:
        if is_ours(model_config):
            refuse_flags(args, model_config)
            settle_defaults(args, model_config)
        else:
            refuse_for_other_model(args, model_config)
            stock(args, model_config)

    @wraps(EngineArgs, "_set_default_max_num_seqs_and_batched_tokens_args")
    def settle_limits(stock: Callable, args: Any, usage_context: Any, model_config: Any, *rest: Any) -> None:
        if is_ours(model_config):
            settle_lengths(args, usage_context, model_config)
        stock(args, usage_context, model_config, *rest)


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
