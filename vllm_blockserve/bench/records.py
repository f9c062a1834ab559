"""One record of a data set as a request. It is read whole, or refused with the names of its fields."""

import re
from typing import Any

from vllm_blockserve.bench.workloads import Request

CHAT_FIELDS = ("messages", "conversations", "conversation")
TEXT_FIELDS = ("prompt", "instruction", "question", "problem", "text", "input")
PROMPT_FIELDS = CHAT_FIELDS + TEXT_FIELDS
ANSWER_FIELDS = ("answer", "output", "response", "completion", "target")
SYSTEM_FIELDS = ("system", "system_prompt")
# As in Alpaca and Dolly, these follow an instruction.
INSTRUCTION_PARTS = ("input", "context")
# These belong to the prompt, however short, and only the data set's own template says how.
OTHER_PARTS = {
    *PROMPT_FIELDS,
    *"context passage article choices options history endings suffix tools a b c d".split(),
}
ASIDE = re.compile(
    r"^_|(^|_)(id|answers?|solutions?|explanation|rationale|reasoning|references?|labels?|tests?|notes?|comments?|"
    r"category|subject|topic|source|url|tags|meta|metadata|chosen|rejected|expected|date|author|name|type)(_|$)"
)
SPEAKERS = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
SENTENCE_WORDS = 4

Chat = list[dict[str, str]]


class LineError(Exception):
    """Its arguments are the line and what is wrong there."""


def field_name(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def as_request(line: int, record: Any) -> Request:
    if not isinstance(record, str | dict):
        raise LineError(line, f"{record!r:.60} is neither a string nor an object")
    fields: dict[str, Any] = {}
    for key, value in ({"prompt": record} if isinstance(record, str) else record).items():
        if field_name(key) in fields:
            raise LineError(line, f"two fields are named {field_name(key)!r:.60}; rename one")
        if value not in (None, [], {}) and not (isinstance(value, str) and not value.strip()):
            fields[field_name(key)] = value
    prompt, answer = _take_prompt(line, fields)
    answers = [str(fields.pop(name)).strip() for name in ANSWER_FIELDS if name in fields]
    limit = _max_tokens(line, fields.pop("max_tokens", None))

    texts = [prompt] if isinstance(prompt, str) else [message["content"] for message in prompt]
    if unread := [
        name for name, value in fields.items() if _may_belong(name, value) and value not in texts
    ]:
        names = ", ".join(f"{name:.40}" for name in unread[:8])
        advice = "put it into the prompt, or start its name with _ to leave it out"
        raise LineError(line, f"the text in {names} may belong to the prompt; {advice}")
    if any(re.search("[\ud800-\udfff]", text) for text in texts):
        raise LineError(line, "the prompt has half of a surrogate pair, which is no character")
    return Request(prompt, next(iter(answers), answer), limit)


def _take_prompt(line: int, fields: dict[str, Any]) -> tuple[str | Chat, str | None]:
    """Also gives the last turn of a chat, if that is the assistant's."""
    if (name := next((name for name in PROMPT_FIELDS if name in fields), None)) is None:
        raise LineError(line, f"no prompt; it goes in one of the fields {', '.join(PROMPT_FIELDS)}")
    prompt, answer = fields.pop(name), None
    if name in CHAT_FIELDS or (name == "prompt" and isinstance(prompt, list)):
        prompt = _chat(line, name, prompt)
        answer = prompt.pop()["content"] if prompt[-1]["role"] == "assistant" else None
        if not prompt or prompt[-1]["role"] == "assistant":
            raise LineError(line, f"{name} has no turn for the model to answer")
    else:
        parts = {name: prompt} | {
            part: fields.pop(part)
            for part in INSTRUCTION_PARTS
            if name == "instruction" and part in fields
        }
        prompt = "\n\n".join(_text(line, *part) for part in parts.items())
        if name == "instruction" and parts[name] in str(fields.get("text")):
            del fields["text"]  # Alpaca's whole example, with its answer.
    if system := [
        {"role": "system", "content": _text(line, key, fields.pop(key))}
        for key in SYSTEM_FIELDS
        if key in fields
    ]:
        prompt = system + (
            [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        )
    return prompt, answer


def _chat(line: int, name: str, turns: Any) -> Chat:
    chat = []
    for turn in turns if isinstance(turns, list) else [None]:
        turn = turn if isinstance(turn, dict) else {}
        role, content = turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))
        if not (isinstance(role, str) and isinstance(content, str)) or turn.get("tool_calls"):
            raise LineError(
                line,
                f"{name} must be a list of objects, each with a role and a content string alone",
            )
        chat.append({"role": SPEAKERS.get(role.lower(), role.lower()), "content": content})
    return chat


def _text(line: int, name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise LineError(line, f"{name}={value!r:.60} is not a string")
    return value


def _may_belong(name: str, value: Any) -> bool:
    if name in OTHER_PARTS:
        return True
    return (
        not ASIDE.search(name)
        and isinstance(value, str | list | dict)
        and len(str(value).split()) >= SENTENCE_WORDS
    )


def _max_tokens(line: int, value: Any) -> int | None:
    if value is None:
        return None
    value = str(value).strip()
    # Three digits after a point or comma might be thousands, so they are not guessed at.
    is_number = re.fullmatch(r"\d{1,9}([.,]\d{1,2})?|\d([.,]\d+)?[eE]\+?0?\d", str(value), re.ASCII)
    number = float(str(value).replace(",", ".")) if is_number else 0.0
    if number < 1 or not number.is_integer():
        raise LineError(line, f"max_tokens={value!r:.60} is not a whole number of at least 1")
    return int(number)
