"""Dream: Qwen2 with bidirectional attention. A position's logits predict the next position."""

from transformers import Qwen2Config, Qwen2Tokenizer

from vllm_blockserve.models.family import ModelFamily


class DreamTokenizer(Qwen2Tokenizer):
    """Qwen2's tokenizer under the name in Dream's files, so that it needs no remote code."""


class DreamConfig(ModelFamily, Qwen2Config):
    title = "Dream"
    architecture_names = ("DreamModel",)
    model_type = "Dream"
    vllm_model = "vllm.model_executor.models.llama:LlamaForCausalLM"
    qkv_bias = True  # vLLM's Llama reads this, and is then the same model as Qwen2.
    logit_shift = 1
    scores_with_end_of_text = True
    end_of_turn = "<|im_end|>"
    plain_prompt_start = "<|beginoftext|>"
    custom_tokenizer = DreamTokenizer
