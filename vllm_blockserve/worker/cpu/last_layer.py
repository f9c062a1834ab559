"""vLLM's Llama, whose last layer can finish only the positions that are read.

On a CPU that saves most of a layer in each refresh. A GPU gains more from the stock model's graphs.
"""

from typing import Any

from torch import Tensor
from vllm.compilation.decorators import support_torch_compile
from vllm.model_executor.models.llama import LlamaForCausalLM, LlamaModel


@support_torch_compile(dynamic_arg_dims={"input_ids": {0: "b"}, "positions": {0: "b"}})
class Trunk(LlamaModel):
    """The work that every token needs: all but the last layer, then that layer's query, key and value."""

    def forward(
        self, input_ids: Tensor, positions: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        hidden, residual = self.embed_input_ids(input_ids), None
        for layer in self.layers[:-1]:
            hidden, residual = layer(positions, hidden, residual)
        last = self.layers[-1]
        if residual is None:
            hidden, residual = last.input_layernorm(hidden), hidden
        else:
            hidden, residual = last.input_layernorm(hidden, residual)
        attention = last.self_attn
        query, key, value = attention.qkv_proj(hidden)[0].split(
            [attention.q_size, *[attention.kv_size] * 2], -1
        )
        query, key = attention.rotary_emb(positions, query, key)
        return query, key, value, residual


class SkippingLlama(LlamaForCausalLM):
    @property
    def skips(self) -> bool:
        return isinstance(self.model, Trunk)

    def _init_model(self, vllm_config: Any, prefix: str = "", **kwargs: Any) -> LlamaModel:
        # Adapters count on every layer seeing the same tokens, and offloading on each layer's own `forward`.
        offload = vllm_config.offload_config
        hooked = (
            vllm_config.lora_config
            or offload.uva.cpu_offload_gb
            or offload.prefetch.offload_group_size
        )
        skips = vllm_config.device_config.device_type == "cpu" and not hooked
        return (Trunk if skips else LlamaModel)(vllm_config=vllm_config, prefix=prefix, **kwargs)

    def forward(
        self,
        input_ids: Tensor,
        positions: Tensor,
        intermediate_tensors: None = None,
        inputs_embeds: None = None,
    ) -> Tensor:
        """Every position's hidden state."""
        if self.skips:
            return self.finish(*self.model(input_ids, positions))
        return super().forward(input_ids, positions, intermediate_tensors, inputs_embeds)

    def finish(self, query: Tensor, key: Tensor, value: Tensor, residual: Tensor) -> Tensor:
        """The rest of the last layer, for any of the trunk's positions."""
        last = self.model.layers[-1]
        hidden, _ = last.self_attn.o_proj(last.self_attn.attn(query, key, value))
        hidden, residual = last.post_attention_layernorm(hidden, residual)
        return self.model.norm(last.mlp(hidden), residual)[0]
