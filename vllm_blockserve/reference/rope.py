"""Rotary position embeddings, with transformers' own scaling functions."""

from typing import Any

import torch
from torch import Tensor
from transformers import LlamaConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from vllm_blockserve.reference.config import ReferenceConfig


class RotaryEmbedding:
    def __init__(self, config: ReferenceConfig, parameters: dict[str, Any]) -> None:
        rope_type = parameters.get("rope_type", parameters.get("type", "default"))
        if rope_type == "default":
            size = int(config.head_size * parameters.get("partial_rotary_factor", 1))
            self.frequencies = parameters["rope_theta"] ** (-torch.arange(0, size, 2) / size)
            self.magnitude = 1.0
            return
        llama = LlamaConfig(
            head_dim=config.head_size,
            max_position_embeddings=config.fields["max_position_embeddings"],
        )
        llama.rope_parameters = parameters | {"rope_type": rope_type}
        # vLLM scales a dynamic rope once, for the longest sequence.
        longest = int(llama.max_position_embeddings * parameters.get("factor", 1))
        self.frequencies, self.magnitude = ROPE_INIT_FUNCTIONS[rope_type](llama, seq_len=longest)

    def at(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The cosines and sines for positions [batch, token], as [batch, 1, token, frequency]."""
        angles = positions[:, None, :, None] * self.frequencies.to(positions.device)
        return angles.cos() * self.magnitude, angles.sin() * self.magnitude


def rope_parameters(fields: dict[str, Any]) -> dict[str, Any]:
    """The rotary settings of a config in transformers 4's form, or in 5's."""
    top_level = {
        name: fields[name] for name in ("rope_theta", "partial_rotary_factor") if name in fields
    }
    nested = fields.get("rope_parameters", {}) | fields.get("rope_scaling", {})
    return {"rope_theta": 10_000.0} | nested | top_level


def rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    size = 2 * cos.shape[-1]
    first, second = x[..., :size].float().chunk(2, -1)
    rotated = [first * cos - second * sin, second * cos + first * sin, x[..., size:]]
    return torch.cat(rotated, -1).to(x.dtype)
