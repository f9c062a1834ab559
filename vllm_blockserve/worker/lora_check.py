"""Check that each tensor of a LoRA adapter will have its effect.

vLLM checks only the last part of a module's name. It passes over a matrix whose full name it does
not find, pads one that is too small, and ignores the embeddings that PEFT saves with an adapter.
Errors name modules as the adapter does.
"""

import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.lora.lora_weights import LoRALayerWeights

from vllm_blockserve.worker.dummy_runs import max_across_ranks
from vllm_blockserve.worker.lora_targets import LM_HEAD, LoRATargets
from vllm_blockserve.worker.model_layers import EXPERT, list_names

logger = init_logger("vllm.blockserve")

MATRIX_SUFFIXES = (".lora_A.weight", ".lora_B.weight", ".lora_embedding_A", ".lora_embedding_B")
# A saved copy of the embeddings may have been rounded to bfloat16 or float16.
COPY_RTOL = 2**-7
COPY_ATOL = 2**-20
ROWS_PER_COMPARISON = 4096  # This bounds the memory for comparing such a copy.


class LoRACheck:
    def __init__(
        self, targets: LoRATargets, wrapped_layers: Collection[str], vllm_config: VllmConfig
    ) -> None:
        self._targets = targets
        self._wrapped_layers = wrapped_layers  # The names of those that can apply an adapter.
        self._lora_config = vllm_config.lora_config
        self._title = vllm_config.model_config.hf_config.title
        self._starts_with_dummy_weights = vllm_config.load_config.load_format == "dummy"

    def select_matrices(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return an adapter's A and B matrices. Its other tensors must be those of the model."""
        matrices = {}
        for name, tensor in tensors.items():
            if not tensor.is_floating_point():
                raise ValueError(f"its {name} has dtype {tensor.dtype}; save it unquantized")
            if name.endswith(MATRIX_SUFFIXES):
                matrices[name] = tensor.clone()  # It is mapped from a file that may be replaced.
            else:
                self._check_is_copy_of_embeddings(name, tensor)
        if not matrices:
            raise ValueError("it has no LoRA matrices")
        return matrices

    def rename(self, loras: Mapping[str, LoRALayerWeights]) -> dict[str, LoRALayerWeights]:
        """Check each module's matrices, and return them under vLLM's names."""
        stored_names = self._resolve(loras)
        for name, stored_name in stored_names.items():
            self._check_matrices(name, stored_name, loras[stored_name])
        applied_names = self._select_applied(stored_names)
        self._check_experts_are_whole(applied_names)
        return {name: loras[stored_names[name]] for name in applied_names}

    def _resolve(self, adapter_names: Collection[str]) -> dict[str, str]:
        """The adapter's name for each of its modules, by vLLM's name."""
        stored_names: dict[str, str] = {}
        unknown_names = []
        for stored_name in adapter_names:
            name = self._targets.resolve(stored_name)
            if name is None:
                unknown_names.append(stored_name)
            elif name in stored_names:
                raise ValueError(f"its {stored_names[name]} and {stored_name} are the same module")
            else:
                stored_names[name] = stored_name
        if unknown_names:
            raise ValueError(
                f"it targets modules that this {self._title} lacks: {list_names(unknown_names)}; "
                "serve it with the model that it was trained on"
            )
        return stored_names

    def _check_matrices(self, name: str, stored_name: str, lora: LoRALayerWeights) -> None:
        for matrix_name, matrix in (("lora_A", lora.lora_a), ("lora_B", lora.lora_b)):
            if matrix is None:
                raise ValueError(f"its {stored_name} lacks {matrix_name}")
            # A batch multiplies other requests' tokens by zero, which would not cancel these.
            if not matrix.isfinite().all() or not math.isfinite(lora.scaling):
                raise ValueError(
                    f"its {stored_name}.{matrix_name} is NaN or infinite in {matrix.dtype}"
                )
        if name not in self._targets.shapes:  # Stacked experts, whose formats vLLM checks.
            return

        output_size, input_size = self._targets.shapes[name]
        if name in self._targets.embeddings and name != LM_HEAD:
            output_size, input_size = input_size, output_size
        sizes = [list(lora.lora_a.shape), list(lora.lora_b.shape)]
        rank = len(lora.lora_a)
        if name == LM_HEAD:  # Training may have cut off the rows that pad the vocabulary.
            output_size = min(output_size, len(lora.lora_b))
        expected_sizes = [[rank, input_size], [output_size, rank]]
        if sizes != expected_sizes:
            raise ValueError(
                f"its {stored_name} has matrices of sizes {sizes}, and this {self._title} needs "
                f"{expected_sizes}; serve it with the model that it was trained on"
            )
        if rank > self._lora_config.max_lora_rank:
            raise ValueError(
                f"its {stored_name} has rank {rank}, and the limit is "
                f"{self._lora_config.max_lora_rank}; raise --max-lora-rank"
            )

    def _select_applied(self, stored_names: dict[str, str]) -> list[str]:
        """Only --lora-target-modules may leave some of an adapter's modules out."""
        applied_names = []
        left_out = []
        for name, stored_name in stored_names.items():
            if self._targets.layer_names[name] in self._wrapped_layers:
                applied_names.append(name)
            else:
                left_out.append(stored_name)
        if not left_out:
            return applied_names

        if self._lora_config.target_modules is None:
            raise ValueError(
                f"vLLM can't apply a LoRA to {list_names(left_out)}; merge it into the weights"
            )
        if not applied_names:
            raise ValueError(
                f"--lora-target-modules leaves out all its modules: {list_names(left_out)}"
            )
        logger.warning(
            "--lora-target-modules leaves out these modules of an adapter: %s", list_names(left_out)
        )
        return applied_names

    def _check_experts_are_whole(self, names: list[str]) -> None:
        layer_names = self._targets.layer_names
        adapted_layers = {layer_names[name] for name in names if EXPERT.match(name)}
        needed = {name for name in self._targets.shapes if layer_names[name] in adapted_layers}
        if missing := needed.difference(names):
            raise ValueError(
                "vLLM adapts all the projections of a layer's experts or none, and it lacks "
                f"{self._targets.layers.list_as_stored(missing)}; merge it into the weights"
            )

    def _check_is_copy_of_embeddings(self, stored_name: str, tensor: Tensor) -> None:
        """PEFT saves the embeddings and the head with an adapter that targets or resizes them."""
        module_name = stored_name.removesuffix(".weight").removesuffix(".base_layer")
        layer = self._targets.embeddings.get(self._targets.resolve(module_name) or "")
        if layer is None or tensor.shape[1:] != (layer.embedding_dim,):
            raise ValueError(
                f"its {stored_name} is not a LoRA matrix, and vLLM applies nothing else; merge "
                "it into the weights"
            )

        weight = getattr(layer, "weight", None)
        if weight is None or weight.element_size() == 1 or self._starts_with_dummy_weights:
            logger.warning("An adapter's %s is taken to equal the model's own", stored_name)
            return
        shard = layer.shard_indices
        own_rows = tensor[shard.org_vocab_start_index : shard.org_vocab_end_index]
        differs = len(tensor) > layer.org_vocab_size or not _are_close(own_rows, weight)
        if max_across_ranks(differs):
            raise ValueError(
                f"its {stored_name} differs from the model's, and vLLM can't replace a module "
                "for one request; merge it into the weights"
            )


def _are_close(rows: Tensor, weight: Tensor) -> bool:
    """Whether the weight starts with these rows."""
    chunks = zip(rows.split(ROWS_PER_COMPARISON), weight[: len(rows)].split(ROWS_PER_COMPARISON))
    return all(
        torch.allclose(saved.float().cpu(), own.float().cpu(), COPY_RTOL, COPY_ATOL)
        for saved, own in chunks
    )
