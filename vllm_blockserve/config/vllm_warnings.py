"""Keeps vLLM from warning the user about what BlockServe itself has set."""

import copy
import pkgutil
from collections.abc import Callable
from typing import Any

from vllm.config import ModelConfig, SchedulerConfig
from vllm.logger import init_logger

from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch

logger = init_logger("vllm.blockserve")


def install() -> None:
    @patch("vllm.config:ModelConfig.get_diff_sampling_param")
    def blame_the_file_for_its_own_values(
        original: Callable, model_config: ModelConfig
    ) -> dict[str, Any]:
        """vLLM says that generation_config.json has set every default, also our temperature."""
        if not is_blockserve_model(model_config):
            return original(model_config)

        file_only = copy.copy(model_config)
        file_only.override_generation_config = dict.fromkeys(
            model_config.override_generation_config
        )
        overrides_only = copy.copy(model_config)
        overrides_only.generation_config = "vllm"
        defaults = original(file_only) | original(overrides_only)
        logger.info_once("BlockServe's sampling defaults: %s", str(defaults))
        return defaults

    @patch("vllm.config:SchedulerConfig.get_scheduler_cls")
    def resolve_without_warning(original: Callable, scheduler_config: SchedulerConfig) -> type:
        """vLLM's warning is for a scheduler's author. The plugin checks vLLM's version itself."""
        if scheduler_config.scheduler_cls == SCHEDULER_CLASS:
            return pkgutil.resolve_name(SCHEDULER_CLASS)
        return original(scheduler_config)
