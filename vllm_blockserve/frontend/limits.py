"""The sizes past which a request is refused, so that none can keep the server from the others."""

import json
from typing import Any

from vllm.sampling_params import SamplingParams

from vllm_blockserve.frontend.errors import RequestError

BODY_BYTES, BODY_BYTES_PER_POSITION = 4 * 2**20, 16
TOKEN_LIST_ENTRIES = 2**18
STOP_ENTRIES, STOP_CHARACTERS = 1024, 2**16
GRAMMAR_CHARACTERS = 2**18
TEMPLATE_CHARACTERS_PER_POSITION = 32
CHOICES = 2**14
# Each choice takes its own copy of the prompt and the lists to the engine.
COPIED_ENTRIES = 2**23
GRAMMAR_FIELDS = ("json", "regex", "choice", "grammar", "structural_tag")


def require(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise RequestError(f"{name} has {size} {unit}, and the limit is {limit}", parameter=name)


def body_bytes(max_model_len: int) -> int:
    return BODY_BYTES + BODY_BYTES_PER_POSITION * max_model_len


def check_sizes(params: SamplingParams) -> int:
    """Before anything walks the lists. Gives the number of their entries."""
    lists = {name: len(getattr(params, name) or ()) for name in ("allowed_token_ids", "logit_bias")}
    for name, size in lists.items():
        require(name, size, TOKEN_LIST_ENTRIES, "entries")
    for name in ("stop", "bad_words", "stop_token_ids"):
        lists[name] = len(entries := getattr(params, name) or ())
        require(name, len(entries), STOP_ENTRIES, "entries")
        require(name, sum(len(str(entry)) for entry in entries), STOP_CHARACTERS, "characters")
    grammar = [getattr(params.structured_outputs, name, None) for name in GRAMMAR_FIELDS]
    size = sum(
        len(part if isinstance(part, str) else json.dumps(part, default=str))
        for part in grammar
        if part
    )
    require("structured_outputs", size, GRAMMAR_CHARACTERS, "characters")
    return sum(lists.values()) + size


def check_total(call: Any, choices: int, entries: int) -> None:
    """Count these choices, each of so many entries, towards all that one call asks for."""
    call.choices += choices
    call.entries += choices * entries
    require("n", call.choices, CHOICES, "choices, over all prompts")
    require("n", call.entries, COPIED_ENTRIES, "prompt tokens and list entries, over all choices")
