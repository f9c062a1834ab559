"""One call of a client, which may be many requests to the engine."""

import json
import uuid
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Call:
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    choices: int = 0
    entries: int = 0
    decode_orders: dict[int, list[int]] = field(default_factory=dict)  # by choice
    send_to_stream: Callable[[bytes], Awaitable[None]] | None = (
        None  # while a streamed reply is open
    )

    async def comment(self, news: dict[str, Any]) -> None:
        """Clients of server-sent events pass over a line that starts with a colon."""
        if self.send_to_stream:
            await self.send_to_stream(f": blockserve {json.dumps(news)}\n\n".encode())


current_call: ContextVar[Call | None] = ContextVar("blockserve_call", default=None)
