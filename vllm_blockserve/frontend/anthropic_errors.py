"""ASGI middleware that gives every error of `/v1/messages` the shape and type of Anthropic's."""

import json

from starlette.types import ASGIApp, Message, Receive, Scope, Send

ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
}


class AnthropicErrorMiddleware:
    """This is the outermost middleware, so it also sees a bad API key and a body that is invalid.

    For those, vLLM answers in OpenAI's shape on every route.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and "/v1/messages" in scope["path"]:
            send = _ErrorWriter(send).send
        await self.app(scope, receive, send)


class _ErrorWriter:
    def __init__(self, send: Send) -> None:
        self._send = send
        # An error's headers wait here for its whole body, since they give its length.
        self._held_start: Message | None = None
        self._held_body = b""

    async def send(self, message: Message) -> None:
        body = message.get("body", b"")
        if message["type"] == "http.response.start" and message["status"] >= 400:
            self._held_start = message
        elif self._held_start:
            self._held_body += body
            if not message.get("more_body"):
                await self._send_error(self._held_start)
        elif body.startswith(b"event: error"):
            body = body.replace(b'"type":"internal_error"', b'"type":"api_error"')
            await self._send({**message, "body": body})
        else:
            await self._send(message)

    async def _send_error(self, start: Message) -> None:
        body = _translate(self._held_body, start["status"])
        headers = [(name, value) for name, value in start["headers"] if name != b"content-length"]
        headers.append((b"content-length", str(len(body)).encode()))
        await self._send({**start, "headers": headers})
        await self._send({"type": "http.response.body", "body": body})


def _translate(body: bytes, status: int) -> bytes:
    try:
        response = json.loads(body)
        error = response["error"]
    except (ValueError, TypeError, KeyError):
        return body  # It is not one of vLLM's errors.
    if not isinstance(error, dict):
        error = {"message": str(error)}
    default_type = "invalid_request_error" if status < 500 else "api_error"
    error["type"] = ERROR_TYPES.get(status, default_type)
    return json.dumps(response | {"type": "error", "error": error}).encode()
