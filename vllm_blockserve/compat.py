"""The supported versions of vLLM, and a shim for each difference between them.

tests/engine/config/test_compat.py fails when a shim can go. This module is imported before the
version is checked, so it imports vLLM only inside its functions.
"""

from __future__ import annotations

import functools
import importlib
import importlib.util
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

from packaging.specifiers import SpecifierSet
from packaging.version import InvalidVersion, Version

from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    import torch
    from vllm import EngineArgs, SamplingParams
    from vllm.config import CacheConfig, VllmConfig
    from vllm.forward_context import BatchDescriptor
    from vllm.v1.core.sched.scheduler import Scheduler
    from vllm.v1.request import Request
    from vllm.v1.structured_output import StructuredOutputManager

SUPPORTED_VLLM = ">=0.32,<0.36"


def version_problem(version: str) -> str | None:
    """The error message for an unsupported version of vLLM, or None for a supported one."""
    try:
        if Version(version).base_version in SpecifierSet(SUPPORTED_VLLM):
            return None
    except InvalidVersion:
        pass
    return (
        f"vllm-blockserve needs vllm{SUPPORTED_VLLM}, and this is {version}; "
        f"run: pip install 'vllm{SUPPORTED_VLLM}'"
    )


def load_problem(error: Exception) -> str:
    """The error message for a supported vLLM under which the plugin has failed to load."""
    return (
        f"vllm-blockserve failed to load, so it serves no model: {type(error).__name__}: {error}; "
        "reinstall vLLM with the version of transformers that it requires, or set "
        "VLLM_LOGGING_LEVEL=DEBUG for the traceback"
    )


# Configuration


def disable_extensible_kv_cache(cache_config: CacheConfig) -> None:
    """By default, 0.35's KV cache grows into the memory kept for CUDA graphs and logits."""
    if hasattr(cache_config, "enable_extensible_kv_cache"):
        cache_config.enable_extensible_kv_cache = False


def enable_lora_on_lm_head(engine_args: EngineArgs) -> None:
    """By default, 0.35 skips a LoRA's LM head. Every LLaDA LoRA that targets `ff_out` has one."""
    if engine_args.enable_lora and hasattr(engine_args, "enable_lora_embedding_modules"):
        engine_args.enable_lora_embedding_modules = True


def uses_v1_ray_executor() -> bool:
    """0.32 has two Ray executors. 0.35 has only V2."""
    from vllm import envs

    return not getattr(envs, "VLLM_USE_RAY_V2_EXECUTOR_BACKEND", True)


def uses_v1_model_runner(vllm_config: VllmConfig) -> bool:
    """0.32 has two model runners. 0.35 has only V2."""
    return not getattr(vllm_config, "use_v2_model_runner", True)


# Requests and scheduling


def add_stop_tokens(params: SamplingParams, token_ids: list[int]) -> None:
    params.update_from_generation_config({"eos_token_id": token_ids}, params.eos_token_id)
    # 0.35 stops on this copy, which the call above leaves stale.
    if hasattr(params, "_stop_token_ids_set"):
        params._stop_token_ids_set = frozenset(params.stop_token_ids)


def collects_stats(scheduler: Scheduler) -> bool:
    if hasattr(scheduler, "collect_stats"):  # 0.35
        return scheduler.collect_stats
    return scheduler.log_stats


def runner_output_fields(request_ids: list[str], token_ids: list[list[int]]) -> dict[str, Any]:
    """The required arguments of `ModelRunnerOutput`."""
    from vllm.v1.outputs import ModelRunnerOutput

    fields: dict[str, Any] = {"req_ids": request_ids, "sampled_token_ids": token_ids}
    if "req_id_to_index" in ModelRunnerOutput.__dataclass_fields__:  # 0.32
        fields["req_id_to_index"] = {
            request_id: index for index, request_id in enumerate(request_ids)
        }
    return fields


def allocate_grammar_bitmask(manager: StructuredOutputManager) -> torch.Tensor:
    """One bitmask, as wide as the manager's backend needs it."""
    if hasattr(manager, "backend"):  # 0.32
        return manager.backend.allocate_token_bitmask(1)
    from vllm.v1.structured_output import utils

    return utils.allocate_token_bitmask(1, manager.vllm_config.model_config.get_vocab_size())


def tokens_that_fit_grammar(
    manager: StructuredOutputManager, request: Request, token_ids: list[int]
) -> list[int]:
    """The longest prefix of the tokens that the request's grammar accepts."""
    if hasattr(manager, "validate_tokens"):  # 0.32
        return manager.validate_tokens(request, token_ids)
    # 0.35 also returns the first token that doesn't fit. With an extra token at the end, there is
    # always one to drop.
    return manager.trim_spec_tokens(request, token_ids + token_ids[-1:])[:-1]


# The worker


def batch_descriptor(num_tokens: int, num_active_loras: int, has_lora: bool) -> BatchDescriptor:
    from vllm.forward_context import BatchDescriptor

    fields = {"num_tokens": num_tokens, "num_active_loras": num_active_loras}
    if "has_lora" in BatchDescriptor.__dataclass_fields__:  # 0.32
        fields["has_lora"] = has_lora
    return BatchDescriptor(**fields)


def reloads_experts_under_lora() -> bool:
    """0.32 does not quantize or repack an MoE layer's new weights once LoRA has wrapped it."""
    from vllm.model_executor.layers.fused_moe.fused_moe_modular_method import FusedMoEModularMethod

    return "process_weights_after_loading" in vars(FusedMoEModularMethod)


def cpu_ops() -> ModuleType:
    """The module that holds vLLM's CPU operators."""
    if importlib.util.find_spec("vllm._cpu_ops"):  # 0.35
        return importlib.import_module("vllm._cpu_ops")
    return importlib.import_module("vllm._custom_ops")


def prepare_cpu_layer_with(
    layer: torch.nn.Module, prepare: Callable[[torch.nn.Module], None]
) -> None:
    """Have vLLM call `prepare(layer)` after loading, in place of packing the layer's weights."""
    layer.quant_method.process_weights_after_loading = prepare  # type: ignore[union-attr]
    # 0.35 packs the LM head once more, through the layer's own method.
    if hasattr(layer, "process_weights_after_loading"):
        layer.process_weights_after_loading = functools.partial(prepare, layer)  # type: ignore[assignment]


def prepare_cpu_head(layer: Any) -> None:
    """Have vLLM pack the LM head's weight again."""
    if hasattr(layer, "process_weights_after_loading"):  # 0.35
        layer.process_weights_after_loading()
    else:
        layer.quant_method.process_weights_after_loading(layer)


def server_cli_args() -> ModuleType:
    """The module of `vllm serve`'s flags, which 0.35 has moved."""
    try:
        return importlib.import_module("vllm.entrypoints.launchers.cli_args")
    except ModuleNotFoundError:
        return importlib.import_module("vllm.entrypoints.common.cli_args")


def cpu_lora_leaks() -> bool:
    """On a CPU, 0.32 applies the last LoRA to the tokens that have none, whose index is -1."""
    from vllm.lora.ops.torch_ops import lora_ops

    return "no_lora_mask" not in lora_ops.bgmv_shrink.__code__.co_varnames


@functools.cache
def patch_cpu_lora_leak() -> None:
    """Work around `cpu_lora_leaks`."""
    if not cpu_lora_leaks():
        return
    # This module binds both functions on import, which must come first or it would patch twice.
    import vllm.lora.punica_wrapper.punica_cpu  # noqa: F401

    patch("vllm.lora.ops.torch_ops.lora_ops:bgmv_expand")(_expand_lora_tokens)
    patch("vllm.lora.ops.torch_ops.lora_ops:bgmv_expand_slice")(_expand_lora_tokens)
    patch("vllm.lora.punica_wrapper.punica_cpu:bgmv_expand")(_expand_lora_tokens)
    patch("vllm.lora.punica_wrapper.punica_cpu:bgmv_expand_slice")(_expand_lora_tokens)


def _expand_lora_tokens(
    original: Callable,
    inputs: torch.Tensor,
    weights: torch.Tensor,
    output: torch.Tensor,
    lora_indices: torch.Tensor,
    *args: Any,
    **kwargs: Any,
) -> None:
    inputs = inputs.masked_fill(lora_indices[:, None] < 0, 0)
    original(inputs, weights, output, lora_indices, *args, **kwargs)
