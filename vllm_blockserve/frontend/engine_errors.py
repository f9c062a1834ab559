"""Tells an HTTP client why the engine failed its request.

vLLM answers "Internal server error" to any output whose `finish_reason` is "error". Here, the
output's `stop_reason` is the message, and constraints that can't be met are the client's error.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import TYPE_CHECKING, Any

from openai.types.responses import ResponseErrorEvent
from vllm.exceptions import GenerationError, VLLMError

from vllm_blockserve.decoding.constraints import ConstraintError
from vllm_blockserve.frontend.errors import RequestError

if TYPE_CHECKING:
    from vllm.outputs import RequestOutput

    from vllm_blockserve.frontend.api_call import APICall

CONSTRAINT_ERROR_PREFIX = f"{ConstraintError.__name__}: "

# Of server-sent events: text, or for /v1/responses the events' pydantic models.
Stream = AsyncGenerator[Any, None]


async def raise_on_failure(
    outputs: AsyncGenerator[RequestOutput, None], call: APICall
) -> AsyncGenerator[RequestOutput, None]:
    """Yield one prompt's outputs until one has failed. That aborts the prompt's other choices."""
    async with aclosing(outputs):
        async for output in outputs:
            for choice in output.outputs:
                if choice.finish_reason == "error" and isinstance(choice.stop_reason, str):
                    call.engine_error = _to_exception(choice.stop_reason)
                    raise call.engine_error
                if choice.token_ids or choice.finish_reason:
                    call.has_output = True
            yield output


def _to_exception(reason: str) -> VLLMError:
    if reason.startswith(CONSTRAINT_ERROR_PREFIX):
        return RequestError(reason.removeprefix(CONSTRAINT_ERROR_PREFIX))
    return GenerationError(reason)


async def wait_for_first_token(response: Any, call: APICall) -> Any:
    """Return a constrained call's stream once it has a token, or raise the error that came instead.

    Only the engine compiles a grammar, and a stream that has opened has status 200. Any other
    response is returned as it is.
    """
    # There is output already if one route's handler has called another's.
    if call.has_output or not (call.is_constrained and isinstance(response, AsyncGenerator)):
        return response
    stream: Stream = response
    held: list[Any] = []

    async def hold_comment(comment: bytes) -> None:
        held.append(comment)

    call.write_to_stream = hold_comment
    async for event in stream:
        held.append(event)
        if call.has_output or call.engine_error:
            break
    call.write_to_stream = None
    if call.engine_error:
        await stream.aclose()
        raise call.engine_error
    return _resume(held, stream, call)


async def _resume(held: list[Any], stream: Stream, call: APICall) -> Stream:
    async with aclosing(stream):
        event = None
        for item in held:
            if not isinstance(item, bytes):
                event = item
                yield event
            elif call.write_to_stream:
                await call.write_to_stream(item)
        try:
            async for event in stream:
                yield event
        except RequestError as error:
            # The other routes turn an error into an event. /v1/responses would drop the connection.
            yield ResponseErrorEvent(
                type="error",
                code="invalid_request_error",
                message=str(error),
                sequence_number=getattr(event, "sequence_number", -1) + 1,
            )
