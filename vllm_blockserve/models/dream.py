"""Dream: Qwen2's computation, with each position's logits one place to the left."""

from transformers import Qwen2Config, Qwen2Tokenizer

from vllm_blockserve.models.family import Family

LAYER_TENSORS = (
    "input_layernorm.weight",
    "post_attention_layernorm.weight",
    *(f"self_attn.{part}_proj.weight" for part in "qkvo"),
    *(f"self_attn.{part}_proj.bias" for part in "qkv"),
    *(f"mlp.{part}_proj.weight" for part in ("gate", "up", "down")),
)


class DreamConfig(Qwen2Config, Family):
    model_type = "Dream"
    architecture = "DreamModel"
    logit_shift = 1
    end_of_turn = "<|im_end|>"
    # With this, vLLM's Llama layer is Qwen2's.
    qkv_bias = True

    def tensor_names(self) -> dict[str, str]:
        names = ["model.embed_tokens.weight", "model.norm.weight"]
        names += [] if self.tie_word_embeddings else ["lm_head.weight"]
        names += [f"model.layers.{layer}.{name}" for layer in range(self.num_hidden_layers) for name in LAYER_TENSORS]
        return {name: name for name in names}


class DreamTokenizer(Qwen2Tokenizer):
    """The class that Dream's files name. Having it here spares users the checkpoint's remote code."""
