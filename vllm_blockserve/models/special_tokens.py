"""Find the mask token and the tokens that end a reply. config.json names only some of them."""

import copy

from transformers import PretrainedConfig
from vllm.config import ModelConfig
from vllm.tokenizers import TokenizerLike, cached_tokenizer_from_config


def get_tokenizer(model_config: ModelConfig) -> TokenizerLike:
    """The model's tokenizer, even with --skip-tokenizer-init: replies need their end tokens."""
    with_tokenizer = copy.copy(model_config)
    with_tokenizer.skip_tokenizer_init = False
    return cached_tokenizer_from_config(with_tokenizer)


def resolve_mask_token_id(model_config: ModelConfig) -> None:
    """Validate `hf_config.mask_token_id`. If it is missing, set it from the tokenizer first."""
    config = model_config.hf_config
    if getattr(config, "mask_token_id", None) is None and config.mask_token_candidates:
        vocab = get_tokenizer(model_config).get_vocab()
        token_ids = (vocab[token] for token in config.mask_token_candidates if token in vocab)
        config.mask_token_id = next(token_ids, None)

    mask_id = getattr(config, "mask_token_id", None)
    if not isinstance(mask_id, int):
        problem = f"{model_config.model} has no mask_token_id in its config.json"
        if config.mask_token_candidates:
            problem += (
                f", and no token {' or '.join(config.mask_token_candidates)} in its tokenizer"
            )
        raise ValueError(f"{problem}; give one in --hf-overrides")
    if not 0 <= mask_id < config.vocab_size:
        raise ValueError(
            f"mask_token_id={mask_id} is no token of {model_config.model}, whose vocab_size is "
            f"{config.vocab_size}; correct it in config.json or in --hf-overrides"
        )


def find_end_token_ids(config: PretrainedConfig, tokenizer: TokenizerLike) -> tuple[int, list[int]]:
    """Return the id of end-of-text, and the sorted ids of all tokens that end a reply."""
    vocab = tokenizer.get_vocab()
    config_eos_ids = getattr(config, "eos_token_id", None)
    if not isinstance(config_eos_ids, list):
        config_eos_ids = [config_eos_ids]
    # The first of these that the model has is its end-of-text.
    candidates = [
        vocab.get(config.end_of_text),
        *config_eos_ids,
        tokenizer.eos_token_id,
        vocab.get(config.end_of_turn),
        getattr(tokenizer, "pad_token_id", None),  # Some fine-tunes end a reply with padding.
    ]
    end_ids = [
        token_id
        for token_id in candidates
        if token_id not in (None, config.mask_token_id) and token_id < config.vocab_size
    ]
    if not end_ids:
        raise ValueError(
            "neither config.json nor the tokenizer names a token that ends a reply; "
            "set eos_token_id in --hf-overrides"
        )
    return end_ids[0], sorted(set(end_ids))
