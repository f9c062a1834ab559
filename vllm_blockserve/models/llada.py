"""LLaDA: Llama's computation under other names."""

from typing import Any

from transformers import LlamaConfig

from vllm_blockserve.models.family import Family, not_supported

LLAMA_FIELDS = {
    "d_model": "hidden_size",
    "n_layers": "num_hidden_layers",
    "n_heads": "num_attention_heads",
    "n_kv_heads": "num_key_value_heads",
    "mlp_hidden_size": "intermediate_size",
    "max_sequence_length": "max_position_embeddings",
    "weight_tying": "tie_word_embeddings",
    "embedding_size": "vocab_size",
}
# LLaDA's own code builds a different network for any other value of these.
REQUIRED_VALUES = {
    "block_type": "llama",
    "activation_type": "silu",
    "layer_norm_type": "rms",
    "rope": True,
    "alibi": False,
    "include_bias": False,
    "include_qkv_bias": False,
    "attention_layer_norm": False,
    "input_emb_norm": False,
    "scale_logits": False,
}
LAYER_TENSORS = {
    "attn_norm": "input_layernorm",
    "q_proj": "self_attn.q_proj",
    "k_proj": "self_attn.k_proj",
    "v_proj": "self_attn.v_proj",
    "attn_out": "self_attn.o_proj",
    "ff_norm": "post_attention_layernorm",
    "ff_proj": "mlp.gate_proj",
    "up_proj": "mlp.up_proj",
    "ff_out": "mlp.down_proj",
}


class LLaDAConfig(LlamaConfig, Family):
    model_type = "llada"
    architecture = "LLaDAModelLM"
    attribute_map = LLAMA_FIELDS  # So that --hf-overrides takes the checkpoint's own names.
    logit_shift = 0
    end_of_turn = "<|eot_id|>"

    def __init__(self, **fields: Any) -> None:
        if fields.get("num_experts") or "moe" in str(fields.get("architectures")).lower():
            raise not_supported("LLaDA-MoE")
        for name, value in REQUIRED_VALUES.items():
            if fields.get(name, value) != value:
                raise not_supported(f"LLaDA with {name}={fields[name]!r}")
        for name, llama_name in LLAMA_FIELDS.items():
            if (size := fields.pop(name, None)) is not None:
                fields[llama_name] = size
        # The checkpoints name no dtype, and hold bfloat16.
        fields["dtype"] = fields.pop("torch_dtype", None) or fields.get("dtype") or "bfloat16"
        super().__init__(**fields)

    def tensor_names(self) -> dict[str, str]:
        names = {"wte": "model.embed_tokens", "ln_f": "model.norm"}
        if not self.tie_word_embeddings:
            names["ff_out"] = "lm_head"
        for layer in range(self.num_hidden_layers):
            names |= {f"blocks.{layer}.{old}": f"model.layers.{layer}.{new}" for old, new in LAYER_TENSORS.items()}
        return {f"model.transformer.{old}.weight": f"{new}.weight" for old, new in names.items()}
