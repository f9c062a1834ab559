"""Fast-dLLM v2: Qwen2 with block-causal attention and shifted logits, decoded in sub-blocks."""

from transformers import Qwen2Config

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.schemes import SubBlocks
from vllm_blockserve.models.family import ModelFamily


class FastDLLMConfig(ModelFamily, Qwen2Config):
    title = "Fast-dLLM v2"
    architecture_names = ("Fast_dLLM_QwenForCausalLM",)
    model_type = "Fast_dLLM_Qwen"
    vllm_model = "vllm.model_executor.models.llama:LlamaForCausalLM"
    qkv_bias = True  # vLLM's Llama reads this, and is then the same model as Qwen2.
    required_config_values = {"use_sliding_window": False}
    scheme = SubBlocks()
    logit_shift = 1
    strict_threshold = True  # Its sampler needs confidence > threshold, not >=.
    ignores_generation_config = True
    mask_token_candidates = ("|<MASK>|",)
    end_of_turn = "<|im_end|>"

    def default_options(self) -> RequestOptions:
        return RequestOptions(block_length=getattr(self, "bd_size", None) or 32)
