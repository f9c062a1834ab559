"""Round a toy's layers to the nearest values of a compressed-tensors scheme, with that library.

python -m vllm_blockserve.toy.quantize TOY_DIR OUT_DIR [--scheme W8A8]
"""

import argparse
import re
import shutil
from pathlib import Path
from typing import Any

import torch
from compressed_tensors import ModelCompressor
from compressed_tensors.quantization import (
    QuantizationConfig,
    apply_quantization_config,
    preset_name_to_scheme,
)
from compressed_tensors.quantization.utils import calculate_qparams
from safetensors.torch import load_file, save_file

SCHEMES = ("W8A8", "FP8_DYNAMIC")
HEADS = ("lm_head", "model.transformer.ff_out", "diffusion_head")
NOT_PRODUCTS = re.compile(r"wte|embed")


def quantize(source: Path, out: Path, scheme_name: str) -> None:
    weights = {
        name: tensor
        for file in source.glob("*.safetensors")
        for name, tensor in load_file(file).items()
    }
    matrices = [
        name
        for name, tensor in weights.items()
        if tensor.ndim == 2 and not NOT_PRODUCTS.search(name)
    ]
    model = linear_layers({name.removesuffix(".weight"): weights.pop(name) for name in matrices})
    scheme = preset_name_to_scheme(scheme_name, ["Linear"])
    ignore = [
        name for name, _ in model.named_modules() if name in HEADS or name.endswith("mlp.gate")
    ]
    apply_quantization_config(
        model, QuantizationConfig(config_groups={"all": scheme}, ignore=ignore)
    )
    layer: Any
    for layer in model.modules():
        if hasattr(layer, "weight_scale"):
            scale, _ = calculate_qparams(*layer.weight.aminmax(dim=1, keepdim=True), scheme.weights)
            layer.weight_scale.data.copy_(scale)
    compressor = ModelCompressor.from_pretrained_model(model)
    compressor.compress_model(model)

    shutil.copytree(
        source, out, ignore=shutil.ignore_patterns("*.safetensors*"), copy_function=shutil.copyfile
    )
    save_file(weights | model.state_dict(), out / "model.safetensors", {"format": "pt"})
    compressor.update_config(str(out))


def linear_layers(matrices: dict[str, torch.Tensor]) -> torch.nn.Module:
    """Modules under the checkpoint's own names, which is what its quantization config will hold."""
    root = torch.nn.Module()
    for name, matrix in matrices.items():
        parent, (*path, own) = root, name.split(".")
        for part in path:
            if not hasattr(parent, part):
                parent.add_module(part, torch.nn.Module())
            parent = getattr(parent, part)
        layer = torch.nn.Linear(matrix.shape[1], len(matrix), bias=False, device="meta")
        layer.weight = torch.nn.Parameter(matrix, requires_grad=False)
        parent.add_module(own, layer)
    return root


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--scheme", choices=SCHEMES, default="W8A8")
    args = parser.parse_args()
    quantize(args.source, args.out, args.scheme)
