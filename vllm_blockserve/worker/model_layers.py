"""Which of vLLM's layers holds each module of a checkpoint."""

import re
from collections.abc import Collection
from typing import Any

from vllm.model_executor.utils import get_packed_modules_mapping

from vllm_blockserve.models.renaming import NameMap

EXPERT = re.compile(r"(?P<layer>.*\.experts)\.(?P<index>\d+)\.")
MAX_NAMES_IN_MESSAGE = 8


class ModelLayers:
    def __init__(self, model: Any) -> None:
        self.names = NameMap(model.config.module_renames)
        self._fused_names = {
            part: fused_name
            for fused_name, parts in get_packed_modules_mapping(model).items()
            for part in parts
        }

    def layer_name(self, module_name: str) -> str:
        """The layer that holds a module, such as `qkv_proj` for `q_proj`. Both are vLLM's names."""
        if expert := EXPERT.match(module_name):
            return expert["layer"]
        parent_name, dot, own_name = module_name.rpartition(".")
        return parent_name + dot + self._fused_names.get(own_name, own_name)

    def list_as_stored(self, vllm_names: Collection[str]) -> str:
        """The first few names for a message, as the checkpoint has them."""
        return list_names([self.names.to_checkpoint(name) for name in vllm_names])


def list_names(names: Collection[str]) -> str:
    listed = ", ".join(sorted(names)[:MAX_NAMES_IN_MESSAGE])
    if len(names) > MAX_NAMES_IN_MESSAGE:
        listed += f" and {len(names) - MAX_NAMES_IN_MESSAGE} more"
    return listed
