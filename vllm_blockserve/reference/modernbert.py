"""ModernBERT with its masked-language-model head."""

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.activations import ACT2FN

from vllm_blockserve.reference.base import (
    KVCache,
    ReferenceModel,
    attend,
    mask_by_query,
    update_cache,
)
from vllm_blockserve.reference.rope import RotaryEmbedding, rotate


class ReferenceModernBert(ReferenceModel):
    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        attention_mask: Tensor,
        kv_cache: KVCache | None = None,
        write_at: slice | None = None,
    ) -> Tensor:
        activation = ACT2FN[self.config.fields.get("hidden_activation", "gelu")]
        windowed_mask = self._within_window(attention_mask, write_at)
        x = self.weights["model.embeddings.tok_embeddings.weight"][input_ids].to(self.dtype)
        x = self._norm(x, "model.embeddings.norm")
        for layer in range(self.config.num_layers):
            prefix = f"model.layers.{layer}"
            is_global = self._is_global(layer)
            cos, sin = self._rope(is_global).at(positions)
            # The first layer has no norm of its own, because the embeddings end with one.
            normed = self._norm(x, f"{prefix}.attn_norm") if layer > 0 else x
            qkv = self._split_heads(self._linear(normed, f"{prefix}.attn.Wqkv"))
            query, key, value = qkv.chunk(3, dim=1)
            key, value = update_cache(kv_cache, layer, rotate(key, cos, sin), value, write_at)
            layer_mask = attention_mask if is_global else windowed_mask
            attended = attend(rotate(query, cos, sin), key, value, layer_mask)
            x = x + self._linear(attended, f"{prefix}.attn.Wo")

            normed = self._norm(x, f"{prefix}.mlp_norm")
            inputs, gate = self._linear(normed, f"{prefix}.mlp.Wi").chunk(2, -1)
            x = x + self._linear(activation(inputs) * gate, f"{prefix}.mlp.Wo")
        return self._norm(x, "model.final_norm")

    def compute_logits(self, hidden_states: Tensor) -> Tensor:
        fields = self.config.fields
        activation = ACT2FN[fields.get("classifier_activation", "gelu")]
        x = self._norm(activation(self._linear(hidden_states, "head.dense")), "head.norm")
        if not fields.get("tie_word_embeddings", True):
            return self._linear(x, "decoder").float()
        logits = self._linear(x, "model.embeddings.tok_embeddings")
        return (logits + self.weights.get("decoder.bias", 0)).to(self.dtype).float()

    def _norm(self, x: Tensor, name: str) -> Tensor:
        weight = self._weight(f"{name}.weight")
        bias = self._weight(f"{name}.bias")
        return F.layer_norm(x, x.shape[-1:], weight, bias, self.config.fields.get("norm_eps", 1e-5))

    def _is_global(self, layer: int) -> bool:
        fields = self.config.fields
        if "layer_types" in fields:
            return fields["layer_types"][layer] == "full_attention"
        return layer % fields.get("global_attn_every_n_layers", 3) == 0

    def _rope(self, is_global: bool) -> RotaryEmbedding:
        fields = self.config.fields
        if is_global:
            layer_type = "full_attention"
            theta = fields.get("global_rope_theta", 160_000.0)
        else:
            layer_type = "sliding_attention"
            theta = fields.get("local_rope_theta", 10_000.0)
        parameters = fields.get("rope_parameters", {}).get(layer_type, {})
        return RotaryEmbedding(self.config, {"rope_theta": theta} | parameters)

    def _within_window(self, attention_mask: Tensor, write_at: slice | None) -> Tensor:
        """The attention mask of the sliding-window layers."""
        radius = self.config.fields.get("local_attention", 128) // 2
        key_positions = torch.arange(attention_mask.shape[-1], device=attention_mask.device)
        query_positions = key_positions[write_at] if write_at else key_positions
        distances = (query_positions[:, None] - key_positions).abs()
        return (distances <= radius) & mask_by_query(attention_mask)
