"""A Llama whose last layer can skip the positions whose logits nobody reads.

A refresh computes the whole sequence for the sake of its KV, and reads logits only at the masks of
the current block. So the other positions can stop once they have the last layer's keys and values.
On a CPU that saves most of a layer. A GPU gains more from CUDA graphs of the unchanged model.
"""

from typing import Any

from torch import Tensor
from vllm.compilation.decorators import support_torch_compile
from vllm.config import VllmConfig
from vllm.model_executor.models.llama import LlamaForCausalLM, LlamaModel

from vllm_blockserve.models.family import ModelFamily, has_sliding_window

LLAMA = "vllm.model_executor.models.llama:LlamaForCausalLM"


def can_skip_last_layer(family: ModelFamily) -> bool:
    """Whether `SkippingLlama` can compute this family.

    The positions that finish the last layer are packed together, so their attention must not
    depend on where they stand in the sequence.
    """
    sees_whole_sequence = not family.scheme.is_block_causal and not has_sliding_window(family)
    return family.vllm_model == LLAMA and sees_whole_sequence


@support_torch_compile(dynamic_arg_dims={"input_ids": {0: "b"}, "positions": {0: "b"}})
class LlamaUpToLastAttention(LlamaModel):
    """The part of the model that every position needs."""

    def forward(
        self, input_ids: Tensor, positions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the last layer's query, key, value and residual."""
        hidden_states = self.embed_input_ids(input_ids)
        residual = None
        for layer in self.layers[:-1]:
            hidden_states, residual = layer(positions, hidden_states, residual)

        last_layer = self.layers[-1]
        if residual is None:  # The model has a single layer.
            residual = hidden_states
            hidden_states = last_layer.input_layernorm(hidden_states)
        else:
            hidden_states, residual = last_layer.input_layernorm(hidden_states, residual)
        attention = last_layer.self_attn
        qkv, _ = attention.qkv_proj(hidden_states)
        query, key, value = qkv.split([attention.q_size, attention.kv_size, attention.kv_size], -1)
        query, key = attention.rotary_emb(positions, query, key)
        return query, key, value, residual


class SkippingLlama(LlamaForCausalLM):
    """The worker calls `model` on all positions, and `finish` on those that it reads."""

    @property
    def skips_last_layer(self) -> bool:
        return isinstance(self.model, LlamaUpToLastAttention)

    def _init_model(self, vllm_config: VllmConfig, prefix: str = "", **kwargs: Any) -> LlamaModel:
        offload_config = vllm_config.offload_config
        offloads = offload_config.uva.cpu_offload_gb or offload_config.prefetch.offload_group_size
        # LoRA needs every layer to see the same tokens, and offloading hooks each layer's forward.
        if vllm_config.lora_config or offloads:
            return super()._init_model(vllm_config=vllm_config, prefix=prefix, **kwargs)
        return LlamaUpToLastAttention(vllm_config=vllm_config, prefix=prefix, **kwargs)

    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        intermediate_tensors: None = None,
        inputs_embeds: None = None,
    ) -> Tensor:
        """Return the hidden states of all positions, as vLLM's own dummy runs expect."""
        if self.skips_last_layer:
            return self.finish(*self.model(input_ids, positions))
        return super().forward(input_ids, positions, intermediate_tensors, inputs_embeds)

    def finish(self, query: Tensor, key: Tensor, value: Tensor, residual: Tensor) -> Tensor:
        """Compute the rest of the last layer, for any subset of the positions.

        The caller must first write the last layer's KV for all positions.
        """
        last_layer = self.model.layers[-1]
        attention = last_layer.self_attn
        hidden_states, _ = attention.o_proj(attention.attn(query, key, value))
        hidden_states, residual = last_layer.post_attention_layernorm(hidden_states, residual)
        hidden_states, _ = self.model.norm(last_layer.mlp(hidden_states), residual)
        return hidden_states
