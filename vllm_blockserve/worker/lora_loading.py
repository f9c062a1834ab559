"""Make vLLM load LoRA adapters by the checkpoint's module names, and through `LoRACheck`."""

import zlib
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.lora.lora_model import LoRAModel
from vllm.lora.lora_weights import LoRALayerWeights
from vllm.lora.peft_helper import PEFTHelper
from vllm.v1.worker.lora_model_runner_mixin import LoRAModelRunnerMixin

from vllm_blockserve.worker.lora_check import LoRACheck
from vllm_blockserve.worker.lora_targets import LoRATargets


def install_lora_loading(model_runner: LoRAModelRunnerMixin) -> None:
    """Call this before the runner loads its model, since it wraps the layers in the same call."""
    wrap_layers = model_runner.load_lora_model

    def load_lora_model(model: Any, vllm_config: VllmConfig, device: torch.device) -> Any:
        targets = LoRATargets(model, vllm_config)
        targets.prepare()
        model = wrap_layers(model, vllm_config, device)

        class LoRAOfThisModel(CheckedLoRAModel):
            check = LoRACheck(targets, model.lora_manager.modules, vllm_config)

        model_runner.lora_manager._lora_model_cls = LoRAOfThisModel
        return model

    model_runner.load_lora_model = load_lora_model  # type: ignore[method-assign]


class CheckedLoRAModel(LoRAModel):
    check: ClassVar[LoRACheck]
    checksum: int

    @classmethod
    def from_local_checkpoint(  # type: ignore[override]
        cls, lora_dir: str, expected_lora_modules: set[str], peft_helper: PEFTHelper, **kwargs: Any
    ) -> LoRAModel:
        # vLLM only reads the files here, and passes every tensor on to `from_lora_tensors`.
        return super().from_local_checkpoint(
            lora_dir,
            expected_lora_modules,
            peft_helper,
            lora_model_id=kwargs["lora_model_id"],
            device=kwargs["device"],
            dtype=kwargs["dtype"],
            skip_prefixes=[""],  # Every name has this prefix, so vLLM checks none.
        )

    @classmethod
    def from_lora_tensors(  # type: ignore[override]
        cls, lora_model_id: int, tensors: dict[str, Tensor], peft_helper: PEFTHelper, **kwargs: Any
    ) -> LoRAModel:
        adapter = super().from_lora_tensors(
            lora_model_id,
            cls.check.select_matrices(tensors),
            peft_helper,
            device=kwargs["device"],
            dtype=kwargs["dtype"],
        )
        assert isinstance(adapter, CheckedLoRAModel)
        adapter.loras = cls.check.rename(adapter.loras)
        adapter.checksum = _checksum(adapter.loras)
        return adapter


def _checksum(loras: Mapping[str, LoRALayerWeights]) -> int:
    checksum = 0
    for name, lora in sorted(loras.items()):
        checksum = zlib.crc32(f"{name} {lora.scaling}".encode(), checksum)
        for matrix in (lora.lora_a, lora.lora_b):
            checksum = zlib.crc32(matrix.flatten().view(torch.uint8).numpy().data, checksum)
    return checksum
