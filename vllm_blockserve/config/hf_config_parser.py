"""Read a diffusion checkpoint's config.json with its family's class, and leave all others to vLLM.

Nothing is registered with transformers, which goes on loading the checkpoint's own classes.
"""

from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import huggingface_hub.constants
from transformers import PretrainedConfig
from vllm.config import ModelConfig
from vllm.engine.arg_utils import EngineArgs
from vllm.transformers_utils.config import HFConfigParser

from vllm_blockserve.config.scheduler_flag import RELEASED_SCHEDULER_CLASS, SCHEDULER_CLASS
from vllm_blockserve.decoding.options import CONFIG_KEY
from vllm_blockserve.models.family import has_sliding_window
from vllm_blockserve.models.registry import find_family
from vllm_blockserve.patches import patch

# Set while vLLM builds an engine's ModelConfig. It also parses configs to load tokenizers.
_engine_args: ContextVar[EngineArgs | None] = ContextVar("blockserve_engine_args", default=None)


def opt_in_flag(engine_args: EngineArgs) -> str | None:
    """The flag with which the user asked for BlockServe, if any."""
    if engine_args.scheduler_cls in (SCHEDULER_CLASS, RELEASED_SCHEDULER_CLASS):
        return "--scheduler blockserve"
    if (
        isinstance(engine_args.additional_config, dict)
        and CONFIG_KEY in engine_args.additional_config
    ):
        return f"{CONFIG_KEY!r} in --additional-config"
    return None


def install(version_problem: str | None) -> None:
    @patch("vllm.engine.arg_utils:EngineArgs.create_model_config")
    def note_engine_args(stock: Callable, engine_args: EngineArgs) -> ModelConfig:
        token = _engine_args.set(engine_args)
        try:
            return stock(engine_args)
        finally:
            _engine_args.reset(token)

    @patch("vllm.transformers_utils.config:HFConfigParser.parse")
    def parse(
        stock: Callable, parser: HFConfigParser, model: str | Path, *args: Any, **kwargs: Any
    ) -> tuple[dict, PretrainedConfig]:
        fields, _ = PretrainedConfig.get_config_dict(
            model,
            revision=kwargs.get("revision"),
            token=kwargs.get("token"),
            local_files_only=huggingface_hub.constants.HF_HUB_OFFLINE,
        )
        overrides = kwargs.get("hf_overrides")
        engine_args = _engine_args.get()
        opted_in = engine_args is not None and opt_in_flag(engine_args) is not None
        family = find_family(
            fields | overrides if isinstance(overrides, dict) else fields, opted_in
        )
        if family is None:
            return stock(parser, model, *args, **kwargs)
        if version_problem:
            raise ValueError(version_problem)
        config = family.from_dict(dict(fields))
        config.name_or_path = str(model)
        if engine_args and engine_args.disable_sliding_window and has_sliding_window(config):
            raise ValueError(
                f"--disable-sliding-window is not supported for {config.title}, which was trained with one"
            )
        return fields, config
