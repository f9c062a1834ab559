"""The vLLM versions that we run on, and each difference between them. tests/test_compat.py says when one can go."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

from packaging.specifiers import SpecifierSet
from packaging.version import InvalidVersion, Version

SUPPORTED_VLLM = ">=0.32,<0.36"


def version_problem(version: str) -> str | None:
    try:
        if Version(version).base_version in SpecifierSet(SUPPORTED_VLLM):
            return None
    except InvalidVersion:
        pass
    return f"vllm-blockserve needs vllm{SUPPORTED_VLLM}, and this is {version}; run: pip install 'vllm{SUPPORTED_VLLM}'"


def runner_output_fields(request_ids: list[str], token_ids: list[list[int]]) -> dict[str, Any]:
    from vllm.v1.outputs import ModelRunnerOutput

    fields: dict[str, Any] = {"req_ids": request_ids, "sampled_token_ids": token_ids}
    if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:  # Gone in 0.35.
        fields["req_id_to_index"] = {
            request_id: index for index, request_id in enumerate(request_ids)
        }
    return fields


def collects_stats(scheduler: Any) -> bool:
    return (
        scheduler.collect_stats if hasattr(scheduler, "collect_stats") else scheduler.log_stats
    )  # Renamed by 0.35.


def uses_first_ray_executor() -> bool:
    from vllm import envs

    return not getattr(
        envs, "VLLM_USE_RAY_V2_EXECUTOR_BACKEND", True
    )  # The choice is gone in 0.35.


def add_stop_tokens(params: Any, token_ids: list[int]) -> None:
    params.update_from_generation_config({"eos_token_id": token_ids}, params.eos_token_id)
    if hasattr(
        params, "_stop_token_ids_set"
    ):  # 0.35 stops on this copy, which the call above leaves stale.
        params._stop_token_ids_set = frozenset(params.stop_token_ids)


def tokens_that_fit_grammar(manager: Any, request: Any, tokens: list[int]) -> list[int]:
    if hasattr(manager, "validate_tokens"):
        return manager.validate_tokens(request, tokens)
    return manager.trim_spec_tokens(request, tokens + tokens[-1:])[
        :-1
    ]  # 0.35 also keeps the first that doesn't fit.


def batch_descriptor(num_tokens: int, num_adapters: int, has_lora: bool) -> Any:
    from vllm.forward_context import BatchDescriptor

    lora = (
        {"has_lora": has_lora} if "has_lora" in BatchDescriptor.__dataclass_fields__ else {}
    )  # Gone in 0.35.
    return BatchDescriptor(num_tokens=num_tokens, num_active_loras=num_adapters, **lora)


def fix_kv_pool_size(cache_config: Any) -> None:
    """By default, 0.35 lets the pool take all memory that is left, ours for graphs and logits too."""
    if hasattr(cache_config, "enable_extensible_kv_cache"):
        cache_config.enable_extensible_kv_cache = False


def adapt_embeddings_too(engine_args: Any) -> None:
    """By default, 0.35 passes over an adapter's head, which LLaDA's adapters of `ff_out` all have."""
    if engine_args.enable_lora and hasattr(engine_args, "enable_lora_embedding_modules"):
        engine_args.enable_lora_embedding_modules = True


def cpu_ops() -> Any:
    moved = importlib.util.find_spec("vllm._cpu_ops")  # By 0.35.
    return importlib.import_module("vllm._cpu_ops" if moved else "vllm._custom_ops")


def prepare_cpu_layer_with(layer: Any, prepare: Callable[[Any], None]) -> None:
    layer.quant_method.process_weights_after_loading = prepare
    if hasattr(layer, "process_weights_after_loading"):  # 0.35 packs a head once more, at the end.
        layer.process_weights_after_loading = functools.partial(prepare, layer)


def uses_first_model_runner(vllm_config: Any) -> bool:
    return not getattr(vllm_config, "use_v2_model_runner", True)  # The choice is gone in 0.35.


def cpu_lora_leaks() -> bool:
    """In 0.32, a token with no adapter has the index -1, and so gets the adapter in the last slot."""
    from vllm.lora.ops.torch_ops import lora_ops

    return "no_lora_mask" not in lora_ops.bgmv_shrink.__code__.co_varnames


@functools.cache
def keep_cpu_lora_to_its_tokens() -> None:
    from vllm.lora.ops.torch_ops import lora_ops
    from vllm.lora.punica_wrapper import punica_cpu

    def for_adapted_tokens(
        expand: Any, inputs: Any, weights: Any, output: Any, slots: Any, *rest: Any, **named: Any
    ) -> Any:
        return expand(
            inputs.masked_fill(slots[:, None] < 0, 0), weights, output, slots, *rest, **named
        )

    for module in (lora_ops, punica_cpu) if cpu_lora_leaks() else ():
        for name in ("bgmv_expand", "bgmv_expand_slice"):
            setattr(module, name, functools.partial(for_adapted_tokens, getattr(module, name)))
