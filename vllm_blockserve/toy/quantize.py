"""Quantize a toy's linear layers by rounding to nearest, and save it as compressed-tensors.

    python -m vllm_blockserve.toy.quantize TOY_DIR OUT_DIR [--scheme W8A8|FP8_DYNAMIC]

The compressed-tensors library writes the checkpoint, so its format is that of a real one.
"""

import argparse
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from compressed_tensors import ModelCompressor
from compressed_tensors.quantization import (
    QuantizationConfig,
    QuantizationScheme,
    apply_quantization_config,
    preset_name_to_scheme,
)
from compressed_tensors.quantization.utils import calculate_qparams
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

SCHEMES = ("W8A8", "FP8_DYNAMIC")
LM_HEADS = ("lm_head", "model.transformer.ff_out", "diffusion_head", "head.dense", "decoder")
MOE_ROUTER_SUFFIX = "mlp.gate"
EMBEDDING = re.compile(r"wte|embed")


def quantize(
    source: Path,
    out: Path,
    scheme_name: str,
    targets: Sequence[str] = ("Linear",),
    ignore: Sequence[str] | None = None,
) -> None:
    """`targets` and `ignore` are compressed-tensors'. By default, heads and routers are ignored."""
    linear_weights = {}
    other_weights = {}
    for file in source.glob("*.safetensors"):
        for name, tensor in load_file(file).items():
            if tensor.ndim == 2 and not EMBEDDING.search(name):
                linear_weights[name.removesuffix(".weight")] = tensor
            else:
                other_weights[name] = tensor

    model = linear_layers(linear_weights)
    if ignore is None:
        ignore = _heads_and_routers(model)
    _calibrate(model, preset_name_to_scheme(scheme_name, list(targets)), list(ignore))
    compressor = ModelCompressor.from_pretrained_model(model)
    compressor.compress_model(model)

    shutil.copytree(
        source, out, ignore=shutil.ignore_patterns("*.safetensors*"), copy_function=shutil.copyfile
    )
    weights = other_weights | model.state_dict()
    save_file(weights, out / "model.safetensors", metadata={"format": "pt"})
    compressor.update_config(str(out))


def linear_layers(weights: dict[str, Tensor]) -> nn.Module:
    """Build a tree of modules with an `nn.Linear` at each dotted name. It has no forward pass.

    The libraries that quantize a model take modules, and write their names into its config.
    """
    root = nn.Module()
    for name, weight in weights.items():
        *parent_names, own_name = name.split(".")
        parent = root
        for parent_name in parent_names:
            if not hasattr(parent, parent_name):
                parent.add_module(parent_name, nn.Module())
            parent = parent.get_submodule(parent_name)
        output_size, input_size = weight.shape
        layer = nn.Linear(input_size, output_size, bias=False, device="meta")
        layer.weight = nn.Parameter(weight, requires_grad=False)
        parent.add_module(own_name, layer)
    return root


def _heads_and_routers(model: nn.Module) -> list[str]:
    """Published checkpoints leave these unquantized too."""
    return [
        name
        for name, _ in model.named_modules()
        if name in LM_HEADS or name.endswith(MOE_ROUTER_SUFFIX)
    ]


def _calibrate(model: nn.Module, scheme: QuantizationScheme, ignore: list[str]) -> None:
    """Attach the scheme to the layers, and scale each output channel by its range."""
    config = QuantizationConfig(config_groups={"all": scheme}, ignore=ignore)
    apply_quantization_config(model, config)
    for layer in model.modules():
        if hasattr(layer, "weight_scale"):
            minimum, maximum = layer.get_parameter("weight").aminmax(dim=1, keepdim=True)
            scale, _ = calculate_qparams(minimum, maximum, scheme.weights)
            layer.get_parameter("weight_scale").data.copy_(scale)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", type=Path, help="the toy's folder")
    parser.add_argument("out", type=Path, help="the folder to write, which must not exist")
    parser.add_argument("--scheme", choices=SCHEMES, default="W8A8", help="default: W8A8")
    args = parser.parse_args()
    quantize(args.source, args.out, args.scheme)


if __name__ == "__main__":
    main()
