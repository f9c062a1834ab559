"""LoRA adapters in PEFT's format, with any module names and any tensors."""

import functools
import itertools
import json

import torch
from engine_harness import Engine
from safetensors.torch import save_file
from toys import toy_path
from vllm.lora.request import LoRARequest

RANK = 4
PEFT_PREFIX = "base_model.model."
EMBEDDINGS = ("wte", "embed_tokens", "tok_embeddings")
LORA_ARGS = {
    "enforce_eager": True,
    "additional_config": {"blockserve": {"drafts": 0}},
    "max_model_len": 512,
    "max_num_batched_tokens": 1024,
    "enable_lora": True,
    "max_loras": 2,
    "max_lora_rank": 8,
}
_lora_ids = itertools.count(100)


@functools.cache
def lora_engine(family):
    return Engine(toy_path(family), **LORA_ARGS)


def random_adapter(weights, modules, seed=0):
    """An adapter's tensors for these modules of a checkpoint, and the weights with it merged."""
    torch.manual_seed(seed)
    tensors = {}
    merged = {name: tensor.float() for name, tensor in weights.items()}
    for module in modules:
        num_rows, num_columns = weights[f"{module}.weight"].shape
        left = 0.1 * torch.randn(num_rows, RANK)
        right = 0.1 * torch.randn(RANK, num_columns)
        merged[f"{module}.weight"] = merged[f"{module}.weight"] + left @ right
        if module.endswith(EMBEDDINGS):
            tensors[f"{module}.lora_embedding_A"] = left.T.contiguous()
            tensors[f"{module}.lora_embedding_B"] = right.T.contiguous()
        else:
            tensors[f"{module}.lora_A.weight"] = right
            tensors[f"{module}.lora_B.weight"] = left
    return tensors, merged


def save_adapter(folder, tensors, **config):
    """Save the tensors, and return a request for them with an id that no engine has seen."""
    folder.mkdir(exist_ok=True)
    config = {"r": RANK, "lora_alpha": RANK, "target_modules": []} | config
    (folder / "adapter_config.json").write_text(json.dumps(config))
    stored = {PEFT_PREFIX + name: tensor for name, tensor in tensors.items()}
    save_file(stored, folder / "adapter_model.safetensors")
    return LoRARequest("mine", next(_lora_ids), str(folder))
