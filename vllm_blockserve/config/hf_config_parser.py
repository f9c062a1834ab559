"""Parse a diffusion checkpoint's config.json with its family's class, and leave others to vLLM.

The classes are not registered with transformers, which goes on loading a checkpoint's own code.
"""

from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

import huggingface_hub.constants
from transformers import PretrainedConfig

from vllm_blockserve.config.provider_choice import is_left_to_another
from vllm_blockserve.config.scheduler_flag import opt_in_flag
from vllm_blockserve.models import registry
from vllm_blockserve.models.family import has_sliding_window, is_blockserve_model
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.config import ModelConfig
    from vllm.config.model import HfOverrides
    from vllm.engine.arg_utils import EngineArgs
    from vllm.transformers_utils.config import HFConfigParser

# vLLM does not pass the engine's arguments to its parser, so they are kept here while it builds a
# ModelConfig. This is None when it parses a config only to load a tokenizer.
_engine_args: "ContextVar[EngineArgs | None]" = ContextVar("blockserve_engine_args", default=None)


def install() -> None:
    @patch("vllm.engine.arg_utils:EngineArgs.create_model_config")
    def create_model_config(original: Callable, engine_args: "EngineArgs") -> "ModelConfig":
        reset_token = _engine_args.set(engine_args)
        try:
            return original(engine_args)
        finally:
            _engine_args.reset(reset_token)

    @patch("vllm.config:ModelConfig.get_model_arch_config")
    def select_model_class(original: Callable, model_config: "ModelConfig") -> Any:
        # vLLM calls this once the overrides are applied, and before it looks for the model class.
        if is_blockserve_model(model_config):
            registry.select_own_model(model_config.hf_config)
        return original(model_config)

    @patch("vllm.transformers_utils.config:HFConfigParser.parse")
    def parse(
        original: Callable, parser: "HFConfigParser", model: str | Path, *args: Any, **kwargs: Any
    ) -> tuple[dict, PretrainedConfig]:
        fields, _ = PretrainedConfig.get_config_dict(
            model,
            revision=kwargs.get("revision"),
            token=kwargs.get("token"),
            local_files_only=huggingface_hub.constants.HF_HUB_OFFLINE,
        )
        # Overrides can change the family. vLLM applies them to the config itself, later on.
        overrides = kwargs.get("hf_overrides")
        overridden_fields = _preview_overrides(fields, overrides)
        engine_args = _engine_args.get()
        opted_in = engine_args is not None and opt_in_flag(engine_args) is not None
        family = registry.find_family(overridden_fields, str(model), opted_in)
        if family is None:
            return original(parser, model, *args, **kwargs)
        if is_left_to_another(family, overridden_fields, overrides, engine_args):
            registry.withdraw_config_hook(family)
            return original(parser, model, *args, **kwargs)

        config: PretrainedConfig = family.from_dict(dict(fields))
        config.name_or_path = str(model)
        if engine_args and engine_args.disable_sliding_window and has_sliding_window(config):
            raise ValueError(
                f"--disable-sliding-window is not supported for {family.title}, which was trained "
                "with a sliding window; leave it out"
            )
        return fields, config


def _preview_overrides(fields: dict[str, Any], overrides: "HfOverrides | None") -> dict[str, Any]:
    """The fields of config.json after `hf_overrides`, as far as can be told without a config."""
    if callable(overrides):
        # As vLLM does, try the function on a placeholder, which it may know by this model_type.
        model_type = f"dummy_{fields.get('model_type')}"
        placeholder = overrides(PretrainedConfig(architectures=[""], model_type=model_type))
        if placeholder.architectures == [""]:
            return fields
        return fields | {"architectures": placeholder.architectures}
    return fields | (overrides or {})
