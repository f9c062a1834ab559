"""The model class of each family: its vLLM model, taught to load the family's checkpoints.

vLLM's registry imports a model lazily, as "module:Class". This module builds each class when it is
first asked for under the name of its architecture, so that a family needs no model file.
"""

import functools
import pkgutil
from collections.abc import Iterable

from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.model_executor.models.utils import WeightsMapper

from vllm_blockserve.models.family import ModelFamily
from vllm_blockserve.models.quantization_names import matching_checkpoint_names
from vllm_blockserve.models.registry import FAMILIES
from vllm_blockserve.models.renaming import NameMap
from vllm_blockserve.models.tensor_check import TensorCheck


@functools.cache
def __getattr__(architecture: str) -> type[nn.Module]:
    for family in FAMILIES:
        if architecture in family.registered_architectures():
            return _build_model_class(family, architecture)
    raise AttributeError(architecture)


def _build_model_class(family: type[ModelFamily], architecture: str) -> type[nn.Module]:
    vllm_model = pkgutil.resolve_name(family.vllm_model)
    vllm_mapper = getattr(vllm_model, "hf_to_vllm_mapper", None) or WeightsMapper()
    names = NameMap(family.module_renames)

    class DiffusionModel(vllm_model):  # type: ignore[misc, valid-type]
        def __init__(self, *, vllm_config: VllmConfig, prefix: str = "") -> None:
            with matching_checkpoint_names(vllm_config, names):
                super().__init__(vllm_config=vllm_config, prefix=prefix)
            # vLLM reads a LoRA's module names through this. It is not set on the class, where vLLM
            # would use it to rename some of a quantization config's names and miss the others.
            self.hf_to_vllm_mapper = WeightsMapper(orig_to_new_regex=names.regexes()) | vllm_mapper
            self.tensor_check = TensorCheck(self, vllm_config)
            # The first load must bring every tensor. The worker then clears this, because an RL
            # trainer may send new weights a few at a time.
            self.is_first_load = True

        def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> set[str]:
            with self.tensor_check.checking(
                weights, require_all=self.is_first_load
            ) as renamed_weights:
                return super().load_weights(renamed_weights)

    DiffusionModel.__name__ = architecture
    DiffusionModel.__qualname__ = architecture
    return DiffusionModel
