"""Limits on a request's size, so that one client can't stall the server for the others."""

import json
from typing import Any

import msgspec
from pydantic import BaseModel
from vllm.sampling_params import SamplingParams, StructuredOutputsParams
from vllm.v1.engine import EngineCoreRequest

from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY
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
MAX_MESSAGES = 2**14

# For an API call as a whole. Each choice takes its own copy of the prompt and of the parameters
# to the engine.
MAX_CHOICES_PER_CALL = 2**14
MAX_ENTRIES_PER_CALL = 2**23
MAX_BYTES_PER_CALL = 2**28

GRAMMAR_FIELDS = ("json", "regex", "choice", "grammar", "structural_tag", "whitespace_pattern")
# In the bodies of completions, batches of chats and /generative_scoring.
PROMPT_FIELDS = ("prompt", "messages", "items")


class _MessageLists(msgspec.Struct):
    """The fields of a body that hold a conversation. `Raw` leaves each entry unparsed."""

    messages: list[msgspec.Raw] = msgspec.field(default_factory=list)
    input: list[msgspec.Raw] | str | None = None


def max_body_bytes(max_model_len: int) -> int:
    return BASE_BODY_BYTES + BODY_BYTES_PER_POSITION * max_model_len


def validate_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise RequestError(f"{name} has {size} {unit}, and the limit is {limit}", parameter=name)


def validate_num_messages(body: bytes) -> None:
    """This reads the raw body, because vLLM validates each message on the event loop."""
    if len(body) < 2 * MAX_MESSAGES:  # Each entry of a list takes at least two bytes.
        return
    try:
        lists = msgspec.json.decode(body, type=_MessageLists)
    except (msgspec.DecodeError, RecursionError):
        return  # The fields are no lists, or vLLM will say what is wrong.
    validate_size("messages", len(lists.messages), MAX_MESSAGES, "entries")
    if isinstance(lists.input, list):
        validate_size("input", len(lists.input), MAX_MESSAGES, "entries")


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
    num_entries += sum(map(len, params.bad_words_token_ids or ()))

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
    _validate_num_choices(call.num_choices)
    _validate_num_entries(call.num_entries)


def add_copies_to_call(call: APICall, request: EngineCoreRequest, parser_kwargs: Any) -> None:
    """Count the rest of what each choice copies, such as its id and other plugins' arguments."""
    params = request.sampling_params
    other_args = [value for key, value in params.extra_args.items() if key != EXTRA_ARGS_KEY]
    call.num_entries += params.n * _count_nested_entries([*other_args, parser_kwargs])
    _validate_num_entries(call.num_entries)

    message = msgspec.msgpack.encode((request, parser_kwargs), enc_hook=repr)
    call.num_bytes += params.n * len(message)
    _validate_num_bytes(call.num_bytes)


def validate_call_size(request: BaseModel) -> None:
    """Check what an HTTP request's body already shows, before vLLM works on each prompt."""
    known_fields = type(request).model_fields
    prompt_field = next((name for name in PROMPT_FIELDS if name in known_fields), None)
    if prompt_field is None:
        return
    prompts = getattr(request, prompt_field)
    # Otherwise it is one prompt: a text, token ids or messages.
    is_list = isinstance(prompts, list) and prompts and isinstance(prompts[0], str | list)
    num_prompts = len(prompts) if is_list else 1
    n = (request.n or 1) if "n" in known_fields else 1  # type: ignore[attr-defined]
    _validate_num_choices(num_prompts * n)

    if num_prompts > 1:
        shared_fields = request.model_fields_set - {prompt_field}
        num_shared_bytes = sum(len(repr(getattr(request, name))) for name in shared_fields)
        _validate_num_bytes(num_prompts * num_shared_bytes)
    if n > 1 and getattr(request, "echo", False):
        # Truncation shortens a prompt's tokens, but not the text that each choice repeats.
        _validate_num_bytes(n * len(repr(prompts)))


def _count_nested_entries(values: list[Any]) -> int:
    """The entries of all the lists and dicts within some JSON values."""
    num_entries = 0
    pending = list(values)
    while pending:
        value = pending.pop()
        if isinstance(value, list | dict):
            num_entries += len(value)
            pending += value.values() if isinstance(value, dict) else value
    return num_entries


def _validate_num_choices(num_choices: int) -> None:
    _validate_total(num_choices, MAX_CHOICES_PER_CALL, "choices, over all prompts")


def _validate_num_entries(num_entries: int) -> None:
    unit = "prompt tokens and list entries, over all choices"
    _validate_total(num_entries, MAX_ENTRIES_PER_CALL, unit)


def _validate_num_bytes(num_bytes: int) -> None:
    unit = "bytes of prompts and parameters, over all choices"
    _validate_total(num_bytes, MAX_BYTES_PER_CALL, unit)


def _validate_total(total: int, limit: int, unit: str) -> None:
    if total > limit:
        raise RequestError(
            f"n has {total} {unit}, and the limit is {limit}; split the call into several",
            parameter="n",
        )
