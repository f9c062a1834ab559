"""Reads the JSON values of a file one at a time, so that its size costs no memory.

In JSON Lines, a line that can't be read is reported and skipped. An array, or indented objects,
are read too, but there an error ends the reading: nothing marks where the next value begins.
"""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from vllm_blockserve.tools.text_encoding import DOS_END_OF_FILE

MAX_VALUE_CHARS = 2**26
CHUNK_CHARS = 2**16

# Concatenated files have byte order marks in the middle.
_BETWEEN_VALUES = rf"\s,\ufeff{DOS_END_OF_FILE}"
NEXT_VALUE_IN_LINE = re.compile(rf"[^{_BETWEEN_VALUES}]")
NEXT_VALUE_IN_DOCUMENT = re.compile(rf"[^{_BETWEEN_VALUES}\[\]]")
# An array of objects, or an object that is still open after its first line's brace.
STARTS_DOCUMENT = re.compile(r'[\s\ufeff]*(\[\s*\{|\{[^\S\n]*\n[^\S\n]*")')

# Bytes that are not of the file's encoding become a character that no decoder gives.
DECODING_ERRORS = "blockserve-mark"
UNDECODABLE = "\udfff"
codecs.register_error(DECODING_ERRORS, lambda error: (UNDECODABLE, error.end))  # type: ignore[attr-defined]

_decoder = json.JSONDecoder()


@dataclass(frozen=True)
class JSONValue:
    line_number: int  # Of its first line.
    value: Any = None
    problem: str | None = None


def read_json_values(file: TextIO) -> Iterator[JSONValue]:
    """Read the file from its start. It must be open with `errors=DECODING_ERRORS`."""
    file.seek(0)
    is_document = STARTS_DOCUMENT.match(file.read(CHUNK_CHARS))
    file.seek(0)
    return _read_document(file) if is_document else _read_lines(file)


def _read_lines(file: TextIO) -> Iterator[JSONValue]:
    line_number = 0
    while line := file.readline(MAX_VALUE_CHARS + 1):
        line_number += 1
        if len(line.removesuffix("\n")) <= MAX_VALUE_CHARS:
            yield from _parse_line(line.rstrip(), line_number, file.encoding)
            continue
        while line and not line.endswith("\n"):
            line = file.readline(CHUNK_CHARS)
        yield JSONValue(line_number, problem=f"longer than {MAX_VALUE_CHARS} characters")


def _parse_line(line: str, line_number: int, encoding: str) -> Iterator[JSONValue]:
    """A line has two values where a file with no final newline was joined to another."""
    end = 0
    while next_value := NEXT_VALUE_IN_LINE.search(line, end):
        try:
            value, end = _decoder.raw_decode(line, next_value.start())
        except (ValueError, RecursionError) as error:
            yield JSONValue(line_number, problem=_describe(error))
            return
        problem = _encoding_problem(line[next_value.start() : end], encoding)
        yield JSONValue(line_number, value, problem)
        if not isinstance(value, dict):
            return  # One error is enough for a line that is no request.


def _read_document(file: TextIO) -> Iterator[JSONValue]:
    text = ""
    start = 0
    line_number = 1  # Of text[start].
    while True:
        next_value = NEXT_VALUE_IN_DOCUMENT.search(text, start)
        if next_value is None:
            line_number += text.count("\n", start)
            text = file.read(CHUNK_CHARS)
            start = 0
            if not text:
                return
            continue

        line_number += text.count("\n", start, next_value.start())
        start = next_value.start()
        try:
            value, end = _decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            # The value may only be cut short. Doubling the text keeps the retries linear in time.
            text = text[start:]
            start = 0
            more = file.read(max(len(text), CHUNK_CHARS))
            if more and len(text) <= MAX_VALUE_CHARS:
                text += more
                continue
            raise ValueError(
                f"the value that begins on line {line_number} is {_describe(error)}; mend it, or "
                "put each request on one line, so that a bad one can be skipped"
            ) from None

        yield JSONValue(line_number, value, _encoding_problem(text[start:end], file.encoding))
        line_number += text.count("\n", start, end)
        start = end


def _describe(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"not valid JSON: {error.msg.removesuffix(' at')} at column {error.colno}"
    return "JSON that is nested too deeply, or has too long a number"


def _encoding_problem(text: str, encoding: str) -> str | None:
    if UNDECODABLE not in text:
        return None
    return (
        f"has bytes that are not {encoding}; save the file as UTF-8, or name its encoding, "
        "as in --encoding cp1252"
    )
