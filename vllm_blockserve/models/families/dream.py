"""Dream: Qwen2's computation, with each position's logits one place to the left."""

from transformers import Qwen2Config, Qwen2Tokenizer

from vllm_blockserve.models.family import ModelFamily


class DreamConfig(ModelFamily, Qwen2Config):
    model_type = "Dream"
    title = "Dream"
    architecture_names = ("DreamModel",)
    network = "vllm_blockserve.worker.cpu.last_layer:SkippingLlama"
    qkv_bias = True  # With this, vLLM's Llama layer is Qwen2's.
    logit_shift = 1
    scores_with_end_of_text = True
    end_of_turn = "<|im_end|>"
    plain_prompt_start = "<|beginoftext|>"


class DreamTokenizer(Qwen2Tokenizer):
    """The class that Dream's files name. Having it here spares users the checkpoint's remote code."""
