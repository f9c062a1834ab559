"""Both families in plain PyTorch on padded batches, with no paging, packing or kernels of ours.

The benchmark's baselines run on this, and `blockserve check` compares the engine with it.
"""

import json
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor

from vllm_blockserve.cpu.products import float32_copies_fit, widened_linear
from vllm_blockserve.models.dream import DreamConfig
from vllm_blockserve.models.family import not_supported
from vllm_blockserve.models.llada import LLaDAConfig

Cache = dict[int, tuple[Tensor, Tensor]]


def read_config(folder: Path) -> Any:
    fields = json.loads((folder / "config.json").read_text())
    for family in (LLaDAConfig, DreamConfig):
        if fields.get("model_type") == family.model_type:
            return family.from_dict(fields)
    raise not_supported(f"model type {fields.get('model_type')!r}")


class PlainModel:
    def __init__(self, folder: Path, dtype: torch.dtype, device: torch.device) -> None:
        self.config, self.dtype, self.device = read_config(folder), dtype, device
        names = self.config.tensor_names()
        stored = {names[name]: w for file in folder.glob("*.safetensors") for name, w in load_file(file).items()}
        stored.setdefault("lm_head.weight", stored["model.embed_tokens.weight"])
        # A model too large to convert is read from its files, and converted at each use.
        in_memory = device.type != "cpu" or float32_copies_fit(sum(w.numel() for w in stored.values()))
        self.weights = {name: w.to(device, dtype, copy=True) for name, w in stored.items()} if in_memory else stored

    def hidden(self, ids: Tensor, positions: Tensor, visible: Tensor, cache: Cache | None, at: slice | None) -> Tensor:
        """Without `at`, fill the cache if there is one; with it, overwrite those columns of the cache."""
        config = self.config
        size = config.hidden_size // config.num_attention_heads
        exponents = -torch.arange(0, size, 2, device=self.device) / size
        angles = positions[:, None, :, None] * config.rope_parameters["rope_theta"] ** exponents
        cos, sin = angles.cos(), angles.sin()

        def rotate(x: Tensor) -> Tensor:
            a, b = x.float().chunk(2, -1)
            return torch.cat([a * cos - b * sin, b * cos + a * sin], -1).to(x.dtype)

        x = self.weights["model.embed_tokens.weight"][ids].to(self.dtype)
        for layer in range(config.num_hidden_layers):
            name = f"model.layers.{layer}."
            h = self._norm(x, name + "input_layernorm")
            q, k, v = (
                self.linear(h, f"{name}self_attn.{part}_proj").unflatten(-1, (-1, size)).transpose(1, 2)
                for part in "qkv"
            )
            k = rotate(k)
            if cache is not None and at is not None:
                cache[layer][0][:, :, at], cache[layer][1][:, :, at] = k, v
                k, v = cache[layer]
            elif cache is not None:
                k, v = cache[layer] = k, v.contiguous()
            mask, grouped = visible[:, None, None, :], q.shape[1] != k.shape[1]
            mixed = F.scaled_dot_product_attention(rotate(q), k, v, mask, enable_gqa=grouped)
            x = x + self.linear(mixed.transpose(1, 2).flatten(2), name + "self_attn.o_proj")
            h = self._norm(x, name + "post_attention_layernorm")
            h = F.silu(self.linear(h, name + "mlp.gate_proj")) * self.linear(h, name + "mlp.up_proj")
            x = x + self.linear(h, name + "mlp.down_proj")
        return self._norm(x, "model.norm")

    def logits(self, hidden: Tensor) -> Tensor:
        return self.linear(hidden, "lm_head").float()

    def linear(self, x: Tensor, name: str) -> Tensor:
        weight, bias = self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias")
        return F.linear(x, weight, bias) if weight.dtype == x.dtype else widened_linear(x, weight, bias)

    def _norm(self, x: Tensor, name: str) -> Tensor:
        return F.rms_norm(x, x.shape[-1:], self.weights[f"{name}.weight"].to(x.dtype), self.config.rms_norm_eps)
