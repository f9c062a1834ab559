"""Reads the files of `--prompts`: JSON, CSV or text, as editors and spreadsheets save them.

Anything that can't be read for certain is an error that names the line.
"""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vllm_blockserve.bench.prompt_fields import (
    PROMPT_FIELDS,
    TEXT_FIELDS,
    RecordError,
    normalize_field_name,
    parse_record,
)
from vllm_blockserve.bench.workloads import Request
from vllm_blockserve.tools.text_encoding import DOS_END_OF_FILE, choose_encoding

MAX_FILE_BYTES = 2**30

# Concatenated files have BOMs in the middle: at the start of a line, or between two JSON values.
STRAY_BOMS = re.compile(r'^\ufeff+|(?<=[}\]])\ufeff+(?=[{\[]\s*["{])', re.MULTILINE)

NON_WHITESPACE = re.compile(r"\S")
STARTS_WITH_JSON_OBJECT = re.compile(r'\s*\{\s*"')
# An opening bracket with more on its line, as in JSON Lines and unlike indented JSON.
STARTS_ONE_LINE_JSON = re.compile(r"[\[{][^\S\n]*\S")

CSV_DELIMITERS = ",;\t|"
MAX_CSV_HEADER_LINE = 20
MAX_CSV_HEADER_CHARS = 4096

Records = Iterator[tuple[int, Any]]  # Each record, after the number of its first line.


class LineError(Exception):
    def __init__(self, line_number: int, problem: str) -> None:
        super().__init__(f"line {line_number}: {problem}")


def read_prompts(path: Path, encoding: str | None = None) -> list[Request]:
    num_bytes = path.stat().st_size
    if num_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} has {num_bytes} bytes, and the limit is {MAX_FILE_BYTES}; give a part of it"
        )
    try:
        text = _decode(path.read_bytes(), encoding)
        return _parse_requests(_read_records(text, path.suffix.lower()))
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None


def _parse_requests(records: Records) -> list[Request]:
    requests = []
    for line_number, record in records:
        try:
            requests.append(parse_record(record))
        except RecordError as error:
            raise LineError(line_number, str(error)) from None
    if not requests:
        raise LineError(1, "the file holds no prompts")
    return requests


def _decode(data: bytes, named_encoding: str | None) -> str:
    """The file's text, with "\\n" for every line ending."""
    encoding = choose_encoding(data[:4], named_encoding)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text_before = data[: error.start].decode(encoding, "replace")
        raise LineError(
            len(re.split(r"\r\n?|\n", text_before)),
            f"byte {data[error.start]:#x} is not {encoding}; save the file as UTF-8, or name its "
            "encoding, as in --encoding cp1252",
        ) from None

    text = text.rstrip(DOS_END_OF_FILE)
    text = re.sub(r"\r*\n|\r", "\n", text)
    text = STRAY_BOMS.sub("", text)
    if "\0" in text:
        line_number = text.count("\n", 0, text.index("\0")) + 1
        raise LineError(line_number, "a NUL byte, so this is not a text file")
    return text


def _read_records(text: str, suffix: str) -> Records:
    if suffix in (".csv", ".tsv"):
        return _read_csv(text)
    if suffix in (".jsonl", ".ndjson", ".json") or STARTS_WITH_JSON_OBJECT.match(text):
        return _read_json(text)
    return _read_lines(text)


def _read_lines(text: str) -> Records:
    for line_number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            yield line_number, line


def _read_json(text: str) -> Records:
    """Read one JSON value after another, which covers JSON Lines, indented objects and an array."""
    line_number = 1
    start = 0
    end = 0
    while next_value := NON_WHITESPACE.search(text, end):
        line_number += text.count("\n", start, next_value.start())
        start = next_value.start()
        value, end = _decode_json_value(text, start, line_number)
        if not isinstance(value, list):
            yield line_number, value
        elif value and isinstance(value[0], dict) and "role" in value[0]:
            yield line_number, {"messages": value}  # The list is one chat.
        else:
            for record in value:
                yield line_number, record


def _decode_json_value(text: str, start: int, line_number: int) -> tuple[Any, int]:
    """Return the value that begins at `start`, and the offset of its end."""
    try:
        return json.JSONDecoder().raw_decode(text, start)
    except json.JSONDecodeError as error:
        # The decoder notices an unclosed object of JSON Lines only on the next line.
        if not STARTS_ONE_LINE_JSON.match(text, start, start + 80):
            line_number = error.lineno
        raise LineError(line_number, f"not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError) as error:
        raise LineError(
            line_number, f"JSON that is nested too deeply, or has too long a number: {error!s:.80}"
        ) from None


def _read_csv(text: str) -> Records:
    if text.startswith("```"):
        # A table pasted from a chat. Its opening fence is skipped like a title above the header.
        text = text.rstrip().removesuffix("```")
    lines = text.split("\n")
    header_index, delimiter = _find_csv_header(lines)
    csv.field_size_limit(max(len(text), csv.field_size_limit()))

    cells_by_line = _split_csv(lines, header_index, delimiter)
    header_line_number, header = next(cells_by_line)
    _check_unique_columns(header, header_line_number)
    for line_number, cells in cells_by_line:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise LineError(
                line_number,
                f"{len(cells)} cells under a header of {len(header)}; put quotes around a prompt "
                f"that holds {delimiter!r}",
            )
        is_blank = not any(cell.strip() for cell in cells)
        if not is_blank and cells != header:  # Concatenated files repeat the header.
            yield line_number, dict(zip(header, cells))


def _find_csv_header(lines: list[str]) -> tuple[int, str]:
    """The index and the delimiter of the first line that names a column of prompts."""
    for index, line in enumerate(lines[:MAX_CSV_HEADER_LINE]):
        num_columns_by_delimiter = {}
        for delimiter in CSV_DELIMITERS:
            reader = csv.reader(
                [line[:MAX_CSV_HEADER_CHARS]], delimiter=delimiter, skipinitialspace=True
            )
            cells = next(reader, [])
            if any(normalize_field_name(cell) in PROMPT_FIELDS for cell in cells):
                num_columns_by_delimiter[delimiter] = len(cells)
        if num_columns_by_delimiter:
            return index, max(num_columns_by_delimiter, key=num_columns_by_delimiter.__getitem__)
    raise LineError(
        1, f"no header names the prompts' column; call it one of {', '.join(TEXT_FIELDS)}"
    )


def _split_csv(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each record in lines[start:]. A cell may span lines."""
    file = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(file, delimiter=delimiter, strict=True, skipinitialspace=True)
    line_number = start + 1
    try:
        for cells in reader:
            yield line_number, cells
            line_number = start + reader.line_num + 1
    except csv.Error as error:
        raise LineError(line_number, f"not valid CSV ({error}); check the quotes") from None


def _check_unique_columns(header: list[str], line_number: int) -> None:
    names = [normalize_field_name(cell) for cell in header if cell.strip()]
    duplicates = [name for name in names if names.count(name) > 1]
    if duplicates:
        raise LineError(line_number, f"two columns are named {duplicates[0]!r:.60}; rename one")
