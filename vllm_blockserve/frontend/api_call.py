"""The state of one API call, which becomes an engine request for each prompt and choice."""

from __future__ import annotations

import asyncio
import json
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
    from vllm.sampling_params import SamplingParams

    from vllm_blockserve.frontend.prepared_prompt import PreparedPrompt

TIME_SLICE_SECONDS = 0.01


@dataclass
class APICall:
    """One HTTP request, or one line of a batch file."""

    # The scheduler uses this to keep one call's many requests from crowding out other calls.
    call_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    # Totals over the prompts processed so far. See `limits.add_to_call`.
    num_choices: int = 0
    num_entries: int = 0
    num_bytes: int = 0

    # What vLLM has built for the first prompt. See `many_prompts`.
    sampling_params: SamplingParams | None = None
    chat_request: ChatCompletionRequest | None = None
    num_conversations: int = 0  # Those of a batch that vLLM has begun to render.

    # See `prepared_prompt` and `choices`.
    new_prompts: list[PreparedPrompt] = field(default_factory=list)
    preparation: asyncio.Task[None] | None = None
    error: Exception | None = None  # Why a prompt was rejected, and with it the whole call.
    turns: asyncio.Semaphore | None = None

    # See `engine_errors`.
    is_constrained: bool = False
    has_output: bool = False
    engine_error: Exception | None = None

    decode_orders: dict[int, list[int]] = field(default_factory=dict)  # By choice index.
    # Set while a streamed response is open.
    write_to_stream: Callable[[bytes], Awaitable[None]] | None = None

    _time_slice_end: float = field(default_factory=lambda: time.monotonic() + TIME_SLICE_SECONDS)

    async def share_event_loop(self) -> None:
        """Let other tasks run, unless they just have. A long loop calls this in every round."""
        if time.monotonic() > self._time_slice_end:
            await asyncio.sleep(0)
            self._time_slice_end = time.monotonic() + TIME_SLICE_SECONDS

    async def send_comment(self, payload: dict[str, Any]) -> None:
        """Stream a server-sent event comment. Standard clients ignore comments."""
        if self.write_to_stream:
            await self.write_to_stream(f": blockserve {json.dumps(payload)}\n\n".encode())


current_call: ContextVar[APICall | None] = ContextVar("blockserve_call", default=None)


@contextmanager
def open_call() -> Iterator[APICall]:
    """A context in which `current_call` is a new call."""
    call = APICall()
    token = current_call.set(call)
    try:
        yield call
    finally:
        call.write_to_stream = None
        current_call.reset(token)
