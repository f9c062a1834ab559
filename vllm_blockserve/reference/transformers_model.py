"""A checkpoint as transformers loads it: a reference that this project did not write."""

from typing import Any

import torch
import transformers
from torch import Tensor
from transformers import PretrainedConfig, PreTrainedModel
from vllm.config import LoadConfig, ModelConfig

from vllm_blockserve.reference.replay import DenoisingStep

# The classes that come with an LM head, in the order in which remote code is likely to have one.
AUTO_CLASSES = ("AutoModelForMaskedLM", "AutoModelForCausalLM", "AutoModel")


class CannotCompareError(Exception):
    """transformers cannot run this checkpoint as the comparison needs.

    This says nothing against the engine. In the message, "it" is transformers.
    """


class TransformersModel:
    def __init__(
        self,
        model_config: ModelConfig,
        load_config: LoadConfig,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        if model_config.hf_overrides or model_config.hf_config_path:
            raise CannotCompareError(
                "it would read config.json without hf_overrides or hf_config_path"
            )
        hub_args = get_hub_args(model_config, load_config)
        model_class, remote_code_args = _find_model_class(model_config, hub_args)
        try:
            model = model_class.from_pretrained(
                model_config.model, dtype=dtype, **hub_args, **remote_code_args
            )
            self._model = model.to(device)
        except Exception as error:
            # Remote code is often written for another version of transformers.
            raise CannotCompareError(f"it failed to load the model: {error!r:.300}") from error
        self._device = device

    def step_logits(self, step: DenoisingStep) -> Tensor:
        logits = self._forward(step.input_ids, step.attention_mask)
        self._require_mask_honored(step, logits)
        return logits[step.logits_positions]

    @torch.inference_mode()
    def _forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        inputs = {"input_ids": input_ids[None].to(self._device)}
        if not attention_mask.all():
            inputs["attention_mask"] = attention_mask[None, None].to(self._device)
        try:
            return self._model(**inputs).logits[0].float().cpu()
        except Exception as error:
            raise CannotCompareError(f"its forward pass failed: {error!r:.300}") from error

    def _require_mask_honored(self, step: DenoisingStep, logits: Tensor) -> None:
        """Raise if the model ignores the attention mask, as some authors' code does.

        This changes the last token, and looks at which positions' logits change with it.
        """
        changed_ids = step.input_ids.clone()
        changed_ids[-1] = step.input_ids[0]
        changed_logits = self._forward(changed_ids, step.attention_mask)
        is_affected = ~torch.isclose(changed_logits, logits, rtol=0, atol=1e-4).all(-1)
        # Far positions may be outside a sliding window, so only the block's edge is looked at.
        edge = slice(max(step.block_start - 1, 0), step.block_start + 1)
        if not torch.equal(is_affected[edge], step.attention_mask[edge, -1]):
            raise CannotCompareError("its forward pass does not use the attention mask of decoding")


def get_hub_args(model_config: ModelConfig, load_config: LoadConfig) -> dict[str, Any]:
    """The arguments with which `from_pretrained` finds the same files as the engine."""
    return {
        "revision": model_config.revision,
        "token": model_config.hf_token,
        "cache_dir": load_config.download_dir,
    }


def _find_model_class(
    model_config: ModelConfig, hub_args: dict[str, Any]
) -> tuple[type[PreTrainedModel], dict[str, Any]]:
    """The class that loads the checkpoint, and the arguments that it needs for remote code."""
    fields, _ = PretrainedConfig.get_config_dict(model_config.model, **hub_args)
    architecture = next(iter(fields.get("architectures") or ()), "")
    if hasattr(transformers, architecture):
        return getattr(transformers, architecture), {}

    auto_classes = [name for name in AUTO_CLASSES if name in fields.get("auto_map", {})]
    if not auto_classes:
        raise CannotCompareError(f"it has no {architecture}, and the checkpoint brings no code")
    if not model_config.trust_remote_code:
        raise CannotCompareError(
            f"it has no {architecture}; to run the checkpoint's own code, pass trust_remote_code"
        )
    remote_code_args = {"trust_remote_code": True, "code_revision": model_config.code_revision}
    return getattr(transformers, auto_classes[0]), remote_code_args
