"""Build the reference model of a checkpoint."""

import re

import torch
from vllm.config import LoadConfig, ModelConfig

from vllm_blockserve.reference.base import ReferenceModel
from vllm_blockserve.reference.config import ReferenceConfig
from vllm_blockserve.reference.llama import ReferenceLlama
from vllm_blockserve.reference.modernbert import ReferenceModernBert
from vllm_blockserve.reference.weights import read_weights
from vllm_blockserve.worker.cpu.matmul import float32_copies_fit

# Patterns in other checkpoints' tensor names, and what Llama has in their place, applied in order.
LLAMA_TENSOR_NAMES = {
    # LLaDA
    r"^model\.transformer\.wte": "model.embed_tokens",
    r"^model\.transformer\.ln_f": "model.norm",
    r"^model\.transformer\.ff_out": "lm_head",
    r"^model\.transformer\.blocks": "model.layers",
    r"(?<=\d)\.([qkv]_proj)(?=\.)": r".self_attn.\1",
    r"\.attn_out": ".self_attn.o_proj",
    r"\.attn_norm": ".input_layernorm",
    r"\.ff_norm": ".post_attention_layernorm",
    r"\.ff_proj": ".mlp.gate_proj",
    r"(layers\.\d+)\.up_proj": r"\1.mlp.up_proj",
    r"\.ff_out": ".mlp.down_proj",
    # LLaDA2
    r"word_embeddings": "embed_tokens",
    r"\.attention\.dense": ".self_attn.o_proj",
    r"\.attention\.query_layernorm": ".self_attn.q_norm",
    r"\.attention\.key_layernorm": ".self_attn.k_norm",
    r"\.attention\.query_key_value": ".self_attn.qkv_proj",
    # Nemotron
    r"^encoder\.": "model.",
    r"^diffusion_head": "lm_head",
}


def load_reference_model(
    model_config: ModelConfig,
    dtype: torch.dtype,
    device: torch.device,
    load_config: LoadConfig | None = None,
) -> ReferenceModel:
    """Load the checkpoint. `dtype` is that of the activations."""
    config = ReferenceConfig(model_config)
    weights = read_weights(model_config, load_config)
    if device.type != "cpu":
        weights = {name: weight.to(device, model_config.dtype) for name, weight in weights.items()}
    elif float32_copies_fit(sum(weight.numel() for weight in weights.values())):
        # Weights that don't fit stay mapped from their files, and are converted at each use.
        weights = {name: weight.to(dtype, copy=True) for name, weight in weights.items()}

    if config.is_modernbert:
        return ReferenceModernBert(config, weights, dtype, device)
    for pattern, replacement in LLAMA_TENSOR_NAMES.items():
        weights = {re.sub(pattern, replacement, name): weight for name, weight in weights.items()}
    return ReferenceLlama(config, weights, dtype, device)
