"""New weights on a CPU, where most layers multiply by a packed copy of their weights."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead
from vllm.utils.torch_utils import set_default_torch_dtype

from vllm_blockserve import compat
from vllm_blockserve.models.expected_tensors import is_quantized
from vllm_blockserve.worker.cpu import matmul
from vllm_blockserve.worker.weight_updates import WeightUpdates


class CpuWeightUpdates(WeightUpdates):
    def __init__(self, model: nn.Module, vllm_config: VllmConfig) -> None:
        super().__init__(model, vllm_config)
        self._has_dropped_copies = False
        for layer in self.needed:
            if _is_unquantized_moe(layer):
                self._pack_at_each_reload(layer)
        methods = {getattr(layer, "quant_method", None) for layer in self.needed}
        for method in filter(is_quantized, methods):
            _process_as_at_first_load(method, vllm_config.model_config.dtype)

    def mark_changing(self) -> None:
        super().mark_changing()
        if not self._has_dropped_copies:
            matmul.drop_float32_copies(self.model)
            self._has_dropped_copies = True

    def refresh_derived_weights(self) -> None:
        matmul.restore_float32_copies(self.model)
        self._has_dropped_copies = False
        for layer in self.model.modules():
            # vLLM packs a copy of the head, whose weight may also be that of the embeddings.
            is_plain_head = isinstance(layer, ParallelLMHead) and self.loads_in_place(layer)
            if is_plain_head and not matmul.uses_float32_matmul(layer):
                compat.prepare_cpu_head(layer)

    def loads_in_place(self, layer: nn.Module) -> bool:
        if isinstance(layer, RoutedExperts):
            return False
        if isinstance(layer, LinearBase):  # vLLM's own matmul packs the weight and frees it.
            return matmul.uses_float32_matmul(layer)
        return super().loads_in_place(layer)

    def update_in_part(self, layer: Any, tensors: Mapping[str, Tensor]) -> bool:
        """Packing only moves elements, so packing a mask shows where the new ones go."""
        if not _is_unquantized_moe(layer):
            return False
        params = [layer.w13_weight, layer.w2_weight]
        old_values = [param.clone() for param in params]
        shapes = self.model.tensor_check.shapes
        zeros = {name: torch.zeros(()).expand(shapes[name]) for name in self.needed[layer]}
        ones = {name: torch.ones(()).expand(shapes[name]) for name in tensors}

        self.reload_layer(layer, zeros | ones)
        masks = [param != 0 for param in params]
        self.reload_layer(layer, zeros | dict(tensors))
        for param, is_new, old in zip(params, masks, old_values):
            param.data.copy_(torch.where(is_new, param, old))
        return True

    def _pack_at_each_reload(self, layer: RoutedExperts) -> None:
        """vLLM packs the experts for its CPU kernel only at the first load."""
        method: Any = layer.quant_method
        process = method.process_weights_after_loading

        def process_and_pack(layer: RoutedExperts) -> None:
            process(layer)
            if self.is_reloading(layer):  # Or else a trainer has called this on packed weights.
                method.moe_kernel.fused_experts.process_weights_after_loading(layer)

        method.process_weights_after_loading = process_and_pack


def _process_as_at_first_load(method: Any, dtype: torch.dtype) -> None:
    """A oneDNN kernel writes its output in the default dtype, and keeps a pointer to its scales.

    In a reload, vLLM does not set that dtype, and frees the scales once it has copied them.
    """
    process = method.process_weights_after_loading

    def process_and_keep_scales(layer: Any) -> None:
        with set_default_torch_dtype(dtype):
            process(layer)
        layer.kernel_scales = [param for name, param in layer.named_parameters() if "scale" in name]

    method.process_weights_after_loading = process_and_keep_scales


def _is_unquantized_moe(layer: nn.Module) -> bool:
    return isinstance(layer, RoutedExperts) and not is_quantized(layer.quant_method)
