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
            rotary_dim = int(config.head_size * parameters.get("partial_rotary_factor", 1))
            exponents = -torch.arange(0, rotary_dim, 2) / rotary_dim
            self.frequencies = parameters["rope_theta"] ** exponents
            self.magnitude = 1.0
            return
        llama = LlamaConfig(
            head_dim=config.head_size,
            max_position_embeddings=config.fields["max_position_embeddings"],
        )
        llama.rope_parameters = parameters | {"rope_type": rope_type}
        # vLLM scales a dynamic rope once, for the longest sequence.
        max_seq_len = int(llama.max_position_embeddings * parameters.get("factor", 1))
        init_rope = ROPE_INIT_FUNCTIONS[rope_type]
        self.frequencies, self.magnitude = init_rope(llama, seq_len=max_seq_len)

    def at(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The cosines and sines for positions [batch, token], as [batch, 1, token, frequency]."""
        angles = positions[:, None, :, None] * self.frequencies.to(positions.device)
        return angles.cos() * self.magnitude, angles.sin() * self.magnitude


def rope_parameters(fields: dict[str, Any]) -> dict[str, Any]:
    """The rotary settings of a config.json that transformers 4 or 5 has written."""
    top_level = {
        name: fields[name] for name in ("rope_theta", "partial_rotary_factor") if name in fields
    }
    nested = fields.get("rope_parameters", {}) | fields.get("rope_scaling", {})
    return {"rope_theta": 10_000.0} | nested | top_level


def rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    rotary_dim = 2 * cos.shape[-1]
    first, second = x[..., :rotary_dim].float().chunk(2, -1)
    rotated = [first * cos - second * sin, second * cos + first * sin, x[..., rotary_dim:]]
    return torch.cat(rotated, -1).to(x.dtype)
