"""SDAR: Qwen3 with block-causal attention."""

from transformers import Qwen3Config

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.schemes import BlockCausal
from vllm_blockserve.models.family import ModelFamily


class SDARConfig(ModelFamily, Qwen3Config):
    title = "SDAR"
    architecture_names = ("SDARForCausalLM",)
    model_type = "sdar"
    vllm_model = "vllm.model_executor.models.qwen3:Qwen3ForCausalLM"
    required_config_values = {"use_sliding_window": False}
    scheme = BlockCausal()
    strict_threshold = True  # Its sampler needs confidence > threshold, not >=.
    ignores_generation_config = True
    mask_token_candidates = ("<|MASK|>",)
    end_of_turn = "<|im_end|>"

    def default_options(self) -> RequestOptions:
        return RequestOptions(block_length=getattr(self, "block_size", None) or 4)
