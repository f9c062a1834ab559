"""Counted work as FLOPs and bytes: for the share of the matrix-product rate, and the H200 estimate."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from vllm_blockserve.tools.bench.trace import PassSize

# NVIDIA's figures for the H200 SXM: dense bfloat16, and memory bandwidth.
H200_FLOPS, H200_BYTES = 989e12, 4.8e12


class Network(NamedTuple):
    width: int
    layers: int
    kv_width: int
    mlp_width: int
    words: int

    @classmethod
    def of(cls, config: Any) -> "Network":
        kv_width = config.hidden_size // config.num_attention_heads * config.num_key_value_heads
        return cls(config.hidden_size, config.num_hidden_layers, kv_width, config.intermediate_size, config.vocab_size)

    @property
    def layer_matrices(self) -> list[tuple[int, int]]:
        """Outputs and inputs of a layer's products, the one for query, key and value first."""
        width = self.width
        return [
            (width + 2 * self.kv_width, width),
            (width, width),
            (2 * self.mlp_width, width),
            (width, self.mlp_width),
        ]

    @property
    def num_weights(self) -> int:
        """Of the products."""
        return self.layers * sum(a * b for a, b in self.layer_matrices) + self.words * self.width

    def flops(self, size: PassSize) -> int:
        """Only what the engine does: past K and V, the last layer is for proposals alone."""
        qkv, *rest = (outputs * inputs for outputs, inputs in self.layer_matrices)
        products = size.tokens * (self.layers * qkv + (self.layers - 1) * sum(rest))
        products += size.proposals * (sum(rest) + self.words * self.width)
        return 2 * products + 4 * self.width * ((self.layers - 1) * size.pairs + size.proposal_pairs)

    def bytes_read(self, size: PassSize) -> int:
        return 2 * (self.num_weights + 2 * self.layers * self.kv_width * size.kv_tokens)


LLADA_8B = Network(4096, 32, 4096, 12288, 126464)


def h200_seconds(sizes: Iterable[Sequence[int]]) -> float:
    """The roofline for these passes with LLaDA-8B: each takes its arithmetic or its reading, whichever is longer."""
    passes = (PassSize(*size) for size in sizes)
    return sum(max(LLADA_8B.flops(size) / H200_FLOPS, LLADA_8B.bytes_read(size) / H200_BYTES) for size in passes)
