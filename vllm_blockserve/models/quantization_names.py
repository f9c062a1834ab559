"""Have vLLM match a quantization config against the checkpoint's module names.

A config names modules by regexes, wildcards, prefixes and substrings, in a different way for each
method. Those can't be renamed. So the config stays as it is, and each layer asks for its
quantization method under the name that it has in the checkpoint.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from torch import nn
from vllm.config import ModelConfig, VllmConfig
from vllm.logger import init_logger
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.layers.quantization.base_config import (
    QuantizationConfig,
    QuantizeMethodBase,
)
from vllm.model_executor.layers.quantization.online.base import OnlineQuantizationConfig
from vllm.model_executor.layers.quantization.utils.config_utils import is_equal_or_regex_match
from vllm.model_executor.layers.vocab_parallel_embedding import (
    ParallelLMHead,
    VocabParallelEmbedding,
)
from vllm.model_executor.models.utils import WeightsMapper
from vllm.transformers_utils.config import get_safetensors_params_metadata

from vllm_blockserve.models.expected_tensors import is_quantized
from vllm_blockserve.models.renaming import NameMap, unfuse

logger = init_logger("vllm.blockserve")

GetQuantMethod = Callable[[nn.Module, str], QuantizeMethodBase | None]

UNQUANTIZED_DTYPES = ("F16", "BF16", "F32", "F64")  # As safetensors spells them.
# compressed-tensors also targets modules by their class. vLLM's LM head is of another class.
LM_HEAD_CLASS = "Linear"


@contextmanager
def matching_checkpoint_names(vllm_config: VllmConfig, names: NameMap) -> Iterator[None]:
    """A context in which to build the model."""
    quant_config = vllm_config.quant_config
    with ExitStack() as stack:
        if isinstance(quant_config, OnlineQuantizationConfig):
            stack.enter_context(_extending_patterns(quant_config, names))
        elif quant_config is not None:
            stack.enter_context(_renaming_layers(quant_config, vllm_config.model_config, names))
            if online_config := quant_config.online_quantization_config:
                stack.enter_context(_extending_patterns(online_config, names))
        yield


@contextmanager
def _renaming_layers(
    quant_config: QuantizationConfig, model_config: ModelConfig, names: NameMap
) -> Iterator[None]:
    """For the config of a quantized checkpoint."""
    chooser = _NameChooser(quant_config, model_config, names)

    # GPTQ deep-copies its config for each layer, and would copy the owner of a bound method too.
    def get_quant_method(layer: nn.Module, prefix: str) -> QuantizeMethodBase | None:
        return chooser.get_quant_method(layer, prefix)

    quant_config.get_quant_method = get_quant_method  # type: ignore[method-assign]
    try:
        yield
    finally:
        del quant_config.get_quant_method
    if chooser.config_mismatches:
        logger.warning(
            "The quantization_config and the tensors disagree on whether %d layers are quantized, "
            "such as %s. They are loaded as they are stored.",
            len(chooser.config_mismatches),
            chooser.config_mismatches[0],
        )


class _Lookup(NamedTuple):
    """One way to ask a config for a layer's method."""

    get_quant_method: GetQuantMethod
    name: str


class _NameChooser:
    """Finds the name under which a checkpoint's quantization config describes a layer.

    That is usually the checkpoint's name. But a config may have been edited for vLLM, and use its
    names. Or it may mention them to no effect, as a recipe for Llama does with `lm_head`. The
    stored tensors tell these apart.
    """

    def __init__(
        self, quant_config: QuantizationConfig, model_config: ModelConfig, names: NameMap
    ) -> None:
        self._packed_modules_mapping = quant_config.packed_modules_mapping
        self._by_stored_name = quant_config.get_quant_method
        self._by_vllm_name = quant_config.get_quant_method
        if renames := names.regexes():
            # A config in vLLM's names may also list some of the checkpoint's modules in full.
            renamed_config = copy.deepcopy(quant_config)
            renamed_config.apply_vllm_mapper(WeightsMapper(orig_to_new_regex=renames))
            self._by_vllm_name = renamed_config.get_quant_method
        self._names = names
        # The layers whose stored tensors contradict what the config says of them.
        self.config_mismatches: list[str] = []
        self._has_tied_head = model_config.hf_config.tie_word_embeddings
        self._config_text = str(getattr(model_config.hf_config, "quantization_config", ""))

        # Both hold modules under vLLM's names, and are empty unless there are safetensors files.
        self._stored_names: dict[str, str] = {}
        self._stored_quantized: set[str] = set()
        tensors = get_safetensors_params_metadata(
            model_config.model, revision=model_config.revision
        )
        for tensor_name, header in tensors.items():
            stored_name = tensor_name.rpartition(".")[0]
            if not stored_name:  # Such as the file's own `__metadata__`.
                continue
            module_name = names.to_vllm(stored_name)
            self._stored_names[module_name] = stored_name
            if header["dtype"] not in UNQUANTIZED_DTYPES:
                self._stored_quantized.add(module_name)

    def get_quant_method(self, layer: nn.Module, prefix: str) -> QuantizeMethodBase | None:
        lookup = self._choose(layer, prefix)
        return lookup.get_quant_method(layer, lookup.name)

    def _choose(self, layer: nn.Module, prefix: str) -> _Lookup:
        if not isinstance(layer, LinearBase | VocabParallelEmbedding | RoutedExperts):
            return _Lookup(self._by_vllm_name, prefix)
        if isinstance(layer, ParallelLMHead) and self._has_tied_head:
            return _Lookup(self._by_vllm_name, prefix)  # It is no module of the checkpoint.

        parts = self._parts(layer, prefix)
        lookups = self._lookups(layer, prefix, parts)
        if not self._stored_names.keys() >= set(parts):
            return lookups[0]

        is_stored_quantized = self._is_stored_quantized(parts)
        for lookup in lookups:
            try:
                # A copy, because some configs leave their answer on the layer.
                method = lookup.get_quant_method(copy.copy(layer), lookup.name)
            except ValueError:  # Under this name the config contradicts itself.
                continue
            if is_quantized(method) == is_stored_quantized:
                stored_name = self._stored_name(parts[0])
                if isinstance(layer, LinearBase) and lookups[0].name == stored_name != lookup.name:
                    self.config_mismatches.append(stored_name)
                return lookup
        return lookups[0]  # `TensorCheck` will name the tensor that does not fit.

    def _parts(self, layer: nn.Module, prefix: str) -> list[str]:
        """The stored modules that the layer holds. The first expert stands for all."""
        if isinstance(layer, RoutedExperts):
            return [f"{prefix}.0.{name}" for name in ("gate_proj", "up_proj", "down_proj")]
        return unfuse(prefix, self._packed_modules_mapping)

    def _lookups(self, layer: nn.Module, prefix: str, parts: list[str]) -> list[_Lookup]:
        """The ways in which the config may name the layer, the likeliest first."""
        stored_names = [self._stored_name(part) for part in parts]
        lookups = [_Lookup(self._by_stored_name, name) for name in stored_names]
        in_vllms_names = _Lookup(self._by_vllm_name, prefix)

        leaf_name = prefix.rpartition(".")[2]
        is_vllm_only_leaf = not any(name.endswith(f".{leaf_name}") for name in stored_names)
        # The configs know how to find the experts from the name of their parent.
        if isinstance(layer, RoutedExperts) or (
            is_vllm_only_leaf and leaf_name in self._config_text
        ):
            lookups.insert(0, in_vllms_names)
        else:
            lookups.append(in_vllms_names)
        if isinstance(layer, ParallelLMHead):
            lookups.append(_Lookup(self._by_stored_name, LM_HEAD_CLASS))
        return lookups

    def _is_stored_quantized(self, parts: list[str]) -> bool:
        quantized = [self._stored_name(part) for part in parts if part in self._stored_quantized]
        others = [self._stored_name(part) for part in parts if part not in self._stored_quantized]
        if quantized and others:
            raise ValueError(
                f"the checkpoint quantizes {', '.join(quantized)} but not {', '.join(others)}, "
                "and vLLM computes these as one layer; quantize all of them or none"
            )
        return bool(quantized)

    def _stored_name(self, module_name: str) -> str:
        return self._stored_names.get(module_name) or self._names.to_checkpoint(module_name)


@contextmanager
def _extending_patterns(config: OnlineQuantizationConfig, names: NameMap) -> Iterator[None]:
    """For online quantization, whose `ignore` and `targets` the user may write in either names.

    Where a pattern matches only the checkpoint's name of a module, vLLM's name is added beside it.
    """
    original = config.resolve_quant_method_cls
    # The user's arguments must stay as they are.
    config.ignored_layers = list(config.ignored_layers)
    config.args = copy.deepcopy(config.args)
    targets = config.args.targets or {}

    def resolve_quant_method_cls(layer_cls: type[nn.Module], prefix: str) -> Any:
        if issubclass(layer_cls, LinearBase | RoutedExperts):
            for part in unfuse(prefix, config.packed_modules_mapping):
                checkpoint_name = names.to_checkpoint(part)
                is_ignored = _first_match(part, config.ignored_layers)
                if not is_ignored and _first_match(checkpoint_name, config.ignored_layers):
                    config.ignored_layers.append(part)
                pattern = _first_match(checkpoint_name, targets)
                if pattern and not _first_match(part, targets):
                    targets[part] = targets[pattern]
        return original(layer_cls, prefix)

    config.resolve_quant_method_cls = resolve_quant_method_cls  # type: ignore[method-assign]
    try:
        yield
    finally:
        del config.resolve_quant_method_cls


def _first_match(name: str, patterns: Iterable[str]) -> str | None:
    for pattern in patterns:
        if is_equal_or_regex_match(name, pattern, use_fnmatch=True):
            return pattern
    return None
