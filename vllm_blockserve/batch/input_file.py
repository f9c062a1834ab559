"""The input of a batch job. Each line becomes a request, or says why it is none."""

import hashlib
import io
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TextIO

from vllm_blockserve.batch.json_lines import (
    DECODING_ERRORS,
    UNDECODABLE,
    JSONValue,
    read_json_values,
)
from vllm_blockserve.tools.text_encoding import choose_encoding

URLS = ("/v1/chat/completions", "/v1/completions", "/v1/responses")
FIELDS = {"custom_id", "method", "url", "body"}
MAX_REQUESTS = 10_000_000
MAX_CUSTOM_ID_CHARS = 1024
# A line with no custom_id of its own gets this, with its number.
STAND_IN_ID_PREFIX = "blockserve-line-"
COMPRESSED_FILE_SIGNATURES = (b"\x1f\x8b", b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"PAR1")


@dataclass(frozen=True)
class InputLine:
    """One request of the input. If it has a `problem`, it is not sent."""

    number: int
    custom_id: str
    digest: str  # It tells a resumed job whether the line is still the one that was answered.
    problem: str | None = None
    url: str = ""
    body: bytes = b""
    num_choices: int = 1
    unknown_fields: frozenset[str] = frozenset()


class LineError(Exception):
    """What is wrong with one line."""


class InputFile:
    """Each iteration reads the file again from its start."""

    def __init__(self, path: Path, file: TextIO) -> None:
        self.path = path
        self._file = file

    def __iter__(self) -> Iterator[InputLine]:
        line_number_by_id: dict[str, int] = {}
        try:
            for json_value in read_json_values(self._file):
                if len(line_number_by_id) == MAX_REQUESTS:
                    raise ValueError(f"there are more than {MAX_REQUESTS} requests; split the file")
                line = _parse(json_value, line_number_by_id)
                line_number_by_id[line.custom_id] = line.number
                yield line
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None


@contextmanager
def open_input(path: Path, encoding: str | None = None) -> Iterator[InputFile]:
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not file.seekable():  # A job reads its input twice.
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
            file.seek(0)

        first_bytes = file.read(4)
        if first_bytes.startswith(COMPRESSED_FILE_SIGNATURES):
            raise ValueError(f"{path} is a compressed or binary file; give it as JSON Lines")
        encoding = choose_encoding(first_bytes, encoding)
        yield InputFile(path, io.TextIOWrapper(file, encoding, DECODING_ERRORS))  # type: ignore[type-var]


def _parse(json_value: JSONValue, line_number_by_id: dict[str, int]) -> InputLine:
    number = json_value.line_number
    fields = json_value.value
    custom_id = None
    try:
        custom_id = _parse_custom_id(fields, line_number_by_id)
        if json_value.problem:
            raise LineError(json_value.problem)
        return _parse_request(fields, number, custom_id)
    except LineError as error:
        problem = json_value.problem or str(error)

    if custom_id is None:
        custom_id = _stand_in_id(number, line_number_by_id)
    digest = _digest(json.dumps([custom_id, number, problem]).encode())
    return InputLine(number=number, custom_id=custom_id, digest=digest, problem=problem)


def _parse_custom_id(fields: Any, line_number_by_id: dict[str, int]) -> str:
    if not isinstance(fields, dict):
        raise LineError("not a JSON object with custom_id, method, url and body")
    if "custom_id" not in fields:
        raise LineError("custom_id is missing")
    custom_id = fields["custom_id"]
    if type(custom_id) is int:  # A data frame's index is saved as a number.
        custom_id = str(custom_id)
    if not isinstance(custom_id, str):
        raise LineError(f"custom_id={custom_id!r:.80} is not a string")
    if UNDECODABLE in custom_id:
        raise LineError("custom_id is not valid text")
    if len(custom_id) > MAX_CUSTOM_ID_CHARS:
        raise LineError(f"custom_id is longer than {MAX_CUSTOM_ID_CHARS} characters")
    if custom_id in line_number_by_id:
        raise LineError(
            f"custom_id {custom_id!r} is repeated from line {line_number_by_id[custom_id]}; "
            "give each request its own"
        )
    return custom_id


def _parse_request(fields: dict[str, Any], number: int, custom_id: str) -> InputLine:
    """Check what surrounds the body. The body itself is the server's to check."""
    method = fields.get("method", "POST")
    if str(method).upper() != "POST":
        raise LineError(f"method={method!r:.80} is not POST")
    url = fields.get("url")
    if url not in URLS:
        problem = f"url={url!r:.80} is not supported" if "url" in fields else "url is missing"
        raise LineError(f"{problem}; use {', '.join(URLS)}")
    body = fields.get("body")
    if not isinstance(body, dict):
        raise LineError("body is not a JSON object" if "body" in fields else "body is missing")

    try:
        # The keys are sorted only for the digest: a schema's order decides the reply's.
        canonical = json.dumps([custom_id, url, body], sort_keys=True)
        encoded_body = json.dumps(body, ensure_ascii=False).encode(errors="backslashreplace")
    except RecursionError:
        raise LineError("body is nested too deeply") from None
    return InputLine(
        number=number,
        custom_id=custom_id,
        digest=_digest(canonical.encode()),
        url=url,
        body=encoded_body,
        num_choices=_count_choices(body),
        unknown_fields=frozenset(fields.keys() - FIELDS),
    )


def _count_choices(body: dict[str, Any]) -> int:
    n = body.get("n")
    num_choices = n if isinstance(n, int) and n > 0 else 1
    prompt = body.get("prompt")
    if isinstance(prompt, list) and prompt and not isinstance(prompt[0], int):
        num_choices *= len(prompt)
    return num_choices


def _stand_in_id(number: int, line_number_by_id: dict[str, int]) -> str:
    custom_id = f"{STAND_IN_ID_PREFIX}{number}"
    if custom_id in line_number_by_id:  # A line may hold several values.
        custom_id += f"-{len(line_number_by_id)}"
    return custom_id


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
