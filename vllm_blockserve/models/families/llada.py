"""LLaDA: Llama's computation under other names."""

from typing import Any

from transformers import LlamaConfig

from vllm_blockserve.models.family import ModelFamily

LLAMA_FIELDS = {
    "d_model": "hidden_size",
    "n_layers": "num_hidden_layers",
    "n_heads": "num_attention_heads",
    "n_kv_heads": "num_key_value_heads",
    "mlp_hidden_size": "intermediate_size",
    "max_sequence_length": "max_position_embeddings",
    "weight_tying": "tie_word_embeddings",
}
LAYER_MODULES = {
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
UNUSED = (
    "alibi",
    "include_bias",
    "include_qkv_bias",
    "attention_layer_norm",
    "input_emb_norm",
    "scale_logits",
)


class LLaDAConfig(ModelFamily, LlamaConfig):
    model_type = "llada"
    title = "LLaDA"
    architecture_names = ("LLaDAModelLM",)
    network = "vllm_blockserve.worker.cpu.last_layer:SkippingLlama"
    renames = {
        "model.transformer.wte": "model.embed_tokens",
        "model.transformer.ln_f": "model.norm",
        "model.transformer.ff_out": "lm_head",
        **{
            f"model.transformer.blocks.*.{old}": f"model.layers.*.{new}"
            for old, new in LAYER_MODULES.items()
        },
    }
    required = {
        "block_type": "llama",
        "activation_type": "silu",
        "layer_norm_type": "rms",
        "rope": True,
    }
    required |= dict.fromkeys(UNUSED, False)
    attribute_map = LLAMA_FIELDS  # For --hf-overrides as a function, which sets attributes.
    end_of_turn = "<|eot_id|>"

    @classmethod
    def translate(cls, fields: dict[str, Any]) -> dict[str, Any]:
        for name, llama_name in LLAMA_FIELDS.items():
            if (value := fields.pop(name, None)) is not None:
                fields.setdefault(llama_name, value)
        # Resizing the embeddings updates vocab_size alone.
        fields["vocab_size"] = max(
            fields.get("vocab_size") or 0, fields.pop("embedding_size", None) or 0
        )
        # The checkpoints name no dtype, and hold bfloat16.
        return fields | {
            "dtype": fields.pop("torch_dtype", None) or fields.get("dtype") or "bfloat16"
        }
