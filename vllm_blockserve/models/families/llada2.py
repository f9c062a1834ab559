"""LLaDA2.0 and 2.1: the MoE model Bailing V2, with block-causal attention."""

from typing import Any

from transformers import PretrainedConfig

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.schemes import BlockCausal
from vllm_blockserve.models.family import ModelFamily, unsupported_error


class LLaDA2Config(ModelFamily, PretrainedConfig):
    title = "LLaDA2"
    architecture_names = ("LLaDA2MoeModelLM",)
    model_type = "llada2_moe"
    vllm_model = "vllm.model_executor.models.bailing_moe:BailingMoeV2ForCausalLM"
    required_config_values = {"use_sliding_window": False}
    scheme = BlockCausal()
    strict_threshold = True  # Its sampler needs confidence > threshold, not >=.
    supports_editing = True
    mask_token_candidates = ("<|mask|>",)
    end_of_turn = "<|role_end|>"

    @classmethod
    def translate_fields(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "expert_capacity" in fields:
            raise unsupported_error("LLaDA2.2, which routes whole blocks to its experts,")
        fields.setdefault("use_qk_norm", True)  # The default of the authors' config class.
        fields["sliding_window"] = None  # The configs name a window that the model does not use.
        return fields

    def default_options(self) -> RequestOptions:
        return RequestOptions(threshold=0.95)
