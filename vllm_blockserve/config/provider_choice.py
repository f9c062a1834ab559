"""Decide who serves a checkpoint for which vLLM, or another plugin, also has a model.

BlockServe does, unless a setting needs a feature that BlockServe lacks and the user has not chosen
BlockServe, as with `--scheduler blockserve`. The log says who serves the model, and how to choose.
"""

import copy
from typing import Any

from vllm.config.model import HfOverrides
from vllm.engine.arg_utils import EngineArgs
from vllm.logger import init_logger
from vllm.platforms import current_platform

from vllm_blockserve.config.engine_args import find_unsupported_flag, flag, uses_rust_frontend
from vllm_blockserve.config.scheduler_flag import opt_in_flag
from vllm_blockserve.models.family import ModelFamily
from vllm_blockserve.models.providers import Provider, find_other_provider

logger = init_logger("vllm.blockserve")

# By model type, the fields of config.json that only vLLM's own model reads.
VLLM_ONLY_FIELDS = {"nemotron_labs_diffusion": ("ar_mode", "canvas_length")}

CHOOSE_BLOCKSERVE = (
    "For BlockServe's, leave that out. To insist on it, pass --scheduler blockserve."
)
CHOOSE_VLLM = (
    "For vLLM's, pass --diffusion-config '{}', or --hf-overrides '{\"ar_mode\": true}' to decode "
    "autoregressively, and do not ask for BlockServe."
)
CHOOSE_PLUGIN = (
    "To choose, name only one of the two plugins in VLLM_PLUGINS, as in VLLM_PLUGINS=blockserve."
)


def is_left_to_another(
    family: type[ModelFamily],
    config_json: dict[str, Any],
    overrides: HfOverrides | None,
    args: EngineArgs | None,
) -> bool:
    """Whether someone else serves this checkpoint of the family.

    `args` is None if no engine is being configured.
    """
    if family.opt_in_architecture:
        return False  # The user has asked for BlockServe, or the family would not have matched.
    provider = find_other_provider(config_json.get("architectures") or family.architecture_names)
    if provider is None and family.model_type not in VLLM_ONLY_FIELDS:
        return False

    config = _unchecked_config(family, config_json, overrides)
    vllm_only_field = _find_vllm_only_field(config)
    if args is None:
        return provider is not None and vllm_only_field is not None

    if provider and not opt_in_flag(args):
        reason = vllm_only_field or _find_unsupported_setting(args, config)
        if reason:
            _log_other_serves(args.model, provider, reason)
            return True
    if provider:
        _log_blockserve_serves(args, provider)
    if vllm_only_field:
        logger.warning(
            "%s has no effect, because vllm-blockserve serves %s as a diffusion model. Only the "
            "model that vLLM 0.35 has for it reads that field.",
            vllm_only_field,
            args.model,
        )
    return False


def _unchecked_config(
    family: type[ModelFamily], config_json: dict[str, Any], overrides: HfOverrides | None
) -> ModelFamily:
    """The config after its overrides, also for a variant that the family would reject."""
    try:
        config = family.from_dict(config_json)
    except ValueError:
        config = family(**copy.deepcopy(config_json))
    return overrides(config) if callable(overrides) else config


def _find_vllm_only_field(config: ModelFamily) -> str | None:
    names = VLLM_ONLY_FIELDS.get(type(config).model_type, ())
    return next((name for name in names if getattr(config, name, None)), None)


def _find_unsupported_setting(args: EngineArgs, config: ModelFamily) -> str | None:
    if args.diffusion_config is not None:  # Even an empty one is a choice.
        return "--diffusion-config"
    if uses_rust_frontend(args):
        return "VLLM_USE_RUST_FRONTEND"
    if name := find_unsupported_flag(args, config):
        return flag(name)
    if not (current_platform.is_cpu() or current_platform.is_cuda_alike()):
        return f"the {current_platform.device_name} platform"
    return None


def _log_other_serves(model: str, provider: Provider, reason: str) -> None:
    logger.warning(
        "%s is served by %s, and not by vllm-blockserve, which does not support %s. Both have a "
        "model for it. %s",
        model,
        provider.title,
        reason,
        CHOOSE_BLOCKSERVE if provider.is_vllm else CHOOSE_PLUGIN,
    )


def _log_blockserve_serves(args: EngineArgs, provider: Provider) -> None:
    log = logger.info if provider.is_vllm and opt_in_flag(args) else logger.warning
    log(
        "%s is served by vllm-blockserve, and not by %s. Both have a model for it. %s",
        args.model,
        provider.title,
        CHOOSE_VLLM if provider.is_vllm else CHOOSE_PLUGIN,
    )
