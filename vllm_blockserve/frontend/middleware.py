"""ASGI middleware that limits a request's body, and adds the extra outputs to its response."""

import json

from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vllm_blockserve.config import support
from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.api_call import APICall, open_call
from vllm_blockserve.frontend.errors import RequestError


class APICallMiddleware:
    """Opens an `APICall` for each POST to a route that takes a prompt.

    This is the innermost middleware, so vLLM checks the API key before the body is read.
    """

    def __init__(self, app: ASGIApp, max_body_bytes: int) -> None:
        self._app = app
        self._max_body_bytes = max_body_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_post = scope["type"] == "http" and scope["method"] == "POST"
        if not (is_post and scope["path"].endswith(support.PROMPT_ROUTES)):
            await self._app(scope, receive, send)
            return

        body_message, num_bytes = await self._read_body(receive)
        try:
            self._validate_size(num_bytes)
            limits.validate_num_messages(body_message["body"])
        except RequestError as error:
            await _error_response(error)(scope, receive, send)
            return

        unread = [body_message]

        async def receive_body_first() -> Message:
            if unread:
                return unread.pop()
            return await receive()

        with open_call() as call:
            await self._app(scope, receive_body_first, ResponseWriter(call, send).send)

    async def _read_body(self, receive: Receive) -> tuple[Message, int]:
        """The body as one message, and its size. What exceeds the limit is counted and dropped.

        The body is read to its end, since a client that is still writing would not see an error.
        """
        chunks = []
        num_bytes = 0
        while True:
            message = await receive()
            chunk = message.get("body", b"")
            num_bytes += len(chunk)
            if num_bytes <= self._max_body_bytes:
                chunks.append(chunk)
            if not message.get("more_body"):
                return {**message, "body": b"".join(chunks)}, num_bytes

    def _validate_size(self, num_bytes: int) -> None:
        if num_bytes > self._max_body_bytes:
            raise RequestError(
                f"the request's body has {num_bytes} bytes, and the limit is "
                f"{self._max_body_bytes}; send fewer or shorter prompts"
            )


def _error_response(error: RequestError) -> JSONResponse:
    fields = {"message": str(error), "type": "BadRequestError", "param": None, "code": 400}
    # Both OpenAI's and Anthropic's clients can read this shape.
    return JSONResponse({"type": "error", "error": fields}, status_code=400)


class ResponseWriter:
    """Lets a call write comments into a stream, or adds `decode_order` to a JSON response."""

    def __init__(self, call: APICall, send: Send) -> None:
        self._call = call
        self._send = send
        # The headers wait here for a body that will change, since they give its length.
        self._held_start: Message | None = None

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            await self._start_response(message)
        elif self._held_start:
            await self._send_with_decode_orders(self._held_start, message)
        else:
            await self._send(message)
            if message.get("more_body"):
                # Sending pauses only when the socket is full, and each choice has its own chunks.
                await self._call.share_event_loop()

    async def _start_response(self, start: Message) -> None:
        content_type = dict(start["headers"]).get(b"content-type", b"")
        if content_type.startswith(b"text/event-stream"):
            self._call.write_to_stream = self._write_to_stream
        elif self._call.decode_orders and start["status"] == 200:
            self._held_start = start
            return
        await self._send(start)

    async def _write_to_stream(self, data: bytes) -> None:
        await self._send({"type": "http.response.body", "body": data, "more_body": True})

    async def _send_with_decode_orders(self, start: Message, body_message: Message) -> None:
        response = json.loads(body_message["body"])
        # A route without choices has its one decode order at the top level.
        for choice in response.get("choices") or [response]:
            choice["decode_order"] = self._call.decode_orders.get(choice.get("index", 0))
        body = json.dumps(response).encode()

        headers = [(name, value) for name, value in start["headers"] if name != b"content-length"]
        headers.append((b"content-length", str(len(body)).encode()))
        await self._send({**start, "headers": headers})
        await self._send({**body_message, "body": body})
