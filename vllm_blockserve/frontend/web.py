"""What we add to vLLM's web application: a limit on bodies, our extras in replies, and the page."""

import html
import json
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Any

from vllm_blockserve.config import support
from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.api_call import Call, current_call
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import wraps

Message = dict[str, Any]

PAGE_ROUTE = "/blockserve"
PAGE_POLICY = (
    "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)


def install() -> None:
    from fastapi.responses import HTMLResponse
    from vllm.entrypoints.launchers import app as launcher

    @wraps(launcher, "register_api_routers")
    def add_ours(
        stock: Callable, args: Any, app: Any, supported_tasks: Any, model_config: Any = None
    ) -> None:
        stock(args, app, supported_tasks, model_config)
        if is_blockserve_model(model_config):
            page = _page(model_config, has_chat_template=bool(args.chat_template))
            headers = {"Content-Security-Policy": PAGE_POLICY}
            app.add_api_route(
                PAGE_ROUTE, lambda: HTMLResponse(page, headers=headers), include_in_schema=False
            )
            app.add_middleware(Calls, limit=limits.body_bytes(model_config.max_model_len))


def _page(model_config: Any, has_chat_template: bool) -> str:
    tokenizer = special_tokens.get_tokenizer(model_config)
    mask = tokenizer.decode([model_config.hf_config.mask_token_id])
    mode = "chat" if has_chat_template or tokenizer.chat_template else "fill"
    page = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return page.replace("{{mode}}", mode).replace("{{mask}}", html.escape(mask))


class Calls:
    """ASGI middleware. It is the innermost, so vLLM has checked the key by now."""

    def __init__(self, app: Callable, limit: int) -> None:
        self._app, self._limit = app, limit

    async def __call__(self, scope: Message, receive: Callable, send: Callable) -> None:
        if (
            scope["type"] != "http"
            or scope["method"] != "POST"
            or not scope["path"].endswith(support.PROMPT_ROUTES)
        ):
            return await self._app(scope, receive, send)
        parts, size = list[Message](), 0
        while not parts or parts[-1].get("more_body"):
            part = await receive()
            size += len(part.get("body", b""))
            # The rest is read too, since a client that is still writing would not see the refusal.
            parts = [*parts, part] if size <= self._limit else [part]
        if size > self._limit:
            return await self._refuse(size, scope, receive, send)
        waiting = [parts[-1] | {"body": b"".join(part.get("body", b"") for part in parts)}]

        async def replay() -> Message:
            return waiting.pop() if waiting else await receive()

        token = current_call.set(call := Call())
        try:
            await self._app(scope, replay, Reply(call, send).send)
        finally:
            call.send_to_stream = None
            current_call.reset(token)

    async def _refuse(self, size: int, *connection: Any) -> None:
        from fastapi.responses import JSONResponse

        message = f"the request's body has {size} bytes, and the limit is {self._limit}; send fewer or shorter prompts"
        error = {"message": message, "type": "BadRequestError", "param": None, "code": 400}
        await JSONResponse({"type": "error", "error": error}, 400)(*connection)


class Reply:
    """Lets a call write into its stream, or adds the decode orders to a whole reply."""

    def __init__(self, call: Call, send: Callable[[Message], Awaitable[None]]) -> None:
        self._call, self._send = call, send
        self._held_start: Message | None = None

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            if dict(message["headers"]).get(b"content-type", b"").startswith(b"text/event-stream"):
                self._call.send_to_stream = self._write
            elif self._call.decode_orders and message["status"] == 200:
                self._held_start = message
                return
        elif start := self._held_start:
            message = message | {"body": self._with_orders(json.loads(message["body"]))}
            headers = [header for header in start["headers"] if header[0] != b"content-length"]
            await self._send(
                start | {"headers": [*headers, (b"content-length", b"%d" % len(message["body"]))]}
            )
        await self._send(message)

    async def _write(self, text: bytes) -> None:
        await self._send({"type": "http.response.body", "body": text, "more_body": True})

    def _with_orders(self, reply: dict[str, Any]) -> bytes:
        for choice in reply.get("choices") or [reply]:
            choice["decode_order"] = self._call.decode_orders.get(choice.get("index", 0))
        return json.dumps(reply).encode()
