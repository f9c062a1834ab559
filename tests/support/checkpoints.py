"""The toys as people would save them after tuning or quantizing."""

import json

import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from toys import ROOT, toy_path

from vllm_blockserve.toy.quantize import linear_layers


def weights_of(family):
    return load_file(toy_path(family) / "model.safetensors")


def saved(family, folder, weights, config=None):
    save_file(weights, toy_path(family, folder, config) / "model.safetensors", {"format": "pt"})
    return folder


def four_bit(method, folder):
    """Dream, as AutoRound wrote it."""
    source = ROOT / f"tests/data/toys/toy-dream-{method}"
    config = {"quantization_config": json.loads((source / "quantization_config.json").read_text())}
    return saved("dream", folder, load_file(source / "model.safetensors"), config)


def adapter(family, folder, targets, seed, base=None, alpha=4):
    """Has PEFT save a random adapter, and gives the weights with it merged in."""
    weights = {name: tensor.float() for name, tensor in (base or weights_of(family)).items()}
    matrices = {
        name.removesuffix(".weight"): tensor for name, tensor in weights.items() if tensor.ndim == 2
    }
    torch.manual_seed(seed)
    model = get_peft_model(
        linear_layers(matrices),
        LoraConfig(r=4, target_modules=targets, lora_alpha=alpha, init_lora_weights=False),
    )
    model.save_pretrained(folder, save_embedding_layers=False)
    return weights | model.merge_and_unload().state_dict()
