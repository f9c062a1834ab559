"""Patches of vLLM's API server: the same checks on every route, the middleware and the web UI."""

from __future__ import annotations

import asyncio
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from fastapi import FastAPI, Request

from vllm_blockserve.frontend import (
    engine_errors,
    json_booleans,
    large_bodies,
    limits,
    malformed_fields,
)
from vllm_blockserve.frontend.anthropic_errors import AnthropicErrorMiddleware
from vllm_blockserve.frontend.api_call import APICall, current_call, open_call
from vllm_blockserve.frontend.http_validation import RequestModel, validate_and_translate
from vllm_blockserve.frontend.middleware import APICallMiddleware
from vllm_blockserve.frontend.prepared_prompt import add_prompt, prepare_prompts
from vllm_blockserve.frontend.web_ui import add_web_ui_route
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    import uvicorn
    from vllm.config import ModelConfig
    from vllm.entrypoints.openai.responses.serving import OpenAIServingResponses
    from vllm.entrypoints.serve.engine.serving import BaseServing
    from vllm.inputs import EngineInput

# How long clients may go on reading once the engine has stopped, unless --shutdown-timeout is more.
MIN_SHUTDOWN_GRACE_SECONDS = 5


def install() -> None:
    _patch_route_handlers()
    json_booleans.install()
    large_bodies.trim_prompts_before_tokenizing()

    @patch(
        "vllm.entrypoints.openai.responses.serving:"
        "OpenAIServingResponses._generate_with_builtin_tools"
    )
    def validate_before_streaming(
        original: Callable,
        serving: OpenAIServingResponses,
        *,
        request_id: str,
        engine_input: EngineInput,
        **kwargs: Any,
    ) -> Any:
        """Add the prompt here, since /v1/responses calls `generate` after its stream opens."""
        call = current_call.get()
        if call and is_blockserve_model(serving.model_config):
            processor = serving.engine_client.input_processor
            engine_input = add_prompt(
                call, processor, engine_input, kwargs["sampling_params"], request_id, kwargs
            )
        return original(serving, request_id=request_id, engine_input=engine_input, **kwargs)

    @patch("vllm.entrypoints.launchers.app:register_api_routers")
    def add_web_ui_and_middleware(
        original: Callable,
        args: Namespace,
        app: FastAPI,
        supported_tasks: tuple[str, ...],
        model_config: ModelConfig | None = None,
    ) -> None:
        """Add the web UI, and the middleware before vLLM's own so that it is the innermost."""
        if not (model_config and is_blockserve_model(model_config)):
            original(args, app, supported_tasks, model_config)
            return

        large_bodies.fail_fast_in_request_classes()
        original(args, app, supported_tasks, model_config)
        large_bodies.fail_fast_in_routes(app)
        add_web_ui_route(app, model_config, chat_template_given=bool(args.chat_template))
        malformed_fields.add_exception_handlers(app)
        max_body_bytes = limits.max_body_bytes(model_config.max_model_len)
        app.add_middleware(APICallMiddleware, max_body_bytes=max_body_bytes)
        _add_outermost_middleware(app)

    @patch("vllm.entrypoints.launchers.launcher:NoSignalServer.shutdown")
    async def limit_wait_for_clients(
        original: Callable, server: uvicorn.Server, *args: Any, **kwargs: Any
    ) -> None:
        """Otherwise uvicorn waits for ever for a client that has stopped reading."""
        config = server.config
        engine = getattr(cast(FastAPI, config.app).state, "engine_client", None)
        has_no_timeout = config.timeout_graceful_shutdown is None
        if engine is not None and is_blockserve_model(engine.model_config) and has_no_timeout:
            config.timeout_graceful_shutdown = max(
                engine.vllm_config.shutdown_timeout, MIN_SHUTDOWN_GRACE_SECONDS
            )
        await original(server, *args, **kwargs)


def _add_outermost_middleware(app: FastAPI) -> None:
    """`add_middleware` would put it inside those that vLLM adds later, such as the key's check."""
    build_stack = app.build_middleware_stack
    app.build_middleware_stack = lambda: AnthropicErrorMiddleware(build_stack())  # type: ignore[method-assign]


def _patch_route_handlers() -> None:
    """Each route that takes sampling parameters. Batch files and /invocations use these too."""
    patch("vllm.entrypoints.openai.completion.serving:OpenAIServingCompletion.create_completion")(
        _validate_and_handle
    )
    patch(
        "vllm.entrypoints.openai.chat_completion.serving:OpenAIServingChat.create_chat_completion"
    )(_validate_and_handle)
    patch(
        "vllm.entrypoints.openai.chat_completion.batch_serving:"
        "OpenAIServingChatBatch.create_batch_chat_completion"
    )(_validate_and_handle)
    patch("vllm.entrypoints.openai.responses.serving:OpenAIServingResponses.create_responses")(
        _validate_and_handle
    )
    patch("vllm.entrypoints.anthropic.serving:AnthropicServingMessages.create_messages")(
        _validate_and_handle
    )
    patch("vllm.entrypoints.scale_out.token_in_token_out.serving:ServingTokens.serve_tokens")(
        _validate_and_handle
    )
    patch(
        "vllm.entrypoints.generate.generative_scoring.serving:"
        "ServingGenerativeScoring.create_generative_scoring"
    )(_validate_and_handle)
    patch("vllm.entrypoints.scale_out.render.serving:ServingRender.render_chat_request")(
        _validate_and_handle
    )
    patch("vllm.entrypoints.scale_out.render.serving:ServingRender.render_completion_request")(
        _validate_and_handle
    )
    patch("vllm.entrypoints.scale_out.render.serving:ServingRender.render_responses_request")(
        _validate_and_handle
    )


async def _validate_and_handle(
    original: Callable, serving: BaseServing, request: RequestModel, *args: Any, **kwargs: Any
) -> Any:
    """Check the HTTP fields that never reach `SamplingParams`, which vLLM would silently drop."""
    if not is_blockserve_model(serving.model_config):
        return await original(serving, request, *args, **kwargs)

    raw_request = args[0] if args else kwargs.get("raw_request")
    await json_booleans.restore(request, raw_request)
    sent_fields = await _sent_fields(request, raw_request)
    limits.validate_call_size(request)
    if getattr(request, "suffix", None):  # It will be tokenized.
        await asyncio.to_thread(validate_and_translate, serving, request, sent_fields)
    else:
        validate_and_translate(serving, request, sent_fields)

    async def handle(call: APICall) -> Any:
        response = await original(serving, request, *args, **kwargs)
        await prepare_prompts(call)  # A stream has not begun yet, so an error is still a 400.
        return await engine_errors.wait_for_first_token(response, call)

    if call := current_call.get():
        return await handle(call)

    # A line of a batch file passes through no middleware, so this does the middleware's work.
    with open_call() as call:
        response = await handle(call)
    if call.decode_orders:
        for choice in getattr(response, "choices", ()):
            choice.decode_order = call.decode_orders.get(choice.index)
    return response


async def _sent_fields(request: RequestModel, raw_request: Request | None) -> dict[str, Any]:
    """Some of vLLM's request classes drop unknown fields, which only the raw body then has."""
    keeps_unknown_fields = request.model_config.get("extra") == "allow"
    if keeps_unknown_fields or raw_request is None:
        return request.model_extra or {}
    return await raw_request.json()
