"""A line of the output: `vllm run-batch`'s, with one more field. It is stored data.

docs/reference/batch-format.md describes it. A change needs a new `FORMAT`, and the old one read.
"""

import json
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from vllm_blockserve.batch.input_file import InputLine

FORMAT = 1
ID_PREFIX = "blockserve-"
LINE_START = b'{"id":"' + ID_PREFIX.encode()


@dataclass(frozen=True)
class Reply:
    """What the server answered."""

    status_code: int
    body: dict[str, Any]

    @classmethod
    def error(cls, message: str, status_code: int = HTTPStatus.BAD_REQUEST) -> "Reply":
        is_client_error = status_code < HTTPStatus.INTERNAL_SERVER_ERROR
        error_type = "BadRequestError" if is_client_error else "InternalServerError"
        error = {"message": message, "type": error_type, "param": None, "code": status_code}
        return cls(status_code, {"error": error})

    @property
    def num_output_tokens(self) -> int:
        usage = self.body.get("usage") or {}
        return usage.get("completion_tokens") or usage.get("output_tokens") or 0


@dataclass(frozen=True)
class Result:
    """What a job needs to know of an output line."""

    custom_id: str
    digest: str
    model: str
    error_message: str | None


def encode_result(line: InputLine, reply: Reply, model: str) -> tuple[bytes, Result]:
    body = None
    error = None
    message = None
    if reply.status_code == HTTPStatus.OK:
        body = reply.body
    else:
        message = f"line {line.number}: {reply.body['error']['message']}"
        error = {"error": reply.body["error"] | {"message": message}}
    fields = {
        "id": ID_PREFIX + line.digest,
        "custom_id": line.custom_id,
        "response": {
            "status_code": reply.status_code,
            "request_id": reply.body.get("id") or ID_PREFIX + line.digest,
            "body": body,
        },
        "error": error,
        "blockserve": {"format": FORMAT, "line": line.number, "model": model},
    }
    text = json.dumps(fields, ensure_ascii=False, separators=(",", ":"))
    for separator in "\x85\u2028\u2029":  # `str.splitlines` would end a line at these.
        text = text.replace(separator, f"\\u{ord(separator):04x}")
    # A lone surrogate becomes the escape that JSON has for it.
    data = text.encode(errors="backslashreplace") + b"\n"
    return data, Result(line.custom_id, line.digest, model, message)


def decode_result(fields: Any) -> Result:
    """Raise a ValueError unless these are the fields of an output line."""
    try:
        format_version = fields["blockserve"]["format"]
        if format_version != FORMAT:
            raise ValueError(f"has format {format_version!r:.20}, which needs a newer release")
        error = fields["error"]
        return Result(
            custom_id=str(fields["custom_id"]),
            digest=fields["id"].removeprefix(ID_PREFIX),
            model=str(fields["blockserve"]["model"]),
            error_message=None if error is None else error["error"]["message"],
        )
    except (LookupError, TypeError, AttributeError):
        raise ValueError("is not a result of `blockserve batch`") from None
