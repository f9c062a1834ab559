"""A model's shape, and the FLOPs and memory traffic that follow from it for a forward pass."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from vllm_blockserve.bench.trace import PassSize

if TYPE_CHECKING:
    from transformers import PretrainedConfig


@dataclass(frozen=True, kw_only=True)
class ModelShape:
    """The sizes of a transformer with gated MLPs. Norms and biases are too small to count."""

    num_layers: int
    hidden_size: int
    q_size: int  # Over all heads.
    kv_size: int
    intermediate_size: int  # In an MoE model, over all the experts that one token uses.
    vocab_size: int
    num_inactive_weights: int = 0  # Of the experts that one token does not use.

    @classmethod
    def from_hf_config(cls, hf_config: "PretrainedConfig") -> Self:
        num_layers = hf_config.num_hidden_layers
        hidden_size = hf_config.hidden_size
        num_heads = hf_config.num_attention_heads
        head_size = getattr(hf_config, "head_dim", None) or hidden_size // num_heads

        intermediate_size = hf_config.intermediate_size
        num_inactive_weights = 0
        if num_experts := getattr(hf_config, "num_experts", 0):
            num_routed = hf_config.num_experts_per_tok
            num_shared = getattr(hf_config, "num_shared_experts", 0)
            intermediate_size = (num_routed + num_shared) * hf_config.moe_intermediate_size
            # An expert has a gate, an up and a down projection.
            num_expert_weights = 3 * hidden_size * hf_config.moe_intermediate_size
            num_inactive_weights = num_layers * (num_experts - num_routed) * num_expert_weights

        return cls(
            num_layers=num_layers,
            hidden_size=hidden_size,
            q_size=head_size * num_heads,
            kv_size=head_size * hf_config.num_key_value_heads,
            intermediate_size=intermediate_size,
            vocab_size=hf_config.vocab_size,
            num_inactive_weights=num_inactive_weights,
        )

    @property
    def qkv_size(self) -> int:
        return self.q_size + 2 * self.kv_size

    @property
    def layer_weight_shapes(self) -> list[tuple[int, int]]:
        """The shape of each weight of a layer, as (output size, input size)."""
        return [
            (self.qkv_size, self.hidden_size),  # qkv_proj
            (self.hidden_size, self.q_size),  # o_proj
            (2 * self.intermediate_size, self.hidden_size),  # gate_up_proj
            (self.hidden_size, self.intermediate_size),  # down_proj
        ]

    @property
    def num_weights_per_layer(self) -> int:
        return sum(output_size * input_size for output_size, input_size in self.layer_weight_shapes)

    @property
    def num_lm_head_weights(self) -> int:
        return self.vocab_size * self.hidden_size

    @property
    def num_weights(self) -> int:
        """The weights in one token's matmuls: those of the layers and the LM head."""
        return self.num_layers * self.num_weights_per_layer + self.num_lm_head_weights

    @property
    def num_stored_weights(self) -> int:
        """The number of all weights, with the embedding and every expert."""
        num_embedding_weights = self.vocab_size * self.hidden_size
        return self.num_weights + self.num_inactive_weights + num_embedding_weights

    def flops(self, size: PassSize, skips_last_layer: bool = False) -> int:
        """The FLOPs of the engine's matmuls and attention in one forward pass.

        With `skips_last_layer`, as on a CPU, the last layer computes only the positions that get
        proposals, apart from its QKV projection.
        """
        matmul_macs = size.num_tokens * self.num_layers * self.num_weights_per_layer
        matmul_macs += size.num_proposals * self.num_lm_head_weights
        num_attention_pairs = self.num_layers * size.num_attention_pairs
        if skips_last_layer:
            num_weights_after_qkv = self.num_weights_per_layer - self.qkv_size * self.hidden_size
            matmul_macs -= (size.num_tokens - size.num_proposals) * num_weights_after_qkv
            num_attention_pairs -= size.num_attention_pairs - size.num_proposal_attention_pairs

        # Each pair multiplies a query by a key, and a weight by a value.
        attention_macs = 2 * self.q_size * num_attention_pairs
        return 2 * (matmul_macs + attention_macs)  # A multiply-accumulate (MAC) is two FLOPs.

    def bytes_read(self, size: PassSize, itemsize: int = 2) -> int:
        """The bytes of weights and KV that one forward pass reads."""
        num_kv_elements = 2 * self.num_layers * self.kv_size * size.num_kv_tokens
        return itemsize * (self.num_weights + num_kv_elements)
