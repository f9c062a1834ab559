"""Advice for a user who sends a name that is not an option: a typo, or another sampler's name."""

import difflib
from collections.abc import Iterable, Mapping

from vllm_blockserve.decoding.values import OptionSpec, normalize_name

# How like an option's name an unknown name must be to count as a typo of it, from 0 to 1. The more
# unrelated names a place may hold, the higher this is.
SERVER_OPTION_SIMILARITY = 0.6
SHARED_KEY_SIMILARITY = 0.75  # Other plugins have keys in extra_args and --additional-config too.
HTTP_FIELD_SIMILARITY = 0.85

# Names that the authors' samplers take, and the sampling parameter of vLLM that does the same.
SAMPLING_PARAM_NAMES = {
    "max_tokens": "max_tokens",
    "gen_length": "max_tokens",
    "max_new_tokens": "max_tokens",
    "max_length": "max_tokens",
    "temperature": "temperature",
    "top_p": "top_p",
    "top_k": "top_k",
    "min_p": "min_p",
    "seed": "seed",
    "repetition_penalty": "repetition_penalty",
    "ignore_eos": "ignore_eos",
    "eos_early_stop": "ignore_eos",
    "stop_token_ids": "stop_token_ids",
    "stopping_criteria_idx": "stop_token_ids",
}

_NO_RANDOM_ORDER = "random orders of decoding are not offered"
_NO_MINIMUM = "a step always unmasks at least one token, and has no other minimum"
_MASK_IS_NO_OPTION = "the mask token comes from the checkpoint; change it with --hf-overrides"
# Names that the authors' samplers take and that have no counterpart, with the reason.
UNSUPPORTED_NAMES = {
    "alg_temp": _NO_RANDOM_ORDER,
    "order_temperature": _NO_RANDOM_ORDER,
    "eb_threshold": "the entropy-bounded order is not offered",
    "minimal_topk": _NO_MINIMUM,
    "num_to_transfer": _NO_MINIMUM,
    "mask_id": _MASK_IS_NO_OPTION,
    "mask_token_id": _MASK_IS_NO_OPTION,
}


def closest_name(key: str, names: Iterable[str], min_similarity: float) -> str | None:
    # The key is cut short because difflib takes quadratic time.
    matches = difflib.get_close_matches(normalize_name(key)[:80], names, n=1, cutoff=min_similarity)
    return matches[0] if matches else None


def advice_for_key(key: str, specs: Mapping[str, OptionSpec], min_similarity: float) -> str | None:
    """Advice for an unknown key among the options. None if it looks like another plugin's."""
    name = normalize_name(key)
    if name in SAMPLING_PARAM_NAMES:
        return (
            f"send {SAMPLING_PARAM_NAMES[name]} as a parameter of the request itself, outside "
            "vllm_xargs and extra_args"
        )
    if name in UNSUPPORTED_NAMES:
        return UNSUPPORTED_NAMES[name]
    if intended := _intended_option(name, specs, min_similarity):
        return f"did you mean {intended!r}?"
    return None


def advice_for_http_field(field: str, specs: Mapping[str, OptionSpec]) -> str | None:
    """Advice for an unknown field of an HTTP request. None if it is not about decoding."""
    name = normalize_name(field)
    if name in SAMPLING_PARAM_NAMES:
        if SAMPLING_PARAM_NAMES[name] == field:
            return "this route does not take it"
        return f"send it as {SAMPLING_PARAM_NAMES[name]}"
    if name in UNSUPPORTED_NAMES:
        return UNSUPPORTED_NAMES[name]
    if intended := _intended_option(name, specs, HTTP_FIELD_SIMILARITY):
        return f'it goes inside vllm_xargs, as in "vllm_xargs": {{"{intended}": ...}}'
    return None


def _intended_option(
    name: str, specs: Mapping[str, OptionSpec], min_similarity: float
) -> str | None:
    for option_name, spec in specs.items():
        if name in spec.suggest_for:
            return option_name
    return closest_name(name, specs, min_similarity)
