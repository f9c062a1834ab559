"""The ids of the mask and of the tokens that end a reply, which the configs give only in part."""

from typing import Any

from vllm.tokenizers import cached_get_tokenizer


def get_tokenizer(model_config: Any) -> Any:
    """Also under --skip-tokenizer-init, since replies must still end."""
    return cached_get_tokenizer(model_config.tokenizer, revision=model_config.tokenizer_revision)


def resolve_mask_token_id(model_config: Any) -> None:
    config = model_config.hf_config
    if getattr(config, "mask_token_id", None) is None and config.mask_tokens:
        config.mask_token_id = mask_id(config, get_tokenizer(model_config))
    mask, vocab_size = getattr(config, "mask_token_id", None), config.vocab_size
    if not isinstance(mask, int):
        in_tokenizer = f", and no token {' or '.join(config.mask_tokens)} in its tokenizer" * bool(
            config.mask_tokens
        )
        raise ValueError(
            f"{model_config.model} has no mask_token_id in its config.json{in_tokenizer}; give one in --hf-overrides"
        )
    if not 0 <= mask < vocab_size:
        raise ValueError(
            f"mask_token_id={mask} is no token of {model_config.model}, whose vocab_size is {vocab_size}"
        )


def mask_id(config: Any, tokenizer: Any) -> int | None:
    vocabulary = tokenizer.get_vocab()
    return next((vocabulary[name] for name in config.mask_tokens if name in vocabulary), None)


def find_end_token_ids(config: Any, tokenizer: Any) -> tuple[int, list[int]]:
    """End-of-text, and all at which a reply ends: that, end-of-turn, and the padding that some fine-tunes write."""
    vocabulary, named = tokenizer.get_vocab(), getattr(config, "eos_token_id", None)
    ids = [vocabulary.get(config.end_of_text), *(named if isinstance(named, list) else [named])]
    ids += [
        tokenizer.eos_token_id,
        vocabulary.get(config.end_of_turn),
        getattr(tokenizer, "pad_token_id", None),
    ]
    found = [
        token
        for token in ids
        if token not in (None, config.mask_token_id) and token < config.vocab_size
    ]
    if not found:
        raise ValueError(
            "neither config.json nor the tokenizer names a token that ends a reply; set eos_token_id"
        )
    return found[0], sorted(set(found))
