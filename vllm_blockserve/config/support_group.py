"""An entry of the support table, and the reasons that several entries share."""

from dataclasses import dataclass
from enum import Enum


class Trait(Enum):
    """A property of a model family that some flags need."""

    BLOCK_CAUSAL = "block-causal models"
    MOE = "MoE models"


@dataclass(frozen=True, kw_only=True)
class Group:
    """Routes, parameters or flags of vLLM that share a status and a note."""

    names: list[str]
    works: bool  # For every model.
    note: str  # For a group that is rejected, this is the reason in the error message.
    works_for: Trait | None = None


def works(note: str, names: list[str]) -> Group:
    return Group(names=names, works=True, note=note)


def rejected(reason: str, names: list[str], unless: Trait | None = None) -> Group:
    return Group(names=names, works=False, note=reason, works_for=unless)


OUT_OF_ORDER = "it needs tokens to be chosen from left to right, and a block is filled in any order"
NO_KV_CONNECTORS = "a KV connector would transfer the KV of blocks that are still being denoised"
TEXT_ONLY = "the supported models are text-only transformers with standard attention"
TOKEN_IDS_ONLY = "the model's inputs are built from token ids"
