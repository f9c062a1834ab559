"""The network of both families: vLLM's Llama, whose last layer finishes only the positions that are read."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from vllm.compilation.decorators import support_torch_compile
from vllm.model_executor.models.llama import LlamaForCausalLM, LlamaModel

from vllm_blockserve.cpu.products import product_dtype, widen_products


@support_torch_compile(dynamic_arg_dims={"input_ids": {0: "b"}, "positions": {0: "b"}})
class Trunk(LlamaModel):
    """The work that every token needs: all but the last layer, then that layer's query, key and value."""

    def forward(self, input_ids: Tensor, positions: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        hidden, residual = self.embed_input_ids(input_ids), None
        for layer in self.layers[:-1]:
            hidden, residual = layer(positions, hidden, residual)
        last = self.layers[-1]
        if residual is None:
            hidden, residual = last.input_layernorm(hidden), hidden
        else:
            hidden, residual = last.input_layernorm(hidden, residual)
        attention = last.self_attn
        query, key, value = attention.qkv_proj(hidden)[0].split([attention.q_size, *[attention.kv_size] * 2], -1)
        query, key = attention.rotary_emb(positions, query, key)
        return query, key, value, residual


class DiffusionLM(LlamaForCausalLM):
    def __init__(self, *, vllm_config: Any, prefix: str = "") -> None:
        super().__init__(vllm_config=vllm_config, prefix=prefix)
        self._has_weights = False
        dtype = vllm_config.model_config.dtype
        if product_dtype(dtype, vllm_config.device_config.device_type) != dtype:
            widen_products(self)

    def _init_model(self, vllm_config: Any, prefix: str = "", **kwargs: Any) -> Trunk:
        return Trunk(vllm_config=vllm_config, prefix=prefix, **kwargs)

    def forward(
        self, input_ids: Tensor, positions: Tensor, intermediate_tensors: None = None, inputs_embeds: None = None
    ) -> Tensor:
        """Every position's hidden state. vLLM compiles, warms up and measures memory through this."""
        return self.finish(*self.model(input_ids, positions))

    def finish(self, query: Tensor, key: Tensor, value: Tensor, residual: Tensor) -> Tensor:
        """The rest of the last layer, for any of the trunk's positions."""
        last = self.model.layers[-1]
        hidden, _ = last.self_attn.o_proj(last.self_attn.attn(query, key, value))
        hidden, residual = last.post_attention_layernorm(hidden, residual)
        return self.model.norm(last.mlp(hidden), residual)[0]

    def load_weights(self, weights: Iterable[tuple[str, torch.Tensor]]) -> set[str]:
        # vLLM's own check overlooks a missing projection, which would leave that layer uninitialized.
        names = self.config.tensor_names()
        missing = set(names)

        def renamed() -> Iterator[tuple[str, Tensor]]:
            for name, tensor in weights:
                if name not in names:
                    raise ValueError(f"the checkpoint has the tensor {name}, which {self.config.architecture} lacks")
                missing.discard(name)
                yield names[name], tensor

        loaded = super().load_weights(renamed())
        if missing and not self._has_weights:  # Later calls may update a part.
            raise ValueError(f"the checkpoint lacks {len(missing)} tensors: {', '.join(sorted(missing)[:8])}")
        self._has_weights = True
        return loaded
