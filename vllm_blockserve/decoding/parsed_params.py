"""What the front end has read from a request, so that the engine need not read it again."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

from vllm_blockserve.decoding.options import RequestOptions

# The key in `extra_args` on the way in, and in `kv_transfer_params` on the way out: vLLM has no fields for plugins.
EXTRA_ARGS_KEY = "blockserve"


class ParsedParams(NamedTuple):
    options: RequestOptions
    group: str | None
    end_of_text: int
    end_tokens: list[int]  # that, end-of-turn, and any other at which a reply ends
    closing: list[int]  # tokens after a continuation, which are never masked or scored

    def encode(self, defaults: RequestOptions) -> list[Any]:
        given = ((field.name, getattr(self.options, field.name)) for field in fields(defaults))
        return [
            {name: value for name, value in given if value != getattr(defaults, name)},
            *self[1:],
        ]

    @classmethod
    def decode(cls, encoded: list[Any], defaults: RequestOptions) -> "ParsedParams":
        changes, *rest = encoded
        return cls(replace(defaults, **changes) if changes else defaults, *rest)


def has_parsed_params(extra_args: dict[str, Any] | None) -> bool:
    return isinstance((extra_args or {}).get(EXTRA_ARGS_KEY), list)
