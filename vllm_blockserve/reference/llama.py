"""Llama and its relatives: Qwen2, Qwen3, Mistral, and the MoE models Qwen3-MoE and Bailing."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from vllm_blockserve.reference.base import KVCache, ReferenceModel, attend, update_cache
from vllm_blockserve.reference.rope import RotaryEmbedding, rope_parameters, rotate


class ReferenceLlama(ReferenceModel):
    """The tensors that a checkpoint has tell which of these models it is."""

    @cached_property
    def _rope(self) -> RotaryEmbedding:
        return RotaryEmbedding(self.config, rope_parameters(self.config.fields))

    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        attention_mask: Tensor,
        kv_cache: KVCache | None = None,
        write_at: slice | None = None,
    ) -> Tensor:
        cos, sin = self._rope.at(positions)
        query_scale = self._query_scale(positions)
        x = self.weights["model.embed_tokens.weight"][input_ids].to(self.dtype)
        for layer in range(self.config.num_layers):
            prefix = f"model.layers.{layer}"
            normed = self._norm(x, f"{prefix}.input_layernorm")
            query, key, value = self._qkv(normed, f"{prefix}.self_attn")
            query = rotate(query, cos, sin)
            if query_scale is not None:
                query = query * query_scale
            key, value = update_cache(kv_cache, layer, rotate(key, cos, sin), value, write_at)
            x = x + self._linear(
                attend(query, key, value, attention_mask), f"{prefix}.self_attn.o_proj"
            )

            normed = self._norm(x, f"{prefix}.post_attention_layernorm")
            if f"{prefix}.mlp.gate.weight" in self.weights:
                x = x + self._moe(normed, f"{prefix}.mlp")
            else:
                x = x + self._mlp(normed, f"{prefix}.mlp")
        return self._norm(x, "model.norm")

    def compute_logits(self, hidden_states: Tensor) -> Tensor:
        if self.config.fields.get("tie_word_embeddings"):
            return self._linear(hidden_states, "model.embed_tokens").float()
        return self._linear(hidden_states, "lm_head").float()

    def _norm(self, x: Tensor, name: str) -> Tensor:
        eps = self.config.fields.get("rms_norm_eps", 1e-6)
        return F.rms_norm(x, x.shape[-1:], self._weight(f"{name}.weight"), eps)

    def _qkv(self, x: Tensor, prefix: str) -> tuple[Tensor, Tensor, Tensor]:
        config = self.config
        if f"{prefix}.qkv_proj.weight" in self.weights:
            qkv = self._split_heads(self._linear(x, f"{prefix}.qkv_proj"))
            head_counts = [config.num_heads, config.num_kv_heads, config.num_kv_heads]
            query, key, value = qkv.split(head_counts, dim=1)
        else:
            query = self._split_heads(self._linear(x, f"{prefix}.q_proj"))
            key = self._split_heads(self._linear(x, f"{prefix}.k_proj"))
            value = self._split_heads(self._linear(x, f"{prefix}.v_proj"))
        if f"{prefix}.q_norm.weight" in self.weights:
            query = self._norm(query, f"{prefix}.q_norm")
            key = self._norm(key, f"{prefix}.k_norm")
        return query, key, value

    def _query_scale(self, positions: Tensor) -> Tensor | None:
        """Llama 4's attention temperature, which Nemotron has."""
        rope = rope_parameters(self.config.fields)
        beta = rope.get("llama_4_scaling_beta")
        if not beta:
            return None
        growth = (positions // rope["original_max_position_embeddings"]).log1p()
        return (1 + beta * growth)[:, None, :, None].to(self.dtype)

    def _mlp(self, x: Tensor, prefix: str) -> Tensor:
        gate = F.silu(self._linear(x, f"{prefix}.gate_proj"))
        return self._linear(gate * self._linear(x, f"{prefix}.up_proj"), f"{prefix}.down_proj")

    def _moe(self, x: Tensor, prefix: str) -> Tensor:
        routing_weights = self._route(x, prefix).to(x.dtype)
        if f"{prefix}.shared_experts.up_proj.weight" in self.weights:
            output = self._mlp(x, f"{prefix}.shared_experts")
        else:
            output = torch.zeros_like(x)
        for expert, weights in enumerate(routing_weights.unbind(-1)):
            routed = weights != 0
            if routed.any():
                expert_output = self._mlp(x[routed], f"{prefix}.experts.{expert}")
                output[routed] += weights[routed, None] * expert_output
        return output

    def _route(self, x: Tensor, prefix: str) -> Tensor:
        """Each token's weight for each expert, which is 0 for those that it is not routed to."""
        fields = self.config.fields
        logits = F.linear(x.float(), self.weights[f"{prefix}.gate.weight"].float())
        if fields.get("score_function") == "sigmoid":
            scores = logits.sigmoid()
        else:
            scores = logits.softmax(-1)
        # The bias affects which experts are chosen, and not their weights.
        biased_scores = scores + self.weights.get(f"{prefix}.gate.expert_bias", 0)
        if num_groups := fields.get("n_group"):
            biased_scores = _keep_best_groups(biased_scores, num_groups, fields["topk_group"])
        chosen = biased_scores.topk(fields["num_experts_per_tok"]).indices
        weights = torch.zeros_like(scores).scatter(-1, chosen, scores.gather(-1, chosen))
        if fields.get("norm_topk_prob"):
            weights = weights / weights.sum(-1, keepdim=True)
        return weights * fields.get("routed_scaling_factor", 1)


def _keep_best_groups(scores: Tensor, num_groups: int, num_kept: int) -> Tensor:
    """Grouped top-k routing. A group of experts scores the sum of its best two."""
    groups = scores.unflatten(-1, (num_groups, -1))
    group_scores = groups.topk(2).values.sum(-1, keepdim=True)
    lowest_kept = group_scores.topk(num_kept, -2).values[..., -1:, :]
    return groups.masked_fill(group_scores < lowest_kept, -torch.inf).flatten(-2)
