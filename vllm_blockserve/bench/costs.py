"""Counted work as FLOPs and bytes: for the share of the matrix-product rate, and the H200 estimate."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from vllm_blockserve.bench.trace import PassSize

# NVIDIA's figures for the H200 SXM: dense bfloat16, which FP8 doubles, and memory bandwidth.
H200_FLOPS, H200_BYTES = 989e12, 4.8e12


class Network(NamedTuple):
    width: int
    layers: int
    attention_width: int
    kv_width: int
    mlp_width: int  # with experts, of those that one token uses
    words: int
    idle_weights: int = 0  # of the other experts

    @classmethod
    def of(cls, config: Any) -> "Network":
        width, layers, mlp, idle = (
            config.hidden_size,
            config.num_hidden_layers,
            config.intermediate_size,
            0,
        )
        head_size = getattr(config, "head_dim", None) or width // config.num_attention_heads
        if experts := getattr(config, "num_experts", 0):
            mlp = (
                config.num_experts_per_tok + getattr(config, "num_shared_experts", 0)
            ) * config.moe_intermediate_size
            idle = (
                3
                * layers
                * width
                * (experts - config.num_experts_per_tok)
                * config.moe_intermediate_size
            )
        attention, kv = (
            head_size * config.num_attention_heads,
            head_size * config.num_key_value_heads,
        )
        return cls(width, layers, attention, kv, mlp, config.vocab_size, idle)

    @property
    def layer_matrices(self) -> list[tuple[int, int]]:
        """Outputs and inputs of a layer's products, the one for query, key and value first."""
        width, attention, mlp = self.width, self.attention_width, self.mlp_width
        return [
            (attention + 2 * self.kv_width, width),
            (width, attention),
            (2 * mlp, width),
            (width, mlp),
        ]

    @property
    def num_weights(self) -> int:
        """Of the products."""
        return self.layers * sum(a * b for a, b in self.layer_matrices) + self.words * self.width

    @property
    def stored_weights(self) -> int:
        return self.num_weights + self.idle_weights + self.words * self.width

    def flops(self, size: PassSize, skipping: bool = False) -> int:
        """Only what the engine does. With `skipping`, the last layer is for proposals alone once it has K and V."""
        qkv, *rest = (outputs * inputs for outputs, inputs in self.layer_matrices)
        last_tokens, last_pairs = (
            (size.proposals, size.proposal_pairs) if skipping else (size.tokens, size.pairs)
        )
        products = size.tokens * (self.layers * qkv + (self.layers - 1) * sum(rest))
        products += last_tokens * sum(rest) + size.proposals * self.words * self.width
        return 2 * products + 4 * self.attention_width * (
            (self.layers - 1) * size.pairs + last_pairs
        )

    def bytes_read(self, size: PassSize, number_bytes: int = 2) -> int:
        return number_bytes * (self.num_weights + 2 * self.layers * self.kv_width * size.kv_tokens)


LLADA_8B = Network(4096, 32, 4096, 4096, 12288, 126464)


def h200_seconds(sizes: Iterable[Sequence[int]], fp8: bool = False) -> float:
    """The roofline for these passes with LLaDA-8B: each takes its arithmetic or its reading, whichever is longer.

    With `fp8`, the layers' weights and products are FP8. The head, attention and KV stay bfloat16.
    """
    halved = fp8 * LLADA_8B.layers * sum(a * b for a, b in LLADA_8B.layer_matrices)
    return sum(
        max(
            (LLADA_8B.flops(size) - halved * size.tokens) / H200_FLOPS,
            (LLADA_8B.bytes_read(size) - halved) / H200_BYTES,
        )
        for size in map(PassSize._make, sizes)
    )
