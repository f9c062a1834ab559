"""Pretrained models from the Hugging Face hub, and a Llama saved in our families' formats."""

import json
import re
import shutil
from pathlib import Path

import pytest
from huggingface_hub import snapshot_download
from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError
from safetensors.torch import load_file, save_file

MODERNBERT = "answerdotai/ModernBERT-base"
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
SMOLLM2_UNUSED_TOKEN = "<empty_output>"

TOKENIZER_FILES = [
    "tokenizer.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "generation_config.json",
]
SHARED_FIELDS = [
    "vocab_size",
    "rms_norm_eps",
    "rope_theta",
    "bos_token_id",
    "eos_token_id",
    "torch_dtype",
]
LLADA_FIELDS = {
    "hidden_size": "d_model",
    "intermediate_size": "mlp_hidden_size",
    "num_hidden_layers": "n_layers",
    "num_attention_heads": "n_heads",
    "num_key_value_heads": "n_kv_heads",
    "max_position_embeddings": "max_sequence_length",
    "tie_word_embeddings": "weight_tying",
}
LLADA_MODULES = {
    "^model.embed_tokens": "model.transformer.wte",
    "^model.norm": "model.transformer.ln_f",
    "^model.layers": "model.transformer.blocks",
    "input_layernorm": "attn_norm",
    "post_attention_layernorm": "ff_norm",
    "self_attn.o_proj": "attn_out",
    "mlp.gate_proj": "ff_proj",
    "mlp.down_proj": "ff_out",
    r"(self_attn|mlp)\.": "",
}
FORMATS = {
    "nemotron": {
        "model_type": "nemotron_labs_diffusion",
        "architectures": ["NemotronLabsDiffusionModel"],
        "block_size": 1,
    },
    "fast-dllm-v2": {
        "model_type": "Fast_dLLM_Qwen",
        "architectures": ["Fast_dLLM_QwenForCausalLM"],
        "bd_size": 1,
    },
    "dream": {"model_type": "Dream", "architectures": ["DreamModel"]},
    "llada": {"model_type": "llada", "architectures": ["LLaDAModelLM"]},
}


def download(name):
    try:
        return Path(
            snapshot_download(
                name, allow_patterns=["config.json", "model.safetensors", *TOKENIZER_FILES]
            )
        )
    except (HfHubHTTPError, LocalEntryNotFoundError) as error:
        pytest.skip(f"the hub refused to download {name}: {error}")


def save_smollm2_as(format_name, folder, **config_changes):
    """The tensors stay as they are. So with blocks of one, the replies are SmolLM2's own."""
    source = download(SMOLLM2)
    llama = json.loads((source / "config.json").read_text())
    added_tokens = json.loads((source / "tokenizer.json").read_text())["added_tokens"]
    config = FORMATS[format_name] | {name: llama[name] for name in SHARED_FIELDS}
    config["mask_token_id"] = next(
        token["id"] for token in added_tokens if token["content"] == SMOLLM2_UNUSED_TOKEN
    )
    for name, llada_name in LLADA_FIELDS.items():
        config[llada_name if format_name == "llada" else name] = llama[name]

    tensors = load_file(source / "model.safetensors")
    if format_name == "llada":
        tensors = _renamed(tensors, LLADA_MODULES)
    elif format_name == "nemotron":
        tensors = _renamed(tensors, {"^model": "encoder"})
    else:  # These are Qwen2, whose queries, keys and values have biases.
        for name in [name for name in tensors if re.search(r"[qkv]_proj", name)]:
            tensors[name.replace(".weight", ".bias")] = tensors[name].new_zeros(len(tensors[name]))

    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(config | config_changes))
    for name in TOKENIZER_FILES:
        shutil.copyfile(source / name, folder / name)
    return folder


def _renamed(tensors, replacements):
    for pattern, replacement in replacements.items():
        tensors = {re.sub(pattern, replacement, name): tensor for name, tensor in tensors.items()}
    return tensors
