"""Bounds the work of validating and tokenizing a body of several megabytes.

Pydantic builds an error for every bad entry of a list, and for every type that the entry might have
had, which can hold the event loop for over a minute. These validators stop at the first.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from fastapi import FastAPI
from fastapi.routing import APIRoute
from pydantic_core import SchemaValidator
from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
from vllm.entrypoints.openai.completion.protocol import CompletionRequest
from vllm.logger import init_logger
from vllm.renderers import TokenizeParams
from vllm.tokenizers import TokenizerLike

from vllm_blockserve.config import support
from vllm_blockserve.frontend.api_call import current_call
from vllm_blockserve.patches import patch, replace

logger = init_logger("vllm.blockserve")


def trim_prompts_before_tokenizing() -> None:
    @patch("vllm.renderers.params:TokenizeParams._text_len_check")
    def trim_before_tokenizing(
        original: Callable, params: TokenizeParams, tokenizer: TokenizerLike | None, text: str
    ) -> str:
        """vLLM drops the text that truncation can't keep only if the request names a side."""
        is_truncated = params.truncate_prompt_tokens is not None
        has_default_side = params.truncation_side is None
        if current_call.get() and is_truncated and has_default_side:
            side = getattr(tokenizer, "truncation_side", None)
            # Offsets would count from the start of the trimmed text.
            if not (side == "left" and params.return_token_offsets):
                params = dataclasses.replace(params, truncation_side=side)
        return original(params, tokenizer, text)


def fail_fast_in_request_classes() -> None:
    """For /invocations and /v1/chat/completions/batch. Call this before vLLM adds those."""
    replace(
        "vllm.entrypoints.openai.completion.protocol:CompletionRequest.__pydantic_validator__",
        _fail_fast_validator(CompletionRequest.__pydantic_core_schema__),
    )
    replace(
        "vllm.entrypoints.openai.chat_completion.protocol:"
        "ChatCompletionRequest.__pydantic_validator__",
        _fail_fast_validator(ChatCompletionRequest.__pydantic_core_schema__),
    )


def fail_fast_in_routes(app: FastAPI) -> None:
    """FastAPI has a validator of its own for each route's body."""
    for route in app.routes:
        if not (isinstance(route, APIRoute) and route.path in support.PROMPT_ROUTES):
            continue
        for field in route.dependant.body_params:
            if adapter := getattr(field, "_type_adapter", None):
                adapter.validator = _fail_fast_validator(adapter.core_schema)
            else:
                logger.warning_once("With this FastAPI, a large invalid body can stall the server")


def _fail_fast_validator(schema: Any) -> SchemaValidator:
    schema = _with_fail_fast(schema)
    try:
        # A prebuilt validator is a model's own, which would not fail fast.
        return SchemaValidator(schema, _use_prebuilt=False)
    except TypeError:
        logger.warning_once("With this pydantic, a large invalid body can stall the server")
        return SchemaValidator(schema)


def _with_fail_fast(node: Any) -> Any:
    """A copy of a part of a core schema."""
    if type(node) in (list, tuple):
        return type(node)(map(_with_fail_fast, node))
    if not isinstance(node, dict):
        return node
    copied = {key: _with_fail_fast(value) for key, value in node.items()}
    if node.get("type") in ("list", "dict"):
        copied["fail_fast"] = True
    elif node.get("type") == "default" and "default" in node:
        copied["default"] = node["default"]  # It is a value, and no schema.
    return copied
