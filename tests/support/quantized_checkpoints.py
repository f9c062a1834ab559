"""Quantized checkpoints of the toys, with any way of naming their modules."""

import json
import re

import torch
from checkpoints import save_checkpoint, weights_of
from safetensors.torch import load_file, save_file
from vllm.config import set_current_vllm_config
from vllm.distributed import parallel_state
from vllm.engine.arg_utils import EngineArgs
from vllm.model_executor.model_loader import get_model

from vllm_blockserve.models.expected_tensors import is_quantized
from vllm_blockserve.reference.weights import AWQ_ORDER

GROUP_SIZE = 32
FP8_MAX = 448


def load_model(folder, dtype="bfloat16", **engine_args):
    """Have vLLM build and load the model alone. An engine must have made the process groups."""
    parallel_state._EP = parallel_state._EP or parallel_state._TP  # As `Engine` does.
    args = EngineArgs(str(folder), dtype=dtype, enforce_eager=True, **engine_args)
    vllm_config = args.create_engine_config()
    with set_current_vllm_config(vllm_config):
        return get_model(vllm_config=vllm_config)


def quantized_layers(model, within=""):
    """The last part of the name of each quantized layer whose name has `within`."""
    return {
        name.rpartition(".")[2]
        for name, layer in model.named_modules()
        if within in name and hasattr(layer, "params_dtype") and is_quantized(layer.quant_method)
    }


def edit_quantization_config(folder, **changes):
    config = json.loads((folder / "config.json").read_text())
    config["quantization_config"] |= changes
    (folder / "config.json").write_text(json.dumps(config))


def edit_tensor(folder, name, change):
    """Replace the tensor by `change(tensor)`. None stands for a tensor that is absent."""
    weights = load_file(folder / "model.safetensors")
    tensor = change(weights.pop(name, None))
    if tensor is not None:
        weights[name] = tensor
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})


def save_quantized(family, folder, quantization_config, quantizers):
    """`quantizers` maps a regex for the modules' names to a function like `to_gptq`."""
    weights = {}
    for name, weight in weights_of(family).items():
        module = name.rpartition(".")[0]
        matches = [quantizer for regex, quantizer in quantizers.items() if re.search(regex, module)]
        if matches and weight.ndim == 2:
            for param_name, tensor in matches[0](weight.float()).items():
                weights[f"{module}.{param_name}"] = tensor.contiguous()
        else:
            weights[name] = weight
    return save_checkpoint(family, folder, weights, {"quantization_config": quantization_config})


def to_fp8(weight):
    scale = weight.abs().max() / FP8_MAX
    return {"weight": (weight / scale).to(torch.float8_e4m3fn), "weight_scale": scale}


def to_gptq(weight, group_size=GROUP_SIZE):
    values, scales = _round_to_four_bits(weight, group_size)
    return {
        "qweight": _pack(values.T).T,
        "qzeros": _pack(torch.full(scales.shape, 7)),  # GPTQ stores each zero point less one.
        "scales": scales,
        "g_idx": torch.arange(len(values), dtype=torch.int32) // group_size,
    }


def to_awq(weight):
    values, scales = _round_to_four_bits(weight, GROUP_SIZE)
    interleaved = values.unflatten(1, (-1, 8))[..., torch.tensor(AWQ_ORDER).argsort()].flatten(1)
    return {
        "qweight": _pack(interleaved),
        "qzeros": _pack(torch.full(scales.shape, 8)),
        "scales": scales,
    }


def _round_to_four_bits(weight, group_size):
    """Values around 8, of shape [inputs, outputs], and a scale for each group of inputs."""
    groups = weight.T.unflatten(0, (-1, group_size))
    scales = (groups.abs().amax(dim=1) / 7).clamp(min=1e-4).half()
    values = (groups / scales[:, None]).round().long() + 8
    return values.flatten(0, 1), scales


def _pack(values):
    """Put each eight values of the last dimension into an int32, the first in the lowest bits."""
    return (values.unflatten(-1, (-1, 8)) << torch.arange(0, 32, 4)).sum(-1).to(torch.int32)
