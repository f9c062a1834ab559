"""vLLM's API server, in this process and without a socket, so that a job gets its very replies."""

import argparse
import asyncio
import gc
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from http import HTTPStatus
from types import SimpleNamespace

import httpx
from vllm.engine.protocol import EngineClient
from vllm.entrypoints.launchers.api_server.entry import build_async_engine_client, init_app_state
from vllm.entrypoints.launchers.app import build_app
from vllm.outputs import RequestOutput
from vllm.reasoning import ReasoningParserManager
from vllm.tool_parsers import ToolParserManager
from vllm.usage.usage_lib import UsageContext

from vllm_blockserve.batch.input_file import InputLine
from vllm_blockserve.batch.results import Reply

JSON_HEADERS = {"Content-Type": "application/json"}

Outputs = AsyncGenerator[RequestOutput, None]


class InProcessServer:
    def __init__(self, engine: EngineClient, transport: httpx.ASGITransport) -> None:
        self._engine = engine
        self._transport = transport
        # An engine that is told to stop ends its requests early. They have status 200, and a reply
        # of /v1/responses even says that it is complete.
        self._has_aborted = False
        generate = engine.generate
        engine.generate = lambda *args, **kwargs: self._note_aborts(generate(*args, **kwargs))

    @property
    def max_num_running(self) -> int:
        config = self._engine.vllm_config
        return config.scheduler_config.max_num_seqs * config.parallel_config.data_parallel_size

    async def send(self, line: InputLine) -> Reply:
        """Raise a ChildProcessError if the engine has stopped, which is not the line's result."""
        request = httpx.Request(
            "POST", f"http://localhost{line.url}", headers=JSON_HEADERS, content=line.body
        )
        response = await self._transport.handle_async_request(request)
        await response.aread()
        reply = _as_reply(response)

        has_failed = reply.status_code != HTTPStatus.OK
        if self._has_aborted or (has_failed and self._is_stopping(reply)):
            raise ChildProcessError("the engine has stopped")
        return reply

    async def _note_aborts(self, outputs: Outputs) -> Outputs:
        async with aclosing(outputs):
            async for output in outputs:
                if any(choice.finish_reason == "abort" for choice in output.outputs):
                    self._has_aborted = True
                yield output

    def _is_stopping(self, reply: Reply) -> bool:
        return self._engine.errored or reply.status_code == HTTPStatus.SERVICE_UNAVAILABLE


@asynccontextmanager
async def start_server(args: argparse.Namespace) -> AsyncIterator[InProcessServer]:
    if args.tool_parser_plugin:
        ToolParserManager.import_tool_parser(args.tool_parser_plugin)
    if args.reasoning_parser_plugin:
        ReasoningParserManager.import_reasoning_parser(args.reasoning_parser_plugin)

    async with AsyncExitStack() as stack:
        try:
            engine = await stack.enter_async_context(
                build_async_engine_client(args, usage_context=UsageContext.OPENAI_BATCH_RUNNER)
            )
        except RuntimeError as error:  # The engine's process has logged the cause.
            raise ChildProcessError(str(error)) from error
        supported_tasks = await engine.get_supported_tasks()
        app = build_app(args, supported_tasks, engine.model_config)
        await init_app_state(engine, app.state, args, supported_tasks)
        # vLLM's error handlers expect uvicorn's server here, to stop it if the engine dies.
        app.state.server = SimpleNamespace(should_exit=False)
        await stack.enter_async_context(app.router.lifespan_context(app))
        # The app freezes the heap, and Triton would then report its own objects as leaks at exit.
        stack.callback(gc.unfreeze)
        stack.callback(_silence_abandoned_handlers)
        yield InProcessServer(engine, httpx.ASGITransport(app, raise_app_exceptions=False))


def _silence_abandoned_handlers() -> None:
    """vLLM's handlers outlive an interrupted `send`, and each would log the engine's shutdown."""
    asyncio.get_running_loop().set_exception_handler(lambda loop, context: None)


def _as_reply(response: httpx.Response) -> Reply:
    content_type = response.headers.get("content-type", "")
    if content_type.startswith("text/event-stream"):
        return Reply.error("a batch job can't stream; leave out `stream`")
    body = response.json() if content_type.startswith("application/json") else None
    if isinstance(body, dict) and (response.is_success or isinstance(body.get("error"), dict)):
        return Reply(response.status_code, body)
    status_code = response.status_code if response.is_error else HTTPStatus.INTERNAL_SERVER_ERROR
    return Reply.error(response.text or "the server gave no reply", status_code)
