"""Fast-dLLM v2: Qwen2's computation, block-causal, with shifted logits and sub-blocks."""

from transformers import Qwen2Config

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.schemes import SubBlocks
from vllm_blockserve.models.family import ModelFamily


class FastDLLMConfig(ModelFamily, Qwen2Config):
    model_type = "Fast_dLLM_Qwen"
    title = "Fast-dLLM v2"
    architecture_names = ("Fast_dLLM_QwenForCausalLM",)
    network = "vllm.model_executor.models.llama:LlamaForCausalLM"
    qkv_bias = True  # With this, vLLM's Llama layer is Qwen2's.
    required = {"use_sliding_window": False}
    scheme = SubBlocks()
    logit_shift = 1
    strict_threshold = True
    inherits_sampling_defaults = True
    mask_tokens = ("|<MASK>|",)
    end_of_turn = "<|im_end|>"

    def default_options(self) -> RequestOptions:
        return RequestOptions(block_length=getattr(self, "bd_size", None) or 32)
