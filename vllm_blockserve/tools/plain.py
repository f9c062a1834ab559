"""Every family in plain PyTorch on padded batches, with no paging, packing or kernels of ours.

The benchmark's baselines run on this, and `blockserve check` compares the engine with it.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from vllm_blockserve.cpu.products import float32_copies_fit, widened_linear
from vllm_blockserve.tools.weights import read_weights

Cache = dict[int, tuple[Tensor, Tensor]]

BAILING_NAMES = {
    "word_embeddings": "embed_tokens",
    ".attention.dense": ".self_attn.o_proj",
    ".attention.query_layernorm": ".self_attn.q_norm",
    ".attention.key_layernorm": ".self_attn.k_norm",
    ".attention.query_key_value": ".self_attn.qkv_proj",
}


class PlainModel:
    def __init__(self, model_config: Any, dtype: torch.dtype, device: torch.device, load_config: Any = None) -> None:
        self.config, self.dtype, self.device = model_config.hf_config, dtype, device
        self.head_size, stored = model_config.get_head_size(), read_weights(model_config, load_config)
        for old, new in BAILING_NAMES.items():
            stored = {name.replace(old, new): weight for name, weight in stored.items()}
        if self.config.tie_word_embeddings:
            stored["lm_head.weight"] = stored["model.embed_tokens.weight"]
        # A model too large to convert is read from its files, and converted at each use.
        in_memory = device.type != "cpu" or float32_copies_fit(sum(w.numel() for w in stored.values()))
        self.weights = {name: w.to(device, dtype, copy=True) for name, w in stored.items()} if in_memory else stored
        self._frequencies, self._magnitude = self._rope()

    def hidden(self, ids: Tensor, positions: Tensor, visible: Tensor, cache: Cache | None, at: slice | None) -> Tensor:
        """Without `at`, fill the cache if there is one; with it, write those columns of the cache.

        `visible` is [row, key], or [row, query, key].
        """
        angles = positions[:, None, :, None] * self._frequencies
        cos, sin, turned = angles.cos() * self._magnitude, angles.sin() * self._magnitude, 2 * angles.shape[-1]
        mask = visible[:, None, None] if visible.ndim == 2 else visible[:, None]

        def rotate(x: Tensor) -> Tensor:
            a, b = x[..., :turned].float().chunk(2, -1)
            return torch.cat([a * cos - b * sin, b * cos + a * sin, x[..., turned:]], -1).to(x.dtype)

        x = self.weights["model.embed_tokens.weight"][ids].to(self.dtype)
        for layer in range(self.config.num_hidden_layers):
            name = f"model.layers.{layer}."
            q, k, v = self._heads(self._norm(x, name + "input_layernorm"), name + "self_attn.")
            q, k = rotate(q), rotate(k)
            if scaling := getattr(self.config, "llama_4_scaling", None):
                growth = (positions // scaling["original_max_position_embeddings"]).log1p()
                q = q * (1 + scaling["beta"] * growth)[:, None, :, None].to(q.dtype)
            if cache is not None:
                k, v = cache[layer] = _written(cache[layer], (k, v), at) if at else (k, v.contiguous())
            mixed = F.scaled_dot_product_attention(q, k, v, mask, enable_gqa=q.shape[1] != k.shape[1])
            x = x + self.linear(mixed.transpose(1, 2).flatten(2), name + "self_attn.o_proj")
            mlp = self._experts if f"{name}mlp.gate.weight" in self.weights else self._mlp
            x = x + mlp(self._norm(x, name + "post_attention_layernorm"), name + "mlp.")
        return self._norm(x, "model.norm")

    def logits(self, hidden: Tensor) -> Tensor:
        return self.linear(hidden, "lm_head").float()

    def linear(self, x: Tensor, name: str) -> Tensor:
        weight, bias = self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias")
        return F.linear(x, weight, bias) if weight.dtype == x.dtype else widened_linear(x, weight, bias)

    def _norm(self, x: Tensor, name: str) -> Tensor:
        return F.rms_norm(x, x.shape[-1:], self.weights[f"{name}.weight"].to(x.dtype), self.config.rms_norm_eps)

    def _heads(self, x: Tensor, name: str) -> list[Tensor]:
        if f"{name}qkv_proj.weight" in self.weights:
            heads = self.config.num_attention_heads, *[self.config.num_key_value_heads] * 2
            parts = list(self.linear(x, name + "qkv_proj").split([count * self.head_size for count in heads], -1))
        else:
            parts = [self.linear(x, f"{name}{part}_proj") for part in "qkv"]
        q, k, v = (part.unflatten(-1, (-1, self.head_size)).transpose(1, 2) for part in parts)
        if f"{name}q_norm.weight" in self.weights:
            q, k = self._norm(q, name + "q_norm"), self._norm(k, name + "k_norm")
        return [q, k, v]

    def _mlp(self, x: Tensor, name: str) -> Tensor:
        return self.linear(
            F.silu(self.linear(x, name + "gate_proj")) * self.linear(x, name + "up_proj"), name + "down_proj"
        )

    def _experts(self, x: Tensor, name: str) -> Tensor:
        config, logits = self.config, F.linear(x.float(), self.weights[name + "gate.weight"].float())
        scores = logits.sigmoid() if getattr(config, "score_function", None) == "sigmoid" else logits.softmax(-1)
        ranks = scores + self.weights.get(name + "gate.expert_bias", 0)
        if getattr(config, "n_group", None):
            groups = ranks.unflatten(-1, (config.n_group, -1))
            ratings = groups.topk(2).values.sum(-1, keepdim=True)
            ranks = groups.masked_fill(ratings < ratings.topk(config.topk_group, -2).values[..., -1:, :], -torch.inf)
            ranks = ranks.flatten(-2)
        chosen = torch.zeros_like(scores, dtype=torch.bool).scatter(-1, ranks.topk(config.num_experts_per_tok)[1], True)
        shares = scores * chosen / ((scores * chosen).sum(-1, keepdim=True) if config.norm_topk_prob else 1)
        shares = (shares * (getattr(config, "routed_scaling_factor", None) or 1)).to(x.dtype)
        shared = f"{name}shared_experts.up_proj.weight" in self.weights
        out = self._mlp(x, name + "shared_experts.") if shared else torch.zeros_like(x)
        for expert, own in enumerate(chosen.unbind(-1)):
            if own.any():
                out[own] += shares[own][:, expert, None] * self._mlp(x[own], f"{name}experts.{expert}.")
        return out

    def _rope(self) -> tuple[Tensor, float]:
        rope = self.config.rope_parameters
        if (kind := rope.get("rope_type", "default")) != "default":
            # vLLM scales a dynamic rope once, for the longest row.
            longest = int(self.config.max_position_embeddings * rope.get("factor", 1))
            frequencies, magnitude = ROPE_INIT_FUNCTIONS[kind](self.config, seq_len=longest)
            return frequencies.to(self.device), magnitude
        turned = int(self.head_size * rope.get("partial_rotary_factor", 1))
        return rope["rope_theta"] ** (-torch.arange(0, turned, 2, device=self.device) / turned), 1.0


def _written(cached: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor], at: slice) -> tuple[Tensor, Tensor]:
    if at.stop > cached[0].shape[2]:
        key, value = (torch.cat([old[:, :, : at.start], part], 2) for old, part in zip(cached, new))
        return key, value
    cached[0][:, :, at], cached[1][:, :, at] = new
    return cached
