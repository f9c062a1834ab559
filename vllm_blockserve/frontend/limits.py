"""Limits on a request's size, so that one client can't stall the server for the others."""

import json

from vllm.sampling_params import SamplingParams, StructuredOutputsParams

from vllm_blockserve.frontend.api_call import APICall
from vllm_blockserve.frontend.errors import RequestError

# These grow with max_model_len.
BASE_BODY_BYTES = 4 * 2**20
BODY_BYTES_PER_POSITION = 16
TEMPLATE_CHARS_PER_POSITION = 32

# For each parameter of a request.
MAX_TOKEN_LIST_ENTRIES = 2**18
MAX_STOP_ENTRIES = 1024
MAX_STOP_CHARS = 2**16
MAX_GRAMMAR_CHARS = 2**18

# For an API call as a whole. Each choice takes its own copy of the prompt and of the parameters
# to the engine.
MAX_CHOICES_PER_CALL = 2**14
MAX_ENTRIES_PER_CALL = 2**23

GRAMMAR_FIELDS = ("json", "regex", "choice", "grammar", "structural_tag")


def max_body_bytes(max_model_len: int) -> int:
    return BASE_BODY_BYTES + BODY_BYTES_PER_POSITION * max_model_len


def validate_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise RequestError(f"{name} has {size} {unit}, and the limit is {limit}", parameter=name)


def validate_param_sizes(params: SamplingParams) -> int:
    """Check the parameters of unbounded size.

    Returns their number of entries, in which each character of a grammar counts as one.
    """
    num_entries = 0
    for name in ("allowed_token_ids", "logit_bias"):
        entries = getattr(params, name) or ()
        validate_size(name, len(entries), MAX_TOKEN_LIST_ENTRIES, "entries")
        num_entries += len(entries)

    for name in ("stop", "bad_words", "stop_token_ids"):
        entries = getattr(params, name) or ()
        validate_size(name, len(entries), MAX_STOP_ENTRIES, "entries")
        num_chars = sum(len(str(entry)) for entry in entries)
        validate_size(name, num_chars, MAX_STOP_CHARS, "characters")
        num_entries += len(entries)

    num_grammar_chars = _count_grammar_chars(params.structured_outputs)
    validate_size("structured_outputs", num_grammar_chars, MAX_GRAMMAR_CHARS, "characters")
    return num_entries + num_grammar_chars


def _count_grammar_chars(structured_outputs: StructuredOutputsParams | None) -> int:
    num_chars = 0
    for name in GRAMMAR_FIELDS:
        value = getattr(structured_outputs, name, None)
        if isinstance(value, str):
            num_chars += len(value)
        elif value:
            num_chars += len(json.dumps(value, default=str))
    return num_chars


def add_to_call(call: APICall, num_choices: int, num_entries_per_choice: int) -> None:
    """Count one prompt's choices towards the call's totals, and check those."""
    call.num_choices += num_choices
    call.num_entries += num_choices * num_entries_per_choice
    validate_size("n", call.num_choices, MAX_CHOICES_PER_CALL, "choices, over all prompts")
    validate_size(
        "n",
        call.num_entries,
        MAX_ENTRIES_PER_CALL,
        "prompt tokens and list entries, over all choices",
    )
