"""Add the CPU's optimizations to a family's model class, as the worker loads it."""

import functools
from collections.abc import Callable

from torch import nn
from vllm.config import ModelConfig, VllmConfig

from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch
from vllm_blockserve.worker.cpu import matmul
from vllm_blockserve.worker.cpu.last_layer import SkippingLlama, can_skip_last_layer


@functools.cache
def install_optimizations() -> None:
    """Make this process build diffusion models with float32 matmuls and a skipping last layer.

    Both must be in place before the weights are loaded, and vLLM builds and loads a model in one
    call.
    """

    @patch("vllm.model_executor.model_loader.utils:get_model_architecture")
    def get_model_architecture(
        original: Callable, model_config: ModelConfig
    ) -> tuple[type[nn.Module], str]:
        model_class, architecture = original(model_config)
        if is_blockserve_model(model_config):
            model_class = _cpu_model_class(model_class, can_skip_last_layer(model_config.hf_config))
        return model_class, architecture


@functools.cache
def _cpu_model_class(model_class: type[nn.Module], skip_last_layer: bool) -> type[nn.Module]:
    bases = (model_class, SkippingLlama) if skip_last_layer else (model_class,)

    class CpuModel(*bases):  # type: ignore[misc]
        def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
            super().__init__(vllm_config=vllm_config, prefix=prefix)
            matmul.use_float32_matmuls(self, vllm_config.model_config.dtype)

    # vLLM names the model by its class in logs and errors.
    CpuModel.__name__ = model_class.__name__
    return CpuModel
