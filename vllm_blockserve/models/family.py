"""What the rest of the plugin needs to know about a model family."""

from typing import Any, ClassVar

# The others take a query for the end of its row, which an open block is not.
ATTENTION_BACKENDS = ("FLASH_ATTN", "FLASHINFER", "TRITON_ATTN", "CPU_ATTN")


class Family:
    """Mixed into a family's Hugging Face config."""

    architecture: ClassVar[str]
    # How many positions to the left a position's logits are read from.
    logit_shift: ClassVar[int]
    end_of_turn: ClassVar[str]

    mask_token_id: int

    def tensor_names(self) -> dict[str, str]:
        """For each tensor that a checkpoint must hold, its name in vLLM's Llama."""
        raise NotImplementedError


def is_ours(model_config: Any) -> bool:
    return isinstance(getattr(model_config, "hf_config", None), Family)


def not_supported(what: str) -> ValueError:
    return ValueError(
        f"{what} is not supported by vllm-blockserve, which serves LLaDA-8B, LLaDA-1.5, Dream-v0 and their fine-tunes"
    )
