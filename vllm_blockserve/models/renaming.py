"""The one mapping between a checkpoint's names and vLLM's, for modules and for their tensors.

Weights, quantization configs and LoRAs all name modules as the checkpoint does. A name can be
mapped either way. A pattern can't be mapped at all: match it against `NameMap.to_checkpoint`.
"""

import functools
import re
from collections.abc import Mapping, Sequence


class NameMap:
    """A family's `module_renames`, in both directions. A name that none matches is unchanged."""

    def __init__(self, module_renames: Mapping[str, str]) -> None:
        self._to_vllm = module_renames
        self._to_checkpoint = {new: old for old, new in module_renames.items()}

    def to_vllm(self, checkpoint_name: str) -> str:
        return rename(checkpoint_name, self._to_vllm)

    def to_checkpoint(self, vllm_name: str) -> str:
        return rename(vllm_name, self._to_checkpoint)

    def regexes(self) -> dict[re.Pattern, str]:
        """The way to vLLM's names, as vLLM's `WeightsMapper` takes it."""
        return dict(rename_regex(old, new) for old, new in self._to_vllm.items())

    def checkpoint_modules(
        self, vllm_name: str, packed_modules_mapping: Mapping[str, Sequence[str]]
    ) -> list[str]:
        """The checkpoint's modules that one of vLLM's holds. A fused projection holds several."""
        return [self.to_checkpoint(name) for name in unfuse(vllm_name, packed_modules_mapping)]


def unfuse(vllm_name: str, packed_modules_mapping: Mapping[str, Sequence[str]]) -> list[str]:
    """The full names of a fused projection's parts, in order. Any other module is its only part."""
    parent_name, dot, own_name = vllm_name.rpartition(".")
    parts = packed_modules_mapping.get(own_name, [own_name])
    return [f"{parent_name}{dot}{part}" for part in parts]


@functools.cache
def rename_regex(old: str, new: str) -> tuple[re.Pattern, str]:
    """One rename as a pattern and its replacement. A `*` stands for a layer's index."""
    prefix = re.escape(old).replace(r"\*", r"(\d+)")
    pattern = re.compile(rf"^{prefix}(?=\.|$)")  # Only whole parts of a dotted name match.
    return pattern, new.replace("*", r"\1")


def rename(name: str, renames: Mapping[str, str]) -> str:
    """Apply the first rename that matches the start of the name, if any does."""
    for old, new in renames.items():
        pattern, replacement = rename_regex(old, new)
        if pattern.match(name):
            return pattern.sub(replacement, name)
    return name
