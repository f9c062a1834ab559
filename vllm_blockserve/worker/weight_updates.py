"""New weights for a running engine.

They arrive through the model's `load_weights` in one of two ways:

- Within vLLM's *layerwise reload*, which `reload_weights` and the weight transfer engines use. It
  builds each layer anew, so a layer that gets only some of its tensors would keep uninitialized
  memory, and an exception would leave layers on the meta device.
- By themselves, a few at a time. vLLM copies them straight into the parameters, which is wrong for
  a layer that was quantized or packed after loading. Such a layer's tensors are held back until
  all have come, and then that layer alone goes through a layerwise reload.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor, nn
from vllm.config import VllmConfig, set_current_vllm_config
from vllm.logger import init_logger
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.model_loader import get_model_loader
from vllm.model_executor.model_loader.reload import layerwise

from vllm_blockserve import compat
from vllm_blockserve.models.expected_tensors import is_quantized
from vllm_blockserve.worker.model_layers import EXPERT, ModelLayers

logger = init_logger("vllm.blockserve")

Weights = Iterable[tuple[str, Tensor]]  # Under the checkpoint's names.


class WeightUpdates:
    """Takes over a loaded model's `load_weights`. The tensor names that it keeps are vLLM's.

    A device's subclass may override `update_in_part` and `refresh_derived_weights`.
    """

    def __init__(self, model: Any, vllm_config: VllmConfig) -> None:
        self.model = model
        self.model_layers = ModelLayers(model)
        self._vllm_config = vllm_config

        # The tensors that each layer needs on this rank.
        self.needed: dict[nn.Module, set[str]] = defaultdict(set)
        self._layers: dict[str, nn.Module] = {}  # By module name.
        for name in model.tensor_check.shapes:
            layer = self._find_layer(name)
            if not _is_of_another_rank(name, layer):
                self._layers[name.rpartition(".")[0]] = layer
                self.needed[layer].add(name)
        self._all_names = set().union(*self.needed.values())
        self._has_quantized_experts_under_lora = bool(vllm_config.lora_config) and any(
            hasattr(layer.quant_method, "old_quant_method") and not self.loads_in_place(layer)
            for layer in self.needed
            if isinstance(layer, RoutedExperts)
        )

        self._still_dummy: set[str] = set()
        if vllm_config.load_config.load_format == "dummy":
            self._still_dummy = set(self._all_names)
        self._held: dict[nn.Module, dict[str, Tensor]] = {}
        self._is_ready = True

        # For the current layerwise reload.
        self._given: set[str] = set()
        self._is_in_reload_weights = False
        self._error: Exception | None = None

        self._load = model.load_weights
        model.load_weights = self.load_weights

    def load_weights(self, weights: Weights) -> set[str]:
        self._check_is_supported()
        self.mark_changing()
        if not self._is_in_reload_weights:
            return self._load_or_hold(weights)
        try:
            return self._load_or_hold(weights)
        except Exception as error:
            # vLLM must go on to put its layers back. `finish_reload` raises this.
            error.add_note("Some layers have the new weights. Reload them all.")
            self._error = error
            return set()
        finally:
            self.restore_incomplete_layers()

    def reload_weights(
        self, reload: Callable[[], None], weights: Weights | None, path: str | None
    ) -> None:
        """Run vLLM's `reload`. If the weights can be read twice, check them all before it."""
        self._check_is_supported()
        if weights is None:
            self._check_checkpoint(path)
        elif isinstance(weights, Sequence):
            self._check(weights, require_all=False)
        self.start_reload()
        self._is_in_reload_weights = True
        try:
            reload()
        finally:
            self._is_in_reload_weights = False
        self.finish_reload()

    def start_reload(self) -> None:
        self.mark_changing()
        self._held.clear()
        self._given.clear()
        self._error = None
        for layer in self.needed:  # A weight transfer may have broken off.
            _forget_given_tensors(layer)

    def restore_incomplete_layers(self) -> None:
        """Call this before vLLM ends a layerwise reload, so that they keep their old weights."""
        lacking = set()
        for layer, needed in self.needed.items():
            # Biases load in place. A tied head has no other tensor.
            weight_names = {name for name in needed if not name.endswith(".bias")}
            given = weight_names & self._given
            is_whole = bool(given) and given == weight_names
            if is_whole or not layerwise.get_layerwise_info(layer).can_load():
                continue
            _forget_given_tensors(layer)
            if given:
                lacking |= weight_names - given
                self._given -= given
        if lacking and not self._error:
            self._error = ValueError(
                f"the new weights lack {self.model_layers.list_as_stored(lacking)}. A reload "
                "needs all the tensors of a layer or none, so their layers keep the old weights; "
                "send every tensor"
            )

    def finish_reload(self) -> None:
        self.mark_changing()
        for param in self.model.parameters():
            # vLLM leaves its wrapper on the biases of skipped layers, where it drops later loads.
            if hasattr(param, "weight_loader"):
                original_loader = layerwise._get_original_loader(param)
                if original_loader != param.weight_loader:
                    param.weight_loader = original_loader
        self._still_dummy -= self._given
        error = self._error
        self._error = None
        if error:
            raise error
        kept = self._all_names - self._given
        if kept and self._given:
            listed = self.model_layers.list_as_stored(kept)
            logger.warning("The new weights lack these, which stay as they were: %s", listed)

    def accept_kernel_format(self) -> None:
        """The parameters are about to be overwritten as they are, and not through a loader."""
        self.mark_changing()
        self._held.clear()
        self._still_dummy.clear()

    def mark_changing(self) -> None:
        """The weights are about to change."""
        self._is_ready = False

    def prepare_for_pass(self) -> str | None:
        """Get the model ready for a forward pass. Return why it can't run, if it can't."""
        if self._is_ready:
            return None
        if any(map(self.is_reloading, self.needed)):
            return "a weight update has started and not finished; finish it, or reload the weights"

        lacking = set()
        for layer, tensors in list(self._held.items()):
            missing = self.needed[layer] - tensors.keys()
            # A tensor that no kernel reads may have come just after its layer was complete.
            if missing == self.needed[layer] or self.update_in_part(layer, tensors):
                self._still_dummy -= tensors.keys()
                del self._held[layer]
            else:
                lacking |= missing
        # A model with only dummy weights may run, and one that is partly loaded may not.
        if self._still_dummy != self._all_names:
            lacking |= self._still_dummy.difference(*self._held.values())
        if lacking:
            listed = self.model_layers.list_as_stored(lacking)
            return f"the new weights lack {listed}; send those too, or call reload_weights"

        self.refresh_derived_weights()
        self._is_ready = True
        return None

    def is_reloading(self, layer: nn.Module) -> bool:
        # In its "direct" mode, vLLM 0.35 gives every layer the checkpoint's layout at once.
        is_direct = getattr(self.model, "_direct_reload_begun", False)
        return is_direct or layerwise.get_layerwise_info(layer).can_load()

    def loads_in_place(self, layer: nn.Module) -> bool:
        """Whether the layer's parameters still have the checkpoint's layout."""
        method = getattr(layer, "quant_method", None)
        return not is_quantized(getattr(method, "old_quant_method", method))  # LoRA wraps an MoE's.

    def update_in_part(self, layer: nn.Module, tensors: Mapping[str, Tensor]) -> bool:
        """Try to apply some tensors of a layer that doesn't load in place. True if it worked."""
        return False

    def refresh_derived_weights(self) -> None:
        """Compute again whatever the device keeps beside the parameters."""

    def reload_layer(self, layer: nn.Module, tensors: Mapping[str, Tensor]) -> set[str]:
        to_checkpoint = self.model_layers.names.to_checkpoint
        with set_current_vllm_config(self._vllm_config):
            layerwise.initialize_layerwise_reload(layer)
            try:
                return self._load([(to_checkpoint(name), tensors[name]) for name in tensors])
            except Exception:
                _forget_given_tensors(layer)
                raise
            finally:
                layerwise.finalize_layerwise_processing(layer, self._vllm_config.model_config)

    def _load_or_hold(self, weights: Weights) -> set[str]:
        loaded_names: set[str] = set()

        def not_held() -> Iterator[tuple[str, Tensor]]:
            for stored_name, tensor in weights:
                name = self.model_layers.names.to_vllm(stored_name)
                layer = self._layers.get(name.rpartition(".")[0])
                if layer is None or self.is_reloading(layer):
                    yield stored_name, tensor
                    self._given.add(name)
                elif self.loads_in_place(layer):
                    yield stored_name, tensor
                    self._still_dummy.discard(name)
                else:
                    loaded_names.update(self._hold(layer, stored_name, tensor))

        return self._load(not_held()) | loaded_names

    def _hold(self, layer: nn.Module, stored_name: str, tensor: Tensor) -> set[str]:
        """Keep the tensor, and reload its layer if that completes it."""
        held = self._held.setdefault(layer, {})
        with self.model.tensor_check.checking(
            [(stored_name, tensor)], require_all=False
        ) as checked:
            for name, _ in checked:
                held[name] = tensor.detach().clone()  # A trainer may use its buffer again.
        if not self.needed[layer] <= held.keys():
            return set()
        loaded_names = self.reload_layer(layer, self._held.pop(layer))
        self._still_dummy -= self.needed[layer]
        return loaded_names

    def _check_is_supported(self) -> None:
        if self._has_quantized_experts_under_lora and not compat.reloads_experts_under_lora():
            raise ValueError(
                "this version of vLLM can't replace the weights of quantized experts under "
                "--enable-lora; use vLLM 0.35, or start the engine again"
            )

    def _check_checkpoint(self, path: str | None) -> None:
        loader = get_model_loader(self._vllm_config.load_config)
        if not hasattr(loader, "get_all_weights"):
            return
        model_config = copy.copy(self._vllm_config.model_config)
        if path is not None:
            model_config.model = path
            model_config.model_weights = ""
            model_config.revision = None
        self._check(loader.get_all_weights(model_config, self.model), require_all=True)

    def _check(self, weights: Weights, require_all: bool) -> None:
        with self.model.tensor_check.checking(weights, require_all) as checked:
            for _ in checked:
                pass

    def _find_layer(self, tensor_name: str) -> nn.Module:
        layer_name = self.model_layers.layer_name(tensor_name.rpartition(".")[0])
        layer = self.model.get_submodule(layer_name)
        layer = getattr(layer, "base_layer", layer)  # Within a LoRA layer.
        return getattr(layer, "routed_experts", layer)


def _forget_given_tensors(layer: nn.Module) -> None:
    """At the end of a layerwise reload, vLLM gives a layer that got no tensors its old ones."""
    info = layerwise.get_layerwise_info(layer)
    info.load_numel = 0
    info.loaded_weights.clear()


def _is_of_another_rank(tensor_name: str, layer: nn.Module) -> bool:
    expert = EXPERT.match(tensor_name)
    if expert is None or not isinstance(layer, RoutedExperts):
        return False
    return layer._map_global_expert_id_to_local_expert_id(int(expert["index"])) < 0
