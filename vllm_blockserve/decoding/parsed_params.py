"""What the frontend has parsed from a request, so that the engine need not parse it again."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

from vllm_blockserve.decoding.options import RequestOptions

# vLLM's messages have no field for plugins. This is BlockServe's key in a request's `extra_args`,
# and in an output's `kv_transfer_params`.
EXTRA_ARGS_KEY = "blockserve"


class ParsedParams(NamedTuple):
    options: RequestOptions
    call_id: str | None  # Shared by all the prompts and choices of one API call.
    end_of_text_id: int
    end_token_ids: list[int]  # End-of-text, end-of-turn, and any other token that ends an output.
    closing_token_ids: list[int]  # These follow a continuation, and are never masked or scored.

    def encode(self, defaults: RequestOptions) -> list[Any]:
        """As a list for msgpack, in which the options are a dict of those that are not default."""
        changed_options = {
            option.name: getattr(self.options, option.name)
            for option in fields(defaults)
            if getattr(self.options, option.name) != getattr(defaults, option.name)
        }
        return [changed_options, *self[1:]]

    @classmethod
    def decode(cls, encoded: list[Any], defaults: RequestOptions) -> "ParsedParams":
        changed_options, *other_fields = encoded
        options = replace(defaults, **changed_options) if changed_options else defaults
        return cls(options, *other_fields)


def has_parsed_params(extra_args: dict[str, Any] | None) -> bool:
    return isinstance((extra_args or {}).get(EXTRA_ARGS_KEY), list)
