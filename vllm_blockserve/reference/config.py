"""What the reference model knows of a checkpoint: its config.json, and its authors' attention."""

import copy
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor
from vllm.config import ModelConfig
from vllm.transformers_utils.repo_utils import get_hf_file_to_dict


class AttentionKind(Enum):
    BIDIRECTIONAL = auto()
    BLOCK_CAUSAL = auto()
    CAUSAL_PREFIX = auto()  # Causal, except that the current block sees itself whole.


@dataclass(frozen=True)
class Architecture:
    """What only the authors' code says about a model, and its config.json does not."""

    attention: AttentionKind
    logit_shift: int = 0  # The logits for position i are read at i - logit_shift.
    is_modernbert: bool = False  # The others are all relatives of Llama.


# vLLM knows the engine's model under this prefix if it has another one for the architecture.
ALIAS_PREFIX = "BlockServe"
# By the name under which vLLM knows the model.
ARCHITECTURES = {
    "LLaDAModelLM": Architecture(AttentionKind.BIDIRECTIONAL),
    "LLaDAMoEModel": Architecture(AttentionKind.BIDIRECTIONAL),
    "LLaDAMoEModelLM": Architecture(AttentionKind.BIDIRECTIONAL),
    "DreamModel": Architecture(AttentionKind.BIDIRECTIONAL, logit_shift=1),
    "ModernBertForDiffusionLM": Architecture(AttentionKind.BIDIRECTIONAL, is_modernbert=True),
    "SDARForCausalLM": Architecture(AttentionKind.BLOCK_CAUSAL),
    "LLaDA2MoeModelLM": Architecture(AttentionKind.BLOCK_CAUSAL),
    "Fast_dLLM_QwenForCausalLM": Architecture(AttentionKind.BLOCK_CAUSAL, logit_shift=1),
    "NemotronLabsDiffusionModel": Architecture(AttentionKind.CAUSAL_PREFIX),
}
LLADA_FIELD_NAMES = {
    "d_model": "hidden_size",
    "n_layers": "num_hidden_layers",
    "n_heads": "num_attention_heads",
    "n_kv_heads": "num_key_value_heads",
    "max_sequence_length": "max_position_embeddings",
    "weight_tying": "tie_word_embeddings",
}
LEGACY_ROPE_FIELDS = ("rope_theta", "rope_scaling", "partial_rotary_factor")


class ReferenceConfig:
    """A checkpoint's config.json with `--hf-overrides` applied, under Llama's field names."""

    def __init__(self, model_config: ModelConfig) -> None:
        self.fields = _read_fields(model_config)
        architecture = ARCHITECTURES[model_config.architecture.removeprefix(ALIAS_PREFIX)]
        self.is_modernbert = architecture.is_modernbert
        self.attention = architecture.attention
        self.logit_shift = architecture.logit_shift
        self.num_layers: int = self.fields["num_hidden_layers"]
        self.num_heads: int = self.fields["num_attention_heads"]
        self.num_kv_heads: int = self.fields.get("num_key_value_heads", self.num_heads)
        default_head_size = self.fields["hidden_size"] // self.num_heads
        self.head_size: int = self.fields.get("head_dim", default_head_size)
        # Several families name the mask in their tokenizer alone, where the engine has found it.
        engine_mask_id = model_config.hf_config.mask_token_id
        self.mask_token_id: int = self.fields.get("mask_token_id", engine_mask_id)

    def first_block_start(self, prompt_len: int, block_length: int) -> int:
        if self.attention is AttentionKind.BLOCK_CAUSAL:
            return prompt_len - prompt_len % block_length
        return prompt_len

    def attention_mask(self, seq_len: int, block_start: int, block_length: int) -> Tensor:
        """[query, key], for a sequence that ends with the block that starts at `block_start`."""
        positions = torch.arange(seq_len)
        # A position attends to its own group and to the earlier ones.
        if self.attention is AttentionKind.BIDIRECTIONAL:
            groups = torch.zeros_like(positions)
        elif self.attention is AttentionKind.BLOCK_CAUSAL:
            groups = positions // block_length
        else:
            groups = positions.clamp(max=block_start)
        return groups[None, :] <= groups[:, None]

    def logits_position(self, position: int, block_start: int) -> int:
        """The position whose logits predict the token at `position`."""
        if self.attention is AttentionKind.CAUSAL_PREFIX and position == block_start:
            return position - 1  # The causal prefix predicts a block's first token.
        return position - self.logit_shift


def _read_fields(model_config: ModelConfig) -> dict[str, Any]:
    path = model_config.hf_config_path or model_config.model
    revision = model_config._hf_config_revision or model_config.revision
    stored = get_hf_file_to_dict("config.json", path, revision)
    fields = _with_llama_names(_without_nulls(stored))

    overrides = model_config.hf_overrides
    if callable(overrides):
        overrides = _changes_by_override_function(model_config, stored)
        if "rope_parameters" in overrides:  # It has taken in the fields of transformers 4.
            overrides = dict.fromkeys(LEGACY_ROPE_FIELDS) | overrides
    return _without_nulls(fields | _with_llama_names(overrides))


def _changes_by_override_function(
    model_config: ModelConfig, stored: dict[str, Any]
) -> dict[str, Any]:
    """The fields that `hf_overrides` changes. It was written for the engine's config class."""
    config = type(model_config.hf_config).from_dict(copy.deepcopy(stored))
    before = config.to_dict()
    after = model_config.hf_overrides(config).to_dict()
    return {name: after.get(name) for name in before | after if after.get(name) != before.get(name)}


def _without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _with_llama_names(fields: dict[str, Any]) -> dict[str, Any]:
    renamed = {LLADA_FIELD_NAMES.get(name, name): value for name, value in fields.items()}
    # Where both names are given, Llama's counts.
    return renamed | {name: fields[name] for name in renamed.keys() & fields.keys()}
