"""Checkpoints made from the toys, as people would save them after fine-tuning or quantizing."""

import json

import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from toys import ROOT, toy_path

from vllm_blockserve.toy.quantize import linear_layers


def weights_of(family):
    return load_file(toy_path(family) / "model.safetensors")


def save_checkpoint(family, folder, weights, config=None):
    """Copy the toy to `folder`, with these weights and these changes to its config.json."""
    toy_path(family, copy_to=folder, config=config)
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    return folder


def save_four_bit_dream(method, folder):
    """Save the Dream toy as AutoRound quantized it, in the format "gptq" or "awq"."""
    source = ROOT / f"tests/data/toys/toy-dream-{method}"
    weights = load_file(source / "model.safetensors")
    quantization_config = json.loads((source / "quantization_config.json").read_text())
    return save_checkpoint("dream", folder, weights, {"quantization_config": quantization_config})


def save_random_lora(family, folder, targets, seed, base=None, alpha=4):
    """Have PEFT save a random LoRA for the `targets` modules. Return the weights with it merged.

    `base` replaces the toy's weights.
    """
    weights = {name: tensor.float() for name, tensor in (base or weights_of(family)).items()}
    matrices = {
        name.removesuffix(".weight"): tensor for name, tensor in weights.items() if tensor.ndim == 2
    }
    lora_config = LoraConfig(r=4, target_modules=targets, lora_alpha=alpha, init_lora_weights=False)
    torch.manual_seed(seed)
    model = get_peft_model(linear_layers(matrices), lora_config)
    model.save_pretrained(folder, save_embedding_layers=False)
    return weights | model.merge_and_unload().state_dict()
