"""What the reference models share: named weights, matmuls, and attention on a dense KV cache."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from vllm_blockserve.reference.config import ReferenceConfig
from vllm_blockserve.worker.cpu.matmul import upcast_linear

# The keys and values of each layer, as [batch, head, position, channel].
KVCache = dict[int, tuple[Tensor, Tensor]]


class ReferenceModel(ABC):
    """A transformer on padded batches, with no paging, packing or custom kernels."""

    def __init__(
        self,
        config: ReferenceConfig,
        weights: dict[str, Tensor],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.config = config
        self.weights = weights
        self.dtype = dtype  # Of the activations. The weights may be stored in another.
        self.device = device
        self._upcasts_matmuls = False

    @abstractmethod
    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        attention_mask: Tensor,
        kv_cache: KVCache | None = None,
        write_at: slice | None = None,
    ) -> Tensor:
        """Return the hidden states, as [batch, token, channel].

        `attention_mask` is [batch, key] or [batch, query, key], and true where a key is visible.
        Without `write_at` the tokens fill `kv_cache` anew. With it they replace those positions of
        the cache, and attend to all of it.
        """

    @abstractmethod
    def compute_logits(self, hidden_states: Tensor) -> Tensor:
        """Return float32 logits."""

    def rounding_to(self, dtype: torch.dtype) -> Self:
        """The same model with its weights and activations rounded to `dtype`."""
        rounded = copy.copy(self)
        rounded.dtype = dtype
        rounded._upcasts_matmuls = True
        return rounded

    def _weight(self, name: str) -> Tensor | None:
        weight = self.weights.get(name)
        return None if weight is None else weight.to(self.dtype)

    def _linear(self, x: Tensor, name: str) -> Tensor:
        weight = self.weights[f"{name}.weight"]
        bias = self._weight(f"{name}.bias")
        if self.device.type != "cpu":
            return F.linear(x, weight.to(x.dtype), bias)
        if weight.itemsize > x.itemsize:
            weight = weight.to(x.dtype)
        # Many CPUs are slow in half precision, and a float32 copy of a whole weight may not fit.
        if self._upcasts_matmuls or weight.dtype != x.dtype:
            return upcast_linear(x, weight, bias)
        return F.linear(x, weight, bias)

    def _split_heads(self, x: Tensor) -> Tensor:
        """From [batch, token, channel] to [batch, head, token, channel]."""
        return x.unflatten(-1, (-1, self.config.head_size)).transpose(1, 2)


def attend(query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor) -> Tensor:
    """Return the attention's output with its heads joined, as [batch, token, channel]."""
    attention_mask = mask_by_query(attention_mask)[:, None]  # The same for every head.
    is_gqa = query.shape[1] != key.shape[1]
    output = F.scaled_dot_product_attention(query, key, value, attention_mask, enable_gqa=is_gqa)
    return output.transpose(1, 2).flatten(2)


def mask_by_query(attention_mask: Tensor) -> Tensor:
    """Make either form of attention mask broadcast to [batch, query, key]."""
    return attention_mask[:, None] if attention_mask.ndim == 2 else attention_mask


def update_cache(
    kv_cache: KVCache | None, layer: int, key: Tensor, value: Tensor, write_at: slice | None
) -> tuple[Tensor, Tensor]:
    """Store the layer's new keys and values, and return all that its queries attend to."""
    if kv_cache is None:
        return key, value
    if write_at is None:
        kv_cache[layer] = (key, value.contiguous())
        return kv_cache[layer]
    keys, values = kv_cache[layer]
    if write_at.stop > keys.shape[2]:
        keys = torch.cat([keys[:, :, : write_at.start], key], 2)
        values = torch.cat([values[:, :, : write_at.start], value], 2)
        kv_cache[layer] = (keys, values)
    else:
        keys[:, :, write_at] = key
        values[:, :, write_at] = value
    return keys, values
