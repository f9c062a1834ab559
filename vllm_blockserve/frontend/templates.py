"""Tokenizes infilling templates. A template is an output with a mask for each token to fill."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import MAX_EXTRA_ARGS
from vllm_blockserve.decoding.values import normalize_name
from vllm_blockserve.frontend import limits

if TYPE_CHECKING:
    from vllm.tokenizers import TokenizerLike


def with_tokenized_template(
    extra_args: Mapping[str, Any] | None, tokenizer: TokenizerLike, spec: ModelSpec
) -> Mapping[str, Any] | None:
    """The same arguments, with token ids in place of a template that was sent as text."""
    if not extra_args or len(extra_args) > MAX_EXTRA_ARGS:
        return extra_args  # The option parser rejects too many keys, without reading them.
    tokenized = dict(extra_args)
    for key, value in extra_args.items():
        if normalize_name(key) == "template" and isinstance(value, str):
            tokenized[key] = tokenize_template(
                value, tokenizer, spec.mask_id, spec.max_model_len, parameter="template"
            )
    return tokenized


def tokenize_template(
    text: str, tokenizer: TokenizerLike, mask_id: int, max_model_len: int, parameter: str
) -> list[int]:
    """`parameter` is the text's name in an error."""
    max_chars = limits.TEMPLATE_CHARS_PER_POSITION * max_model_len
    limits.validate_size(parameter, len(text), max_chars, "characters")

    # A byte-level token includes its leading space. A separate space before a mask would rule
    # out the tokens that naturally go there.
    mask_text = tokenizer.decode([mask_id])
    if mask_text and tokenizer.encode(mask_text, add_special_tokens=False) == [mask_id]:
        text = text.replace(f" {mask_text}", mask_text)
    return tokenizer.encode(text, add_special_tokens=False)
