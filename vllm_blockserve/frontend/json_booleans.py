"""Restores the booleans among a request's options, which vLLM's `vllm_xargs` turns into 0 and 1.

Otherwise `"threshold": false` would be a valid threshold over HTTP, and an error offline.
"""

from typing import Any

from fastapi import Request
from pydantic import BaseModel
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest

from vllm_blockserve.decoding.options import MAX_EXTRA_ARGS, OPTION_SPECS
from vllm_blockserve.decoding.values import normalize_name
from vllm_blockserve.patches import replace


def install() -> None:
    """A line of a batch file, and a conversation of the batch route, have no raw body."""
    original = ChatCompletionRequest.model_validate.__func__

    def model_validate(cls: type[BaseModel], body: Any, **kwargs: Any) -> BaseModel:
        request = original(cls, body, **kwargs)
        _restore(request, body)
        return request

    replace(
        "vllm.entrypoints.openai.chat_completion.protocol:ChatCompletionRequest.model_validate",
        classmethod(model_validate),
    )


async def restore(request: BaseModel, raw_request: Request | None) -> None:
    if raw_request is not None and getattr(request, "vllm_xargs", None):
        _restore(request, await raw_request.json())  # Starlette keeps the body that it has parsed.


def _restore(request: BaseModel, body: Any) -> None:
    """Give the options the values that were sent. Other plugins' keys stay as vLLM made them."""
    parsed = getattr(request, "vllm_xargs", None)
    sent = body.get("vllm_xargs") if isinstance(body, dict) else None
    if not (isinstance(parsed, dict) and isinstance(sent, dict)):
        return
    if len(sent) > MAX_EXTRA_ARGS:
        return  # The option parser rejects too many keys, without reading them.
    for key, value in sent.items():
        if normalize_name(key) in OPTION_SPECS:
            parsed[key] = value
