"""A user's own prompts, as people save them. What can't be read for certain is an error that names the line."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vllm_blockserve.bench.records import (
    PROMPT_FIELDS,
    TEXT_FIELDS,
    LineError,
    as_request,
    field_name,
)
from vllm_blockserve.bench.workloads import Request

MAX_BYTES = 2**30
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


def read_prompts(path: Path, encoding: str | None = None) -> list[Request]:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} has {size} bytes, and the limit is {MAX_BYTES}; give a part of it"
        )
    try:
        text = _decode(path.read_bytes(), encoding)
        suffix = path.suffix.lower()
        if suffix in (".csv", ".tsv"):
            records = _csv_records(text)
        elif suffix in (".jsonl", ".ndjson", ".json") or re.match(r'\s*\{\s*"', text):
            records = _json_records(text)
        else:
            records = _lines(text)
        requests = [as_request(line, record) for line, record in records]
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
    text = re.sub(r"\r*\n|\r", "\n", text.rstrip("\x1a"))
    text = re.sub(r'(?m)^\ufeff+|(?<=[}\]])\ufeff+(?=[{\[]\s*["{])', "", text)
    if "\0" in text:
        raise LineError(
            text.count("\n", 0, text.index("\0")) + 1, "a NUL byte, so this is not a text file"
        )
    return text


def _lines(text: str) -> Records:
    return ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())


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
            raise LineError(
                line if on_one_line else error.lineno, f"not valid JSON: {error.msg}"
            ) from None
        except (RecursionError, ValueError) as error:
            raise LineError(
                line, f"JSON that is nested too deeply, or has too long a number: {error!s:.80}"
            ) from None
        is_chat = (
            isinstance(value, list) and value and isinstance(value[0], dict) and "role" in value[0]
        )
        for record in (
            [{"messages": value}] if is_chat else value if isinstance(value, list) else [value]
        ):
            yield line, record


def _csv_records(text: str) -> Records:
    lines = (text.rstrip().removesuffix("```") if text.startswith("```") else text).split(
        "\n"
    )  # Pasted from a chat.
    skipped, delimiter = _find_header(lines)
    reader = csv.reader(
        io.StringIO("\n".join(lines[skipped:])),
        delimiter=delimiter,
        strict=True,
        skipinitialspace=True,
    )
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    header: list[str] = []
    line = skipped + 1
    try:
        for cells in reader:
            if not header:
                header, names = cells, [field_name(cell) for cell in cells if cell.strip()]
                for name in (name for name in names if names.count(name) > 1):
                    raise LineError(line, f"two columns are named {name!r:.60}; rename one")
            elif any(cell.strip() for cell in cells[len(header) :]):
                counts = f"{len(cells)} cells under a header of {len(header)}"
                raise LineError(
                    line, f"{counts}; put quotes around a prompt that holds {delimiter!r}"
                )
            elif any(cell.strip() for cell in cells) and cells != header:
                yield line, dict(zip(header, cells))
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise LineError(line, f"not valid CSV ({error}); check the quotes") from None


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The first line that names a prompt column, and its delimiter. A title may stand above it."""
    for index, line in enumerate(lines[:20]):
        splits = {
            mark: next(csv.reader([line[:4096]], delimiter=mark, skipinitialspace=True), [])
            for mark in DELIMITERS
        }
        found = [
            mark
            for mark, cells in splits.items()
            if set(map(field_name, cells)) & set(PROMPT_FIELDS)
        ]
        if found:
            return index, max(found, key=lambda mark: len(splits[mark]))
    raise LineError(
        1, f"no header names the prompts' column; call it one of {', '.join(TEXT_FIELDS)}"
    )
