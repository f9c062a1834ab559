"""Hold a checkpoint to the tensors that its network needs.

vLLM's loaders overlook a missing projection, cut a large one to size, and report a wrong size with no name.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.linear import LinearBase, QKVParallelLinear
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding

Shapes = dict[str, tuple[int, ...]]

PACKED_WEIGHTS = ("qweight", "weight_packed")
# What a checkpoint may hold beyond the weights: tables that vLLM computes itself, and scales for an FP8 KV cache.
UNUSED_ENDINGS = (".rotary_emb.inv_freq", ".rotary_emb.cos_cached", ".rotary_emb.sin_cached")
KV_SCALES = ("k_scale", "v_scale", "q_scale")
HEAD = "lm_head.weight"


class TensorCheck:
    def __init__(self, model: Any, quantized: bool) -> None:
        self._config, self._quantized = model.config, quantized
        self.shapes = _shapes(model)
        if self._config.tie_word_embeddings:
            self.shapes.pop(HEAD, None)

    @contextmanager
    def watching(
        self, weights: Iterable[tuple[str, Tensor]], whole: bool
    ) -> Iterator[Iterator[tuple[str, Tensor]]]:
        """Yields the tensors under the network's names. With `whole`, none may be missing."""
        missing, last = set(self.shapes), "no tensor"

        def renamed() -> Iterator[tuple[str, Tensor]]:
            nonlocal last
            for stored, tensor in weights:
                name, last = (
                    self._config.network_name(stored),
                    f"{stored} of size {list(tensor.shape)}",
                )
                if not name.endswith(UNUSED_ENDINGS) and not (
                    name == HEAD and self._config.tie_word_embeddings
                ):
                    missing.discard(self._stands_for(stored, name, tensor))
                    yield name, tensor

        try:
            yield renamed()
        except (AssertionError, KeyError) as error:
            raise ValueError(
                f"the checkpoint's {last} does not fit the network of its config: {error!r}"
            ) from error
        if missing and whole:
            names = sorted(map(self._config.checkpoint_name, missing))
            raise ValueError(f"the checkpoint lacks {len(names)} tensors: {', '.join(names[:8])}")

    def _stands_for(self, stored: str, name: str, tensor: Tensor) -> str | None:
        module, _, kind = name.rpartition(".")
        if name in self.shapes:
            packed = self._quantized and tensor.element_size() == 1
            if tuple(tensor.shape) != self.shapes[name] and not packed:
                raise ValueError(
                    f"the checkpoint's {stored} has size {list(tensor.shape)}, and its config.json asks for "
                    f"{list(self.shapes[name])}; correct the sizes there, such as vocab_size, or in --hf-overrides"
                )
            return name
        if self._quantized and (f"{module}.weight" in self.shapes or kind in KV_SCALES):
            return f"{module}.weight" if kind in PACKED_WEIGHTS else None
        advice = "; serve an adapter with --enable-lora, or merge it" * (
            "lora_" in name or ".base_layer." in name
        )
        raise ValueError(
            f"the checkpoint has the tensor {stored}, which {self._config.title} lacks{advice}"
        )


def _shapes(model: Any) -> Shapes:
    """Of each tensor, before vLLM fuses, shards or quantizes it."""
    config, shapes = model.config, Shapes()
    for name, module in model.named_modules():
        if name.endswith(".experts"):
            inner, outer = config.moe_intermediate_size, config.hidden_size
            for expert in range(config.num_experts):
                for part, shape in (
                    ("gate", (inner, outer)),
                    ("up", (inner, outer)),
                    ("down", (outer, inner)),
                ):
                    shapes[f"{name}.{expert}.{part}_proj.weight"] = shape
        elif isinstance(module, LinearBase):
            shapes |= _linear_shapes(name, module, model.packed_modules_mapping)
        elif isinstance(module, VocabParallelEmbedding):
            shapes[f"{name}.weight"] = module.org_vocab_size, module.embedding_dim
            if getattr(module, "bias", None) is not None:
                shapes[f"{name}.bias"] = (module.org_vocab_size,)
        elif ".experts." not in name and not isinstance(module, Attention):
            shapes |= {
                own: tuple(weight.shape)
                for own, weight in module.named_parameters(name, recurse=False)
            }
    return shapes


def _linear_shapes(name: str, layer: Any, packed: dict[str, list[str]]) -> Shapes:
    parent, _, own = name.rpartition(".")
    parts, sizes = packed.get(own, [own]), getattr(layer, "output_sizes", [layer.output_size])
    if isinstance(
        layer, QKVParallelLinear
    ):  # Its own sizes count a KV head once for each device that holds it.
        sizes = [
            layer.head_size * heads
            for heads in (layer.total_num_heads, *[layer.total_num_kv_heads] * 2)
        ]
    shapes = Shapes()
    for part, size in zip(parts, sizes if len(parts) > 1 else [sum(sizes)]):
        shapes[f"{parent}.{part}.weight"] = size, layer.input_size
        if layer.bias is not None:
            shapes[f"{parent}.{part}.bias"] = (size,)
    if getattr(layer, "expert_bias", None) is not None:
        shapes[f"{name}.expert_bias"] = (layer.output_size,)
    return shapes
