"""LLaDA2.0 and 2.1: Bailing's mixture of experts, with block-causal attention."""

from typing import Any

from transformers import PretrainedConfig

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.schemes import BlockCausal
from vllm_blockserve.models.family import ModelFamily, unsupported_error


class LLaDA2Config(ModelFamily, PretrainedConfig):
    model_type = "llada2_moe"
    title = "LLaDA2"
    architecture_names = ("LLaDA2MoeModelLM",)
    network = "vllm.model_executor.models.bailing_moe:BailingMoeV2ForCausalLM"
    required = {"use_sliding_window": False}
    scheme = BlockCausal()
    strict_threshold = True
    supports_editing = True
    mask_tokens = ("<|mask|>",)
    end_of_turn = "<|role_end|>"

    @classmethod
    def translate(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "expert_capacity" in fields:
            raise unsupported_error("LLaDA2.2, which routes whole blocks to its experts,")
        # The configs leave the norms to their class's default, and name a window that they don't use.
        return {"use_qk_norm": True} | fields | {"sliding_window": None}

    def default_options(self) -> RequestOptions:
        return RequestOptions(threshold=0.95)
