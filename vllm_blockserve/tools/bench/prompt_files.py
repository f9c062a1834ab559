"""A user's own prompts, as people save them. What can't be read for certain is an error that names the line."""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vllm_blockserve.tools.bench.workloads import Request

PROMPT_FIELDS = ("messages", "prompt", "question", "problem", "text", "input")
DELIMITERS = ",;\t|"
# UTF-32's mark starts with UTF-16's, so it goes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
Records = Iterator[tuple[int, Any]]


class LineError(Exception):
    """Its arguments are the line and what is wrong there."""


def read_prompts(path: Path, encoding: str | None = None) -> list[Request]:
    try:
        text = _decode(path.read_bytes(), encoding)
        suffix = path.suffix.lower()
        if suffix in (".csv", ".tsv"):
            records = _csv_records(text)
        elif suffix in (".jsonl", ".ndjson", ".json") or re.match(r'\s*\{\s*"', text):
            records = _json_records(text)
        else:
            records = _lines(text)
        requests = [_request(line, record) for line, record in records]
    except LineError as error:
        raise ValueError(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    if not requests:
        raise ValueError(f"{path}, line 1: the file holds no prompts")
    return requests


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), encoding)
    if encoding is None and b"\0" in data[:2]:  # UTF-16 with no mark, starting with a Latin letter.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    encoding = encoding or "utf-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding that Python knows") from None
    except UnicodeDecodeError as error:
        line = len(re.split(r"\r\n?|\n", data[: error.start].decode(encoding, "replace")))
        advice = "save the file as UTF-8, or name its encoding, as in --encoding cp1252"
        raise LineError(line, f"byte {data[error.start]:#x} is not {encoding}; {advice}") from None
    # Files that were joined have marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if "\0" in text:
        raise LineError(text.count("\n", 0, text.index("\0")) + 1, "a NUL byte, so this is not a text file")
    return unicodedata.normalize("NFC", text)


def _lines(text: str) -> Records:
    return ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def _json_records(text: str) -> Records:
    """One value after another, so that an indented object or one whole array reads too."""
    decoder, blank, line, end = json.JSONDecoder(), re.compile(r"\s*"), 1, 0
    counted = 0
    while (start := blank.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            # An unclosed object is noticed only on the next line.
            on_one_line = re.match(r"[\[{][^\S\n]*\S", text[start : start + 80])
            raise LineError(line if on_one_line else error.lineno, f"not valid JSON: {error.msg}") from None
        is_chat = isinstance(value, list) and value and isinstance(value[0], dict) and "role" in value[0]
        for record in [{"messages": value}] if is_chat else value if isinstance(value, list) else [value]:
            yield line, record


def _csv_records(text: str) -> Records:
    lines = (text.rstrip().removesuffix("```") if text.startswith("```") else text).split("\n")  # Pasted from a chat.
    skipped, delimiter = _find_header(lines)
    reader = csv.reader(
        io.StringIO("\n".join(lines[skipped:])), delimiter=delimiter, strict=True, skipinitialspace=True
    )
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    header: list[str] = []
    line = skipped + 1
    try:
        for cells in reader:
            if not header:
                header = cells
            elif any(cell.strip() for cell in cells[len(header) :]):
                counts = f"{len(cells)} cells under a header of {len(header)}"
                raise LineError(line, f"{counts}; put quotes around a prompt that holds {delimiter!r}")
            elif any(cell.strip() for cell in cells) and cells != header:
                yield line, dict(zip(header, cells))
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise LineError(line, f"not valid CSV ({error}); check the quotes") from None


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The first line that names a prompt column, and its delimiter. A title may stand above it."""
    for index, line in enumerate(lines[:20]):
        splits = {
            mark: next(csv.reader([line[:4096]], delimiter=mark, skipinitialspace=True), []) for mark in DELIMITERS
        }
        found = [mark for mark, cells in splits.items() if set(map(_field_name, cells)) & set(PROMPT_FIELDS)]
        if found:
            return index, max(found, key=lambda mark: len(splits[mark]))
    raise LineError(1, f"no header names the prompts' column; call it one of {', '.join(PROMPT_FIELDS[1:])}")


def _field_name(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def _request(line: int, record: Any) -> Request:
    if not isinstance(record, str | dict):
        raise LineError(line, f"{record!r:.60} is neither a string nor an object")
    fields = {"prompt": record} if isinstance(record, str) else {_field_name(k): v for k, v in record.items()}
    fields = {name: value.strip() if isinstance(value, str) else value for name, value in fields.items()}
    name = next((name for name in PROMPT_FIELDS if name in fields), None)
    if name is None or not (prompt := fields[name]):
        raise LineError(line, f"no prompt; it goes in one of the fields {', '.join(PROMPT_FIELDS)}")
    if name == "messages":
        if not isinstance(prompt, list) or not all(map(_is_message, prompt)):
            raise LineError(line, "messages must be a list of objects, each with a role and a content string")
    elif not isinstance(prompt, str):
        raise LineError(line, f"{name}={prompt!r:.60} is not a string")
    answer = fields.get("answer")
    return Request(prompt, None if answer in (None, "") else str(answer), _max_tokens(line, fields.get("max_tokens")))


def _max_tokens(line: int, value: Any) -> int | None:
    if value in (None, ""):
        return None
    # Three digits after a point or comma might be thousands, so they are not guessed at.
    is_number = re.fullmatch(r"\d{1,9}([.,]\d{1,2})?|\d([.,]\d+)?[eE]\+?0?\d", str(value), re.ASCII)
    number = float(str(value).replace(",", ".")) if is_number else 0.0
    if number < 1 or not number.is_integer():
        raise LineError(line, f"max_tokens={value!r:.60} is not a whole number of at least 1")
    return int(number)


def _is_message(message: Any) -> bool:
    return isinstance(message, dict) and all(isinstance(message.get(key), str) for key in ("role", "content"))
