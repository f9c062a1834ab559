"""The modules that a LoRA adapter can target, under each name that an adapter may give them."""

import re
from typing import Any

from torch import nn
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding
from vllm.model_executor.utils import get_packed_modules_mapping

from vllm_blockserve.models.expected_tensors import projection_sizes
from vllm_blockserve.models.renaming import unfuse
from vllm_blockserve.worker.model_layers import EXPERT, ModelLayers

logger = init_logger("vllm.blockserve")

LM_HEAD = "lm_head"
MAX_VOCAB_SIZE = 258048  # With more tokens, vLLM refuses to build its LoRA layer for the head.
# A module's name starts with more or fewer of these, depending on which object PEFT was given:
# the inner model, the whole one, or a wrapper such as DistributedDataParallel.
WRAPPERS = re.compile(r"^((base_model|model|module|_orig_mod)\.)*")
# vLLM's formats in which one matrix stands for all the experts of a layer.
STACKED_EXPERT_SUFFIXES = ("", ".base_layer", ".w1", ".w2", ".w3")


class LoRATargets:
    """Build this before vLLM wraps the model's layers, and call `prepare`."""

    def __init__(self, model: Any, vllm_config: VllmConfig) -> None:
        self._model = model
        self._lora_config = vllm_config.lora_config
        self.layers = ModelLayers(model)
        self.embeddings = {
            name: module
            for name, module in model.named_modules(remove_duplicate=False)
            if isinstance(module, VocabParallelEmbedding)
        }
        self.shapes = _weight_shapes(model)

        # The name of the layer that holds each module.
        self.layer_names = {name: self.layers.layer_name(name) for name in self.shapes}
        for layer_name in {expert["layer"] for expert in map(EXPERT.match, self.shapes) if expert}:
            for suffix in STACKED_EXPERT_SUFFIXES:
                self.layer_names[layer_name + suffix] = layer_name

        self._by_inner_name = {
            WRAPPERS.sub("", alias): name
            for name in self.layer_names
            for alias in (name, self.layers.names.to_checkpoint(name))
        }

    def resolve(self, adapter_name: str) -> str | None:
        """vLLM's name for one of an adapter's modules, or None if the model has no such module."""
        return self._by_inner_name.get(WRAPPERS.sub("", adapter_name))

    def prepare(self) -> None:
        """Tell vLLM which layers to wrap."""
        # Only some of vLLM's model classes declare these.
        if self.shapes[LM_HEAD][0] <= MAX_VOCAB_SIZE:
            own_names = [name.rpartition(".")[2] for name in self.embeddings]
            kinds = dict.fromkeys(own_names, "input_embeddings") | {LM_HEAD: "output_embeddings"}
            self._model.embedding_modules = kinds
        if flag := self._lora_config.target_modules:
            layer_names = {name for target in flag for name in self._layers_named(target)}
            self._lora_config.target_modules = [*flag, *sorted(layer_names - set(flag))]

    def _layers_named(self, target: str) -> set[str]:
        """The layers that an entry of --lora-target-modules names, for PEFT or for vLLM."""
        layer_names = set()
        for name, layer_name in self.layer_names.items():
            aliases = (self.layers.names.to_checkpoint(name), name, layer_name)
            if any(f".{alias}".endswith(f".{target}") for alias in aliases):
                layer_names.add(layer_name)
        if not layer_names:
            logger.warning(
                "--lora-target-modules has %r, which is no module of %s",
                target,
                self._model.config.title,
            )
        return layer_names


def _weight_shapes(model: Any) -> dict[str, tuple[int, int]]:
    """By vLLM's name, each module's weight's size before it is fused, sharded or quantized."""
    packed_modules_mapping = get_packed_modules_mapping(model)
    shapes = {}
    for name, module in model.named_modules():
        if isinstance(module, LinearBase):
            projections = unfuse(name, packed_modules_mapping)
            for projection, size in zip(projections, projection_sizes(module, len(projections))):
                shapes[projection] = (size, module.input_size)
        elif isinstance(module, nn.Linear):
            shapes[name] = (module.out_features, module.in_features)
        elif isinstance(module, VocabParallelEmbedding):
            shapes[name] = (module.org_vocab_size, module.embedding_dim)
        elif isinstance(module, RoutedExperts):
            hidden_size = model.config.hidden_size
            intermediate_size = model.config.moe_intermediate_size
            for index in range(model.config.num_experts):
                expert = f"{module.layer_name}.{index}"
                shapes[f"{expert}.gate_proj"] = (intermediate_size, hidden_size)
                shapes[f"{expert}.up_proj"] = (intermediate_size, hidden_size)
                shapes[f"{expert}.down_proj"] = (hidden_size, intermediate_size)
    return shapes
