"""The state of one API call, which becomes an engine request for each prompt and choice."""

import json
import uuid
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class APICall:
    """One HTTP request, or one line of a batch file."""

    # The scheduler uses this to keep one call's many requests from crowding out other calls.
    call_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    # Totals over the prompts processed so far. See `limits.add_to_call`.
    num_choices: int = 0
    num_entries: int = 0

    decode_orders: dict[int, list[int]] = field(default_factory=dict)  # By choice index.
    # Set while a streamed response is open.
    write_to_stream: Callable[[bytes], Awaitable[None]] | None = None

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
