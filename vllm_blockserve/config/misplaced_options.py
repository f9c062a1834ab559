"""Warnings for settings that look as though they set one of BlockServe's options, and do not.

They are no errors, since an engine has always started with them.
"""

from collections.abc import Mapping
from typing import Any

from vllm.config import VllmConfig
from vllm.engine.arg_utils import EngineArgs
from vllm.logger import init_logger

from vllm_blockserve.decoding import sampler_names, spelling
from vllm_blockserve.decoding.options import (
    CONFIG_KEY,
    OPTION_SPECS,
    given_server_options,
    where_to_set,
)
from vllm_blockserve.models.family import get_server_options

logger = init_logger("vllm.blockserve")

# Keys under which people nest the options.
OPTION_CONTAINERS = (CONFIG_KEY, "vllm_xargs", "extra_args")
# What vLLM's own diffusion models read from a config, and the option that does the same here.
VLLM_DIFFUSION_FIELDS = {
    "canvas_length": "block_length",
    "max_denoising_steps": "steps",
    "diffusion_selection_policy": "rule",
    "diffusion_confidence_threshold": "threshold",
}


def warn_about_misplaced_options(args: EngineArgs, vllm_config: VllmConfig) -> None:
    model_config = vllm_config.model_config
    _check_page_size(args, vllm_config)
    _check_generation_config("--override-generation-config", args.override_generation_config)
    # The checkpoint's own file is for its authors' sampler, and is nothing that the user has set.
    if args.generation_config not in ("auto", "vllm"):
        _check_generation_config("--generation-config", model_config.try_get_generation_config())
    if isinstance(args.hf_overrides, Mapping):
        _check_hf_overrides(args.hf_overrides, vllm_config)


def _check_page_size(args: EngineArgs, vllm_config: VllmConfig) -> None:
    if "block_length" in given_server_options(vllm_config.additional_config):
        return  # This user knows the two apart.
    block_length = get_server_options(vllm_config).defaults.block_length
    if args.block_size not in (None, block_length):
        logger.warning(
            "--block-size %d is the size of a KV cache page. Blocks of %d tokens are still "
            "denoised together; to change that, set %s",
            args.block_size,
            block_length,
            where_to_set("block_length"),
        )


def _check_generation_config(flag: str, fields: Mapping[str, Any]) -> None:
    for key, value in fields.items():
        if sampler_names.asks_for_nothing(key, value):
            continue
        if sampler_names.sampling_param(key) == "max_tokens" and key != "max_new_tokens":
            _warn(flag, key, "there, the limit on a reply's length is max_new_tokens")
        elif advice := _advice_for(key) or sampler_names.unsupported_reason(key):
            _warn(flag, key, advice)


def _check_hf_overrides(overrides: Mapping[str, Any], vllm_config: VllmConfig) -> None:
    family_defaults = vllm_config.model_config.hf_config.default_options()
    for key, value in overrides.items():
        name = _option_for(key)
        # Some families read a default from config.json, as SDAR does from `block_size`.
        if name and getattr(family_defaults, name, None) == value:
            continue
        if advice := _advice_for(key):
            _warn("--hf-overrides", key, advice)


def _advice_for(key: str) -> str | None:
    if key in OPTION_CONTAINERS:
        return f"the options go under the key {CONFIG_KEY!r} of --additional-config"
    if name := _option_for(key):
        return f"set {where_to_set(name)}"
    return None


def _option_for(key: str) -> str | None:
    return VLLM_DIFFUSION_FIELDS.get(key) or spelling.intended_option(key, OPTION_SPECS)


def _warn(flag: str, key: str, advice: str) -> None:
    logger.warning("%r in %s has no effect on decoding; %s", key, flag, advice)
