"""Advice for a user who sends a name that is not an option: a typo, or another sampler's name."""

import difflib
import functools
from collections.abc import Iterable, Mapping
from typing import Any

from vllm_blockserve.decoding import sampler_names
from vllm_blockserve.decoding.values import OptionSpec, normalize_name

# How like a known name an unknown one must be, from 0 to 1, in --additional-config.
SERVER_OPTION_SIMILARITY = 0.6
CONFIG_KEY_SIMILARITY = 0.75  # Other plugins have keys beside BlockServe's.

MAX_NAME_CHARS = 80  # A client chooses the names, and comparing two takes quadratic time.
MIN_CHARS_FOR_TWO_TYPOS = 12
MIN_ABBREVIATION_SHARE = 0.65
MIN_ABBREVIATION_CHARS = 6
# Each is as near to an option's name as a typo, and is more likely to be another plugin's key.
ORDINARY_WORDS = frozenset(
    {"role", "rude", "rune", "ruse", "rile", "mule", "ruled", "ruler"}
    | {"batch", "catch", "hatch", "latch", "match", "patch", "witch", "swatch"}
    | {"stops", "stems", "seps", "actor", "factory", "cached", "caches", "ache"}
    | {"sampled", "sampler", "simples", "confide", "decodeworker"}
)


def closest_name(key: str, names: Iterable[str], min_similarity: float) -> str | None:
    name = normalize_name(key)[:MAX_NAME_CHARS]
    matches = difflib.get_close_matches(name, names, n=1, cutoff=min_similarity)
    return matches[0] if matches else None


def advice_for_key(key: str, value: Any, specs: Mapping[str, OptionSpec]) -> str | None:
    """Advice for an unknown key among the options. None if it may be another plugin's."""
    if sampler_names.asks_for_nothing(key, value):
        return None
    if parameter := sampler_names.sampling_param(key):
        return (
            f"send {parameter} as a parameter of the request itself, outside vllm_xargs and "
            "extra_args"
        )
    if reason := sampler_names.unsupported_reason(key):
        return reason
    if intended := intended_option(key, specs):
        return f"did you mean {intended!r}?"
    return None


def advice_for_http_field(
    field: str, specs: Mapping[str, OptionSpec], container: str | None = "vllm_xargs"
) -> str | None:
    """Advice for an unknown field of an HTTP request. None if it is not about decoding.

    `container` is the dotted path of the field that holds the route's options, if it has one.
    """
    if parameter := sampler_names.sampling_param(field):
        if parameter == field:
            return "this route does not take it"
        return f"send it as {parameter}"
    if reason := sampler_names.unsupported_reason(field):
        return reason
    intended = intended_option(field, specs)
    if not intended:
        return None
    if container is None:
        return f"this route takes no options; send {intended} in vllm_xargs on another route"
    example = f'"{intended}": ...'
    for name in reversed(container.split(".")):
        example = f'"{name}": {{{example}}}'
    return f"it goes inside {container}, as in {example}"


def intended_option(key: str, specs: Mapping[str, OptionSpec]) -> str | None:
    """The option that the key names, misspells, or has another sampler's name for."""
    letters = sampler_names.letters_of(key)
    for name, spec in specs.items():
        if letters in _letters_of_each(name, *spec.suggest_for):
            return name
    if letters in ORDINARY_WORDS:
        return None
    typed = normalize_name(key)
    for name, spec in specs.items():
        # A request has no server options to misspell, so `port` is not taken for `sort`.
        if not spec.server_only and _is_typo(typed, name):
            return name
    return None


@functools.cache
def _letters_of_each(*names: str) -> frozenset[str]:
    return frozenset(map(sampler_names.letters_of, names))


def _is_typo(typed: str, name: str) -> bool:
    """Whether it is the name with a slip or two, or with its end cut off."""
    min_chars = max(MIN_ABBREVIATION_CHARS, MIN_ABBREVIATION_SHARE * len(name))
    if len(typed) >= min_chars and name.startswith(typed):
        return True
    max_edits = 2 if len(name) >= MIN_CHARS_FOR_TWO_TYPOS else 1
    return _is_within_edits(typed, name, max_edits)


def _is_within_edits(typed: str, name: str, max_edits: int) -> bool:
    """An edit adds, drops or replaces a letter, or swaps two neighbors."""
    if abs(len(typed) - len(name)) > max_edits:
        return False
    while typed and typed[:1] == name[:1]:
        typed = typed[1:]
        name = name[1:]
    if typed == name:
        return True
    if max_edits == 0:
        return False

    remainders = [(typed[1:], name), (typed, name[1:]), (typed[1:], name[1:])]
    if typed[:2] == name[:2][::-1]:
        remainders.append((typed[2:], name[2:]))
    return any(_is_within_edits(*remainder, max_edits - 1) for remainder in remainders)
