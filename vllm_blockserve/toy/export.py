"""Save a trained `ToyModel` as a checkpoint in LLaDA's or in Dream's format."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from tokenizers import Tokenizer
from torch import Tensor

from vllm_blockserve.toy.model import (
    HIDDEN_SIZE,
    INTERMEDIATE_SIZE,
    NUM_HEADS,
    NUM_KV_HEADS,
    NUM_LAYERS,
    RMS_NORM_EPS,
    ROPE_THETA,
    ToyModel,
    split_qkv,
)
from vllm_blockserve.toy.tokenizer import (
    BOS_ID,
    EOS_ID,
    MASK_ID,
    SPECIAL_TOKENS,
    VOCAB_SIZE,
    serialize_tokenizer,
)

MAX_MODEL_LEN = 4096

COMMON_CONFIG: dict[str, Any] = {
    "vocab_size": VOCAB_SIZE,
    "rope_theta": ROPE_THETA,
    "rms_norm_eps": RMS_NORM_EPS,
    "attention_dropout": 0.0,
    "bos_token_id": BOS_ID,
    "eos_token_id": EOS_ID,
    "pad_token_id": EOS_ID,
    "mask_token_id": MASK_ID,
    "torch_dtype": "bfloat16",
}
LLADA_CONFIG = COMMON_CONFIG | {
    "architectures": ["LLaDAModelLM"],
    "model_type": "llada",
    "d_model": HIDDEN_SIZE,
    "n_layers": NUM_LAYERS,
    "n_heads": NUM_HEADS,
    "n_kv_heads": NUM_HEADS,
    "mlp_hidden_size": INTERMEDIATE_SIZE,
    "embedding_size": VOCAB_SIZE,
    "max_sequence_length": MAX_MODEL_LEN,
    "block_type": "llama",
    "activation_type": "silu",
    "layer_norm_type": "rms",
    "rope": True,
    "rope_full_precision": True,
    "alibi": False,
    "include_bias": False,
    "include_qkv_bias": False,
    "weight_tying": False,
    "scale_logits": False,
    "input_emb_norm": False,
    "attention_layer_norm": False,
    "init_device": "meta",
    "embedding_dropout": 0.0,
    "residual_dropout": 0.0,
}
DREAM_CONFIG = COMMON_CONFIG | {
    "architectures": ["DreamModel"],
    "model_type": "Dream",
    "hidden_size": HIDDEN_SIZE,
    "num_hidden_layers": NUM_LAYERS,
    "num_attention_heads": NUM_HEADS,
    "num_key_value_heads": NUM_KV_HEADS,
    "intermediate_size": INTERMEDIATE_SIZE,
    "max_position_embeddings": MAX_MODEL_LEN,
    "hidden_act": "silu",
    "tie_word_embeddings": False,
    "rope_scaling": None,
    "sliding_window": None,
    "use_sliding_window": False,
}


def save_llada(folder: Path, model: ToyModel, tokenizer: Tokenizer) -> None:
    weights = {
        "wte": model.embed_tokens.weight,
        "ln_f": model.norm.weight,
        "ff_out": model.lm_heads["llada"].weight,
    }
    for index, layer in enumerate(model.layers):
        q, k, v = split_qkv(layer.qkv_proj.weight)
        # LLaDA has no grouped-query attention, so each query head gets a copy of its KV head.
        k = k.repeat_interleave(NUM_HEADS // NUM_KV_HEADS, dim=0)
        v = v.repeat_interleave(NUM_HEADS // NUM_KV_HEADS, dim=0)
        gate, up = layer.gate_up_proj.weight.chunk(2)
        layer_weights = {
            "attn_norm": layer.attn_norm.weight,
            "q_proj": q.flatten(0, 1),
            "k_proj": k.flatten(0, 1),
            "v_proj": v.flatten(0, 1),
            "attn_out": layer.o_proj.weight,
            "ff_norm": layer.mlp_norm.weight,
            "ff_proj": gate,
            "up_proj": up,
            "ff_out": layer.down_proj.weight,
        }
        weights |= {f"blocks.{index}.{name}": weight for name, weight in layer_weights.items()}
    weights = {f"model.transformer.{name}.weight": weight for name, weight in weights.items()}
    _save_model(folder, LLADA_CONFIG, weights)
    _save_tokenizer(folder, tokenizer, "llada")


def save_dream(folder: Path, model: ToyModel, tokenizer: Tokenizer) -> None:
    weights = {
        "model.embed_tokens.weight": model.embed_tokens.weight,
        "model.norm.weight": model.norm.weight,
        "lm_head.weight": model.lm_heads["dream"].weight,
    }
    for index, layer in enumerate(model.layers):
        q, k, v = split_qkv(layer.qkv_proj.weight)
        q_bias, k_bias, v_bias = split_qkv(layer.qkv_bias)
        gate, up = layer.gate_up_proj.weight.chunk(2)
        layer_weights = {
            "input_layernorm.weight": layer.attn_norm.weight,
            "self_attn.q_proj.weight": q.flatten(0, 1),
            "self_attn.k_proj.weight": k.flatten(0, 1),
            "self_attn.v_proj.weight": v.flatten(0, 1),
            "self_attn.q_proj.bias": q_bias.flatten(),
            "self_attn.k_proj.bias": k_bias.flatten(),
            "self_attn.v_proj.bias": v_bias.flatten(),
            "self_attn.o_proj.weight": layer.o_proj.weight,
            "post_attention_layernorm.weight": layer.mlp_norm.weight,
            "mlp.gate_proj.weight": gate,
            "mlp.up_proj.weight": up,
            "mlp.down_proj.weight": layer.down_proj.weight,
        }
        for name, weight in layer_weights.items():
            weights[f"model.layers.{index}.{name}"] = weight
    _save_model(folder, DREAM_CONFIG, weights)
    _save_tokenizer(folder, tokenizer, "dream")


def _save_model(folder: Path, config: dict[str, Any], weights: dict[str, Tensor]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config, indent=1, sort_keys=True))
    generation_config = {"bos_token_id": BOS_ID, "eos_token_id": EOS_ID}
    (folder / "generation_config.json").write_text(json.dumps(generation_config))
    # Many of the weights are views of a fused one, and safetensors rejects shared memory.
    tensors = {
        name: weight.detach().to(torch.bfloat16, copy=True).contiguous()
        for name, weight in weights.items()
    }
    save_file(tensors, folder / "model.safetensors", metadata={"format": "pt"})


def _save_tokenizer(folder: Path, tokenizer: Tokenizer, family: str) -> None:
    special_tokens = SPECIAL_TOKENS[family]
    tokenizer_config = {
        "tokenizer_class": "PreTrainedTokenizerFast",
        "bos_token": special_tokens.bos,
        "eos_token": special_tokens.eos,
        "pad_token": special_tokens.eos,
        "clean_up_tokenization_spaces": False,
        "chat_template": special_tokens.chat_template(),
    }
    (folder / "tokenizer.json").write_text(serialize_tokenizer(tokenizer, family))
    (folder / "tokenizer_config.json").write_text(json.dumps(tokenizer_config, indent=1))
