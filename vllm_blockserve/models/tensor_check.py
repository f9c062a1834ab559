"""Check a checkpoint's tensors against the model while they load.

vLLM's loaders overlook a missing scale or part of a fused projection, cast any dtype to any other,
cut an oversized tensor to fit, and report other wrong shapes without the tensor's name. A
checkpoint that was saved wrongly would give poor text and no error.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding

from vllm_blockserve.models.expected_tensors import (
    ExpectedTensor,
    IfMissing,
    Shape,
    expected_tensors,
)

logger = init_logger("vllm.blockserve")

LM_HEAD = "lm_head.weight"
# Some checkpoints store these tables, which vLLM computes itself.
ROTARY_TABLES = (".rotary_emb.inv_freq", ".rotary_emb.cos_cached", ".rotary_emb.sin_cached")
KV_SCALES = tuple(f".{x}_{kind}" for x in "qkv" for kind in ("scale", "zero_point"))
# The last part of a tensor's name.
PACKED_TENSORS = ("qweight", "qzeros", "weight_packed")
QUANTIZATION_TENSORS = (*PACKED_TENSORS, "scales", "g_idx")
QUANTIZATION_PREFIXES = ("weight_", "input_")
OFFSETS = ("bias", "weight_zero_point", "input_zero_point")
# These methods' parameters mirror the stored tensors. The loaders of the others may convert, rename
# or compute tensors, so a mismatch in one of their layers gets only a warning.
CHECKED_METHODS = (
    "auto_awq",
    "auto_gptq",
    "compressed-tensors",
    "fbgemm_fp8",
    "fp8",
    "inc",
    "modelopt",
    "moe_wna16",
)
TIED_SAMPLE_STRIDE = 101  # A tied head is compared with the embedding in one row of this many.
MAX_NAMES_IN_MESSAGE = 8


class TensorCheck:
    """The tensors that one model expects, and the checks of those that it is given."""

    def __init__(self, model: nn.Module, vllm_config: VllmConfig) -> None:
        self._config = vllm_config.model_config.hf_config
        self._quant_config = vllm_config.quant_config
        self._expected = expected_tensors(model, vllm_config)
        self._tied_names: list[str] = []
        if self._config.tie_word_embeddings:
            self._expected.pop(LM_HEAD, None)
            self._tied_names = [
                f"{name}.weight"
                for name, module in model.named_modules()
                if isinstance(module, VocabParallelEmbedding)
            ]

        self._modules = {_module_of(name) for name in self._expected} | {_module_of(LM_HEAD)}
        self._quantized_modules = {
            _module_of(name) for name, tensor in self._expected.items() if tensor.in_quantized_layer
        }
        # The modules in which a mismatch may be none. See `CHECKED_METHODS`.
        self._unchecked_modules: set[str] = set()
        if self._quant_config and self._quant_config.get_name() not in CHECKED_METHODS:
            self._unchecked_modules = self._quantized_modules

    @property
    def shapes(self) -> dict[str, Shape | None]:
        """The tensors that a whole checkpoint must have, under vLLM's names."""
        return {
            name: tensor.shape
            for name, tensor in self._expected.items()
            if tensor.if_missing is IfMissing.RAISE
        }

    @contextmanager
    def checking(
        self, weights: Iterable[tuple[str, Tensor]], require_all: bool
    ) -> Iterator[Iterator[tuple[str, Tensor]]]:
        """Yield the weights under vLLM's names, to be loaded within this context.

        Each is checked as it is read, and a loader's error gets the name of the current tensor.
        """
        given: dict[str, str] = {}  # From vLLM's name to the checkpoint's.
        unused: list[str] = []
        tied_samples: dict[str, Tensor] = {}
        current = "no tensor"

        def renamed_weights() -> Iterator[tuple[str, Tensor]]:
            nonlocal current
            for stored_name, tensor in weights:
                current = f"{stored_name} of size {list(tensor.shape)}"
                name = self._to_vllm_name(stored_name)
                if name in self._tied_names:
                    tied_samples[name] = tensor[::TIED_SAMPLE_STRIDE].to("cpu", torch.float32)
                if self._is_redundant(name, tensor):
                    continue
                if self._is_unused_kv_scale(name):
                    unused.append(stored_name)
                    continue
                self._check_tensor(stored_name, name, tensor)
                if given.get(name, stored_name) != stored_name:
                    unused.append(given[name])  # This tensor overwrites that one.
                given[name] = stored_name
                yield name, tensor

        try:
            yield renamed_weights()
        except (AssertionError, KeyError) as error:
            raise ValueError(
                f"the checkpoint's {current} does not fit the model of its config.json: {error!r}"
            ) from error
        if len(tied_samples) == 2 and not torch.equal(*tied_samples.values()):
            logger.warning(
                "The checkpoint's %s differs from its embedding, and is not used because "
                "config.json ties the two.",
                self._config.to_checkpoint_name(LM_HEAD),
            )
        if unused:
            logger.warning("The model does not use the checkpoint's %s", _list(unused))
        if require_all:
            self._check_none_missing(given)

    def _to_vllm_name(self, stored_name: str) -> str:
        name = self._config.to_vllm_name(stored_name)
        if self._quant_config and name not in self._expected:
            # Each format has its own place for the scales of the KV cache.
            kv_scale_name = self._quant_config.get_cache_scale_mapper().map_name(name)
            if kv_scale_name in self._expected:
                return kv_scale_name
        return name

    def _is_redundant(self, name: str, tensor: Tensor) -> bool:
        """Whether the model has no place for the tensor, and computes the same without it."""
        if name in self._expected:
            return False
        if name == LM_HEAD:
            return self._config.tie_word_embeddings
        module_name, _, param_name = name.rpartition(".")
        if self._quant_config and module_name in self._modules and param_name in OFFSETS:
            return not tensor.float().any()  # Some quantizers save these for every layer.
        if module_name in self._quantized_modules and param_name == "g_idx":
            return bool((tensor.diff() >= 0).all())  # The columns are in their usual order.
        return name.endswith(ROTARY_TABLES)

    def _is_unused_kv_scale(self, name: str) -> bool:
        return bool(self._quant_config) and name not in self._expected and name.endswith(KV_SCALES)

    def _check_tensor(self, stored_name: str, name: str, tensor: Tensor) -> None:
        expected = self._expected.get(name)
        if expected is None:
            problem = self._describe_unexpected(stored_name, name)
        elif not _dtype_fits(name, tensor, expected.dtype):
            problem = self._describe_dtype(stored_name, name, tensor, expected)
        elif not _shape_fits(tensor, expected):
            problem = _describe_shape(stored_name, tensor, expected)
        else:
            return
        if _module_of(name) not in self._unchecked_modules:
            raise ValueError(problem)
        logger.warning_once(
            "Some tensors differ from the parameters of %s, and are left to it unchecked.",
            self._quant_config.get_name(),
        )
        logger.debug("Unchecked: %s", problem)

    def _check_none_missing(self, given: dict[str, str]) -> None:
        needed = []
        dispensable = []
        for name, expected in self._expected.items():
            if name in given or expected.if_missing is IfMissing.PASS:
                continue
            stored_name = self._config.to_checkpoint_name(name)
            if name.endswith(KV_SCALES):  # These are stored one module above vLLM's attention.
                stored_name = "".join(stored_name.rsplit(".attn", 1))
            if expected.if_missing is IfMissing.WARN or _module_of(name) in self._unchecked_modules:
                dispensable.append(stored_name)
            else:
                needed.append(stored_name)
        if needed:
            raise ValueError(f"the checkpoint lacks {_list(needed)}")
        if dispensable:
            logger.warning("The checkpoint lacks %s", _list(dispensable))

    def _describe_unexpected(self, stored_name: str, name: str) -> str:
        module_name, _, param_name = name.rpartition(".")
        stored_module = _module_of(stored_name)
        is_of_quantization = param_name in QUANTIZATION_TENSORS or param_name.startswith(
            QUANTIZATION_PREFIXES
        )
        if module_name in self._quantized_modules:
            if param_name == "weight":
                return (
                    f"the checkpoint's {stored_name} is not packed, {_but_quantized(stored_module)}"
                )
            if param_name == "g_idx":
                return (
                    f"the checkpoint's {stored_name} reorders the columns, which vLLM does not "
                    "support; quantize the model with desc_act=False"
                )
            if is_of_quantization:
                return (
                    f"the checkpoint has the tensor {stored_name}, which the scheme in its "
                    "quantization_config lacks; correct the scheme in config.json"
                )
        elif module_name in self._modules and is_of_quantization:
            return f"the checkpoint has {stored_name}, {self._but_unquantized(stored_module)}"

        message = f"the checkpoint has the tensor {stored_name}, which {self._config.title} lacks"
        if "lora_" in name or ".base_layer." in name:
            message += "; serve a LoRA with --enable-lora, or merge it into the weights"
        return message

    def _describe_dtype(
        self, stored_name: str, name: str, tensor: Tensor, expected: ExpectedTensor
    ) -> str:
        stored_module = _module_of(stored_name)
        found = f"the checkpoint's {stored_name} is {_dtype_name(tensor.dtype)}"
        is_weight = name.endswith(".weight")
        if is_weight and not expected.in_quantized_layer:
            return f"{found}, {self._but_unquantized(stored_module)}"
        if is_weight and _is_unquantized(tensor.dtype):
            return f"{found}, {_but_quantized(stored_module)}"
        return f"{found}, and its config.json asks for {_dtype_name(expected.dtype)}"

    def _but_unquantized(self, stored_module: str) -> str:
        if not getattr(self._config, "quantization_config", None):
            return (
                f"so {stored_module} is quantized, but config.json has no quantization_config; "
                "restore that, or load unquantized weights"
            )
        return (
            f"so {stored_module} is quantized, but its quantization_config leaves that module "
            "out, or vLLM can't quantize it; correct the config, or quantize the model again "
            f"with {stored_module} left out"
        )


def _but_quantized(stored_module: str) -> str:
    return (
        f"but its quantization_config quantizes {stored_module}; leave that module out there, or "
        "remove quantization_config from config.json if no weights are quantized"
    )


def _describe_shape(stored_name: str, tensor: Tensor, expected: ExpectedTensor) -> str:
    example = "the bits or the group size" if expected.in_quantized_layer else "vocab_size"
    return (
        f"the checkpoint's {stored_name} has size {list(tensor.shape)}, and its config.json asks "
        f"for {list(expected.shape or ())}; correct the sizes there, such as {example}, or in "
        "--hf-overrides"
    )


def _dtype_fits(name: str, tensor: Tensor, dtype: torch.dtype) -> bool:
    """Whether the tensor means the same in a parameter of this dtype."""
    param_name = name.rpartition(".")[2]
    if tensor.dtype == dtype or param_name == "weight_shape":
        return True
    if param_name in PACKED_TENSORS:
        return not tensor.is_floating_point()  # Some loaders repack int32 into bytes.
    if "scale" in param_name and tensor.element_size() == dtype.itemsize == 1:
        return True  # Exponents, which are stored either as bytes or as e8m0.
    if not _is_unquantized(dtype):
        # Quantized values stay right if they were only saved in a wider dtype.
        return torch.equal(tensor.to(dtype).float(), tensor.float())
    if not tensor.is_floating_point():
        return param_name.endswith("zero_point")
    if param_name == "weight" and not _is_unquantized(tensor.dtype):
        # Weights that were only rounded to FP8 are small. Those that need a scale fill its range.
        return bool(tensor.float().abs().max() < torch.finfo(tensor.dtype).max / 4)
    return True


def _shape_fits(tensor: Tensor, expected: ExpectedTensor) -> bool:
    if expected.shape is None:
        return True
    if expected.in_quantized_layer:  # Formats differ in the axes of size 1 that a scale has.
        return list(tensor.squeeze().shape) == [size for size in expected.shape if size != 1]
    return tuple(tensor.shape) == expected.shape


def _is_unquantized(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point and dtype.itemsize > 1


def _dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _module_of(tensor_name: str) -> str:
    return tensor_name.rpartition(".")[0]


def _list(tensor_names: list[str]) -> str:
    return f"{len(tensor_names)} tensors: {', '.join(sorted(tensor_names)[:MAX_NAMES_IN_MESSAGE])}"
