"""Check a checkpoint's tensors against the model while they load.

vLLM's loaders overlook a missing part of a fused projection, cut an oversized tensor to fit, and
report other wrong shapes without the tensor's name. A fine-tune that was saved wrongly would give
poor text and no error.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor, nn
from transformers import PretrainedConfig
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.linear import LinearBase, QKVParallelLinear
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding
from vllm.model_executor.utils import get_packed_modules_mapping

Shapes = dict[str, tuple[int, ...]]  # By tensor name.

LM_HEAD = "lm_head.weight"
# Some checkpoints store these tables, which vLLM computes itself.
ROTARY_TABLES = (".rotary_emb.inv_freq", ".rotary_emb.cos_cached", ".rotary_emb.sin_cached")
# A quantized checkpoint has one of these in place of a layer's `weight`.
PACKED_WEIGHTS = ("qweight", "weight_packed")
FP8_KV_SCALES = ("k_scale", "v_scale", "q_scale")
MAX_NAMES_IN_ERROR = 8


class TensorCheck:
    """The tensors that one model expects, under vLLM's names and with their stored shapes."""

    def __init__(self, model: nn.Module, vllm_config: VllmConfig) -> None:
        self._config = vllm_config.model_config.hf_config
        self._is_quantized = vllm_config.quant_config is not None
        self.shapes = _expected_shapes(model, self._config)
        if self._config.tie_word_embeddings:
            self.shapes.pop(LM_HEAD, None)

    @contextmanager
    def checking(
        self, weights: Iterable[tuple[str, Tensor]], require_all: bool
    ) -> Iterator[Iterator[tuple[str, Tensor]]]:
        """Yield the weights under vLLM's names, to be loaded within this context.

        Each is checked as it is read, and a loader's error gets the name of the current tensor.
        """
        missing = set(self.shapes)
        current = "no tensor"

        def renamed_weights() -> Iterator[tuple[str, Tensor]]:
            nonlocal current
            for stored_name, tensor in weights:
                current = f"{stored_name} of size {list(tensor.shape)}"
                name = self._config.to_vllm_name(stored_name)
                if self._is_redundant(name):
                    continue
                if expected_name := self._check_tensor(stored_name, name, tensor):
                    missing.discard(expected_name)
                yield name, tensor

        try:
            yield renamed_weights()
        except (AssertionError, KeyError) as error:
            raise ValueError(
                f"the checkpoint's {current} does not fit the model of its config.json: {error!r}"
            ) from error
        if missing and require_all:
            names = sorted(map(self._config.to_checkpoint_name, missing))
            listed = ", ".join(names[:MAX_NAMES_IN_ERROR])
            raise ValueError(f"the checkpoint lacks {len(names)} tensors: {listed}")

    def _is_redundant(self, name: str) -> bool:
        if name == LM_HEAD:
            return self._config.tie_word_embeddings
        return name.endswith(ROTARY_TABLES)

    def _check_tensor(self, stored_name: str, name: str, tensor: Tensor) -> str | None:
        """Check one tensor, and return the name of the expected tensor that it provides.

        That is None for the other tensors of a quantized layer, such as its scales.
        """
        if name in self.shapes:
            self._check_shape(stored_name, tensor, self.shapes[name])
            return name

        module_name, _, param_name = name.rpartition(".")
        weight_name = f"{module_name}.weight"
        if self._is_quantized and (weight_name in self.shapes or param_name in FP8_KV_SCALES):
            return weight_name if param_name in PACKED_WEIGHTS else None

        message = f"the checkpoint has the tensor {stored_name}, which {self._config.title} lacks"
        if "lora_" in name or ".base_layer." in name:
            message += "; serve a LoRA with --enable-lora, or merge it into the weights"
        raise ValueError(message)

    def _check_shape(self, stored_name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
        may_be_packed = self._is_quantized and tensor.element_size() == 1
        if tuple(tensor.shape) != shape and not may_be_packed:
            raise ValueError(
                f"the checkpoint's {stored_name} has size {list(tensor.shape)}, and its "
                f"config.json asks for {list(shape)}; correct the sizes there, such as "
                "vocab_size, or in --hf-overrides"
            )


def _expected_shapes(model: nn.Module, config: PretrainedConfig) -> Shapes:
    """The shape of each tensor before vLLM fuses, shards or quantizes it."""
    packed_modules_mapping = get_packed_modules_mapping(model)
    shapes: Shapes = {}
    for name, module in model.named_modules():
        if name.endswith(".experts"):
            shapes |= _expert_shapes(name, config)
        elif isinstance(module, LinearBase):
            shapes |= _linear_shapes(name, module, packed_modules_mapping)
        elif isinstance(module, VocabParallelEmbedding):
            shapes[f"{name}.weight"] = (module.org_vocab_size, module.embedding_dim)
            if getattr(module, "bias", None) is not None:
                shapes[f"{name}.bias"] = (module.org_vocab_size,)
        elif ".experts." not in name and not isinstance(module, Attention):
            for param_name, param in module.named_parameters(prefix=name, recurse=False):
                shapes[param_name] = tuple(param.shape)
    return shapes


def _expert_shapes(name: str, config: PretrainedConfig) -> Shapes:
    hidden_size = config.hidden_size
    intermediate_size = config.moe_intermediate_size
    shapes: Shapes = {}
    for expert in range(config.num_experts):
        shapes[f"{name}.{expert}.gate_proj.weight"] = (intermediate_size, hidden_size)
        shapes[f"{name}.{expert}.up_proj.weight"] = (intermediate_size, hidden_size)
        shapes[f"{name}.{expert}.down_proj.weight"] = (hidden_size, intermediate_size)
    return shapes


def _linear_shapes(
    name: str, layer: LinearBase, packed_modules_mapping: dict[str, list[str]]
) -> Shapes:
    """The shapes of a linear layer, which a checkpoint may store as several projections."""
    parent_name, _, layer_name = name.rpartition(".")
    projections = packed_modules_mapping.get(layer_name, [layer_name])
    output_sizes = _output_sizes(layer)
    if len(projections) == 1:
        output_sizes = [sum(output_sizes)]

    shapes: Shapes = {}
    for projection, output_size in zip(projections, output_sizes):
        shapes[f"{parent_name}.{projection}.weight"] = (output_size, layer.input_size)
        if layer.bias is not None:
            shapes[f"{parent_name}.{projection}.bias"] = (output_size,)
    if getattr(layer, "expert_bias", None) is not None:
        shapes[f"{name}.expert_bias"] = (layer.output_size,)
    return shapes


def _output_sizes(layer: LinearBase) -> list[int]:
    if isinstance(layer, QKVParallelLinear):
        # Its own `output_sizes` count a KV head once for each rank that holds a replica of it.
        query_size = layer.total_num_heads * layer.head_size
        kv_size = layer.total_num_kv_heads * layer.head_size
        return [query_size, kv_size, kv_size]
    return getattr(layer, "output_sizes", [layer.output_size])
