"""LLaDA: Llama with bidirectional attention, under other names for its fields and modules."""

from typing import Any

from transformers import LlamaConfig

from vllm_blockserve.models.family import ModelFamily

LLAMA_FIELD_NAMES = {
    "d_model": "hidden_size",
    "n_layers": "num_hidden_layers",
    "n_heads": "num_attention_heads",
    "n_kv_heads": "num_key_value_heads",
    "mlp_hidden_size": "intermediate_size",
    "max_sequence_length": "max_position_embeddings",
    "weight_tying": "tie_word_embeddings",
}


class LLaDAConfig(ModelFamily, LlamaConfig):
    title = "LLaDA"
    architecture_names = ("LLaDAModelLM",)
    model_type = "llada"
    vllm_model = "vllm.model_executor.models.llama:LlamaForCausalLM"
    module_renames = {
        "model.transformer.wte": "model.embed_tokens",
        "model.transformer.ln_f": "model.norm",
        "model.transformer.ff_out": "lm_head",
        "model.transformer.blocks.*.attn_norm": "model.layers.*.input_layernorm",
        "model.transformer.blocks.*.q_proj": "model.layers.*.self_attn.q_proj",
        "model.transformer.blocks.*.k_proj": "model.layers.*.self_attn.k_proj",
        "model.transformer.blocks.*.v_proj": "model.layers.*.self_attn.v_proj",
        "model.transformer.blocks.*.attn_out": "model.layers.*.self_attn.o_proj",
        "model.transformer.blocks.*.ff_norm": "model.layers.*.post_attention_layernorm",
        "model.transformer.blocks.*.ff_proj": "model.layers.*.mlp.gate_proj",
        "model.transformer.blocks.*.up_proj": "model.layers.*.mlp.up_proj",
        "model.transformer.blocks.*.ff_out": "model.layers.*.mlp.down_proj",
    }
    required_config_values = {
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
    # transformers' aliases, for an `hf_overrides` function that sets attributes by LLaDA's names.
    attribute_map = LLAMA_FIELD_NAMES
    end_of_turn = "<|eot_id|>"

    @classmethod
    def translate_fields(cls, fields: dict[str, Any]) -> dict[str, Any]:
        for llada_name, llama_name in LLAMA_FIELD_NAMES.items():
            value = fields.pop(llada_name, None)
            if value is not None:
                fields.setdefault(llama_name, value)
        # The embeddings are padded to embedding_size, but resizing them updates vocab_size alone.
        embedding_size = fields.pop("embedding_size", None) or 0
        fields["vocab_size"] = max(fields.get("vocab_size") or 0, embedding_size)
        # The published checkpoints name no dtype, and hold bfloat16.
        fields["dtype"] = fields.pop("torch_dtype", None) or fields.get("dtype") or "bfloat16"
        return fields
