"""What a user meant by a name that is not one of our options."""

import difflib
from collections.abc import Iterable

from vllm_blockserve.decoding.values import plain

# The published samplers' words for our options, which no likeness of spelling would find.
OUR_WORDS = {
    "block_length": "block_size bd_size",
    "rule": "remasking remasking_strategy alg algorithm",
    "cache": "use_cache dual_cache",
    "steps": "num_steps diffusion_steps denoising_steps",
    "threshold": "confidence_threshold",
    "guidance": "cfg cfg_scale guidance_scale",
    "end_tokens": "logits_eos_inf confidence_eos_eot_inf eos_penalty",
    "sub_block_length": "small_block_size",
    "sub_block_cache": "use_block_cache",
    "samples": "mc_num",
}
VLLM_WORDS = {
    "max_tokens": "max_tokens gen_length max_new_tokens max_length",
    "temperature": "temperature",
    "top_p": "top_p",
    "top_k": "top_k",
    "min_p": "min_p",
    "seed": "seed",
    "repetition_penalty": "repetition_penalty",
    "ignore_eos": "ignore_eos eos_early_stop",
    "stop_token_ids": "stop_token_ids stopping_criteria_idx",
}
LEFT_OUT = {
    "random orders of decoding are not offered": "alg_temp order_temperature",
    "the entropy-bounded order is not offered": "eb_threshold",
    "a pass always fixes at least one token, and has no other floor": "minimal_topk num_to_transfer",
    "the mask comes from the checkpoint; change it with --hf-overrides": "mask_id mask_token_id",
}
OURS, VLLMS, REASONS = (
    {word: meaning for meaning, words in table.items() for word in words.split()}
    for table in (OUR_WORDS, VLLM_WORDS, LEFT_OUT)
)


def nearest(key: str, names: Iterable[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(plain(key)[:80], names, 1, cutoff)), None)


def advice(key: str, options: Iterable[str], cutoff: float) -> str | None:
    """For a key among the options. None if it looks like another plugin's."""
    name = plain(key)
    if name in VLLMS:
        return f"send {VLLMS[name]} as a parameter of the request itself, outside vllm_xargs and extra_args"
    meant = OURS.get(name) or nearest(key, options, cutoff)
    return REASONS.get(name) or (meant and f"did you mean {meant!r}?")


def advice_outside(key: str, options: Iterable[str]) -> str | None:
    """For an unknown field of an HTTP request. None if it was not meant for the sampler."""
    name = plain(key)
    if name in VLLMS:
        return f"send it as {VLLMS[name]}" if VLLMS[name] != key else "this route does not take it"
    meant = name if name in options else OURS.get(name) or nearest(key, options, cutoff=0.85)
    return REASONS.get(name) or (
        meant and f'it goes inside vllm_xargs, as in "vllm_xargs": {{"{meant}": ...}}'
    )
