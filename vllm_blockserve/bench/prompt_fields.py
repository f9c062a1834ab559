"""Turns one record of a prompt file into a request, for the field names of common datasets.

A benchmark on half of each prompt would mislead. So a record is rejected if it has a field that
may belong to the prompt and that this module can't place.
"""

import re
from typing import Any

from vllm_blockserve.bench.workloads import Chat, Request

# In each of these, the first field that a record has is used.
CHAT_FIELDS = ("messages", "conversations", "conversation")
TEXT_FIELDS = ("prompt", "instruction", "question", "problem", "text", "input")
PROMPT_FIELDS = CHAT_FIELDS + TEXT_FIELDS
ANSWER_FIELDS = ("answer", "output", "response", "completion", "target")

SYSTEM_FIELDS = ("system", "system_prompt")
INSTRUCTION_INPUT_FIELDS = ("input", "context")  # They follow an instruction in Alpaca and Dolly.
SHAREGPT_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}

# Fields that belong to the prompt however short they are. Only the dataset's template says where.
PROMPT_PART_FIELDS = {
    *PROMPT_FIELDS,
    *("context", "passage", "article", "history", "suffix", "tools"),
    *("choices", "options", "endings", "a", "b", "c", "d"),
}
# Fields that don't belong to the prompt however long they are.
METADATA_FIELD = re.compile(
    r"^_|(^|_)(id|answers?|solutions?|explanation|rationale|reasoning|references?|labels?|tests?|"
    r"notes?|comments?|category|subject|topic|source|url|tags|meta|metadata|chosen|rejected|"
    r"expected|date|author|name|type)(_|$)"
)
# Any other field may belong to the prompt if it is as long as a sentence.
MIN_SENTENCE_WORDS = 4

# As spreadsheets write whole numbers: 64, 64.0, 64,00 or 6.4E+01. Three digits after the point or
# comma might be thousands, so they are rejected.
SPREADSHEET_NUMBER = re.compile(r"\d{1,9}([.,]\d{1,2})?|\d([.,]\d+)?[eE]\+?0?\d", re.ASCII)
SURROGATE = re.compile("[\ud800-\udfff]")

Fields = dict[str, Any]


class RecordError(Exception):
    """A record can't be read. The caller knows its file and line."""


def normalize_field_name(name: str) -> str:
    """For example, "Max Tokens" becomes "max_tokens"."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def parse_record(record: Any) -> Request:
    """`record` is a line of text, a JSON value, or a line of CSV as a dict."""
    # Each step removes the fields that it uses, so that the rest can be checked at the end.
    fields = _non_empty_fields(record)
    prompt, answer = _pop_prompt(fields)
    prompt = _pop_system_messages(fields, prompt)
    answers = [str(fields.pop(name)).strip() for name in ANSWER_FIELDS if name in fields]
    if answers:
        answer = answers[0]
    max_tokens = None
    if "max_tokens" in fields:
        max_tokens = _parse_max_tokens(fields.pop("max_tokens"))

    texts = [prompt] if isinstance(prompt, str) else [message["content"] for message in prompt]
    _check_unused_fields(fields, texts)
    if any(SURROGATE.search(text) for text in texts):
        raise RecordError("the prompt has half of a surrogate pair, which is not a character")
    return Request(prompt=prompt, answer=answer, max_tokens=max_tokens)


def _non_empty_fields(record: Any) -> Fields:
    if isinstance(record, str):
        record = {"prompt": record}
    if not isinstance(record, dict):
        raise RecordError(f"{record!r:.60} is neither a string nor an object")

    fields = {}
    for key, value in record.items():
        name = normalize_field_name(key)
        if name in fields:
            raise RecordError(f"two fields are named {name!r:.60}; rename one")
        is_blank_text = isinstance(value, str) and not value.strip()
        if value not in (None, [], {}) and not is_blank_text:
            fields[name] = value
    return fields


def _pop_prompt(fields: Fields) -> tuple[str | Chat, str | None]:
    """Return the prompt and, for a chat that ends with the assistant's turn, that answer."""
    name = next((name for name in PROMPT_FIELDS if name in fields), None)
    if name is None:
        raise RecordError(f"no prompt; it goes in one of the fields {', '.join(PROMPT_FIELDS)}")
    value = fields.pop(name)

    if name in CHAT_FIELDS or (name == "prompt" and isinstance(value, list)):
        chat = _parse_chat(name, value)
        answer = None
        if chat[-1]["role"] == "assistant":
            answer = chat.pop()["content"]
        if not chat or chat[-1]["role"] == "assistant":
            raise RecordError(f"{name} has no turn for the model to answer")
        return chat, answer

    parts = [_require_string(name, value)]
    if name == "instruction":
        for input_name in INSTRUCTION_INPUT_FIELDS:
            if input_name in fields:
                parts.append(_require_string(input_name, fields.pop(input_name)))
        if "text" in fields and value in str(fields["text"]):
            del fields["text"]  # Alpaca repeats the whole example there, with its answer.
    return "\n\n".join(parts), None


def _pop_system_messages(fields: Fields, prompt: str | Chat) -> str | Chat:
    """Return the prompt, as a chat after the record's system messages if it has any."""
    system_messages = [
        {"role": "system", "content": _require_string(name, fields.pop(name))}
        for name in SYSTEM_FIELDS
        if name in fields
    ]
    if not system_messages:
        return prompt
    if isinstance(prompt, str):
        return [*system_messages, {"role": "user", "content": prompt}]
    return system_messages + prompt


def _parse_chat(name: str, turns: Any) -> Chat:
    """Read OpenAI's `role` and `content`, or ShareGPT's `from` and `value`."""
    error = f"{name} must be a list of objects, each with a role, string content and no tool calls"
    if not isinstance(turns, list):
        raise RecordError(error)
    chat = []
    for turn in turns:
        if not isinstance(turn, dict) or turn.get("tool_calls"):
            raise RecordError(error)
        role = turn.get("role", turn.get("from"))
        content = turn.get("content", turn.get("value"))
        if not isinstance(role, str) or not isinstance(content, str):
            raise RecordError(error)
        role = role.lower()
        chat.append({"role": SHAREGPT_ROLES.get(role, role), "content": content})
    return chat


def _require_string(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise RecordError(f"{name}={value!r:.60} is not a string")
    return value


def _parse_max_tokens(value: Any) -> int:
    text = str(value).strip()
    if SPREADSHEET_NUMBER.fullmatch(text):
        number = float(text.replace(",", "."))
        if number >= 1 and number.is_integer():
            return int(number)
    raise RecordError(f"max_tokens={text!r:.60} is not a whole number of at least 1")


def _check_unused_fields(fields: Fields, prompt_texts: list[str]) -> None:
    names = [
        name
        for name, value in fields.items()
        if _may_belong_to_prompt(name, value) and value not in prompt_texts
    ]
    if names:
        listed = ", ".join(f"{name:.40}" for name in names[:8])
        raise RecordError(
            f"the text in {listed} may belong to the prompt; put it into the prompt, or start "
            "its name with _ to leave it out"
        )


def _may_belong_to_prompt(name: str, value: Any) -> bool:
    if name in PROMPT_PART_FIELDS:
        return True
    if METADATA_FIELD.search(name) or not isinstance(value, str | list | dict):
        return False
    return len(str(value).split()) >= MIN_SENTENCE_WORDS
