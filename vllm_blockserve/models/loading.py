"""Each family's network: its stock vLLM model, under the family's names. vLLM asks this module by architecture."""

import functools
import pkgutil
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from vllm.model_executor.models.utils import WeightsMapper

from vllm_blockserve.models.family import ModelFamily, rename_pattern
from vllm_blockserve.models.registry import FAMILIES
from vllm_blockserve.models.tensor_check import TensorCheck
from vllm_blockserve.worker.cpu import matmul


def _network_of(family: type[ModelFamily]) -> type:
    stock: Any = pkgutil.resolve_name(family.network)
    renames = WeightsMapper(
        orig_to_new_regex=dict(rename_pattern(*pair) for pair in family.renames.items())
    )

    class Network(stock):
        # vLLM reads adapters' and quantization configs' names through this.
        hf_to_vllm_mapper = renames | (getattr(stock, "hf_to_vllm_mapper", None) or WeightsMapper())

        def __init__(self, *, vllm_config: Any, prefix: str = "") -> None:
            super().__init__(vllm_config=vllm_config, prefix=prefix)
            self.tensor_check = TensorCheck(self, quantized=vllm_config.quant_config is not None)
            self.loading = (
                True  # Until the worker has its model. After that, a call may update any part.
            )
            if vllm_config.device_config.device_type == "cpu":
                matmul.adopt(self, vllm_config)

        def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
            with self.tensor_check.watching(weights, whole=self.loading) as renamed:
                loaded = super().load_weights(renamed)
            if not self.loading:
                matmul.renew_copies(self, loaded)
            return loaded

    Network.__name__ = Network.__qualname__ = family.registered_architectures()[0]
    return Network


@functools.cache
def __getattr__(architecture: str) -> type:
    for family in FAMILIES:
        if architecture == family.registered_architectures()[0]:
            return _network_of(family)
    raise AttributeError(architecture)
