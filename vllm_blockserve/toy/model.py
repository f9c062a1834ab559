"""The model that `train` trains: a small bidirectional Llama with an LM head for each family."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vllm_blockserve.toy.tokenizer import VOCAB_SIZE

HIDDEN_SIZE = 128
INTERMEDIATE_SIZE = 384
NUM_LAYERS = 4
NUM_HEADS = 4
NUM_KV_HEADS = 2
HEAD_DIM = 32
ROPE_THETA = 500000.0
RMS_NORM_EPS = 1e-5

# For each family: position p takes its logits from position p - logit_shift.
LOGIT_SHIFTS = {"llada": 0, "dream": 1}


def split_qkv(parameter: Tensor) -> tuple[Tensor, ...]:
    """Views of the fused weight or bias for Q, K and V, each as [head, HEAD_DIM, ...]."""
    return parameter.unflatten(0, (-1, HEAD_DIM)).split([NUM_HEADS, NUM_KV_HEADS, NUM_KV_HEADS])


def _apply_rope(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    x1, x2 = x.chunk(2, dim=-1)
    return torch.cat([x1 * cos - x2 * sin, x2 * cos + x1 * sin], dim=-1)


class ToyLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        qkv_size = (NUM_HEADS + 2 * NUM_KV_HEADS) * HEAD_DIM
        self.attn_norm = nn.RMSNorm(HIDDEN_SIZE, RMS_NORM_EPS)
        self.mlp_norm = nn.RMSNorm(HIDDEN_SIZE, RMS_NORM_EPS)
        self.qkv_proj = nn.Linear(HIDDEN_SIZE, qkv_size, bias=False)
        # LLaDA has no such bias, so it stays zero until LLaDA's checkpoint is finished.
        self.qkv_bias = nn.Parameter(torch.zeros(qkv_size), requires_grad=False)
        self.o_proj = nn.Linear(HIDDEN_SIZE, HIDDEN_SIZE, bias=False)
        self.gate_up_proj = nn.Linear(HIDDEN_SIZE, 2 * INTERMEDIATE_SIZE, bias=False)
        self.down_proj = nn.Linear(INTERMEDIATE_SIZE, HIDDEN_SIZE, bias=False)

    def forward(self, hidden_states: Tensor, cos: Tensor, sin: Tensor, mask: Tensor) -> Tensor:
        qkv = F.linear(self.attn_norm(hidden_states), self.qkv_proj.weight, self.qkv_bias).float()
        qkv = qkv.unflatten(-1, (-1, HEAD_DIM)).transpose(1, 2)  # [batch, head, position, HEAD_DIM]
        qk, v = qkv.split([NUM_HEADS + NUM_KV_HEADS, NUM_KV_HEADS], dim=1)
        q, k = _apply_rope(qk, cos, sin).split([NUM_HEADS, NUM_KV_HEADS], dim=1)
        with torch.autocast("cpu", enabled=False):
            attn_output = F.scaled_dot_product_attention(q, k, v, mask, enable_gqa=True)
        hidden_states = hidden_states + self.o_proj(attn_output.transpose(1, 2).flatten(2))

        gate, up = self.gate_up_proj(self.mlp_norm(hidden_states)).chunk(2, dim=-1)
        return hidden_states + self.down_proj(F.silu(gate) * up)


class ToyModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed_tokens = nn.Embedding(VOCAB_SIZE, HIDDEN_SIZE)
        # `layers` and `lm_heads` are `Any` because torch's containers lose their modules' type.
        self.layers: Any = nn.ModuleList(ToyLayer() for _ in range(NUM_LAYERS))
        self.norm = nn.RMSNorm(HIDDEN_SIZE, RMS_NORM_EPS)
        self.lm_heads: Any = nn.ModuleDict(
            {family: nn.Linear(HIDDEN_SIZE, VOCAB_SIZE, bias=False) for family in LOGIT_SHIFTS}
        )

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        """The hidden states. Both arguments are [batch, position]; the mask is False on padding."""
        inv_freq = ROPE_THETA ** (-torch.arange(0, HEAD_DIM, 2) / HEAD_DIM)
        angles = torch.arange(input_ids.shape[1])[:, None] * inv_freq
        key_mask = attention_mask[:, None, None, :]
        hidden_states = self.embed_tokens(input_ids)
        for layer in self.layers:
            hidden_states = layer(hidden_states, angles.cos(), angles.sin(), key_mask)
        return self.norm(hidden_states)
