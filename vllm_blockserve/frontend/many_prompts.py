"""Patches of the handlers that loop over a call's prompts on the event loop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

from vllm_blockserve.frontend.api_call import current_call
from vllm_blockserve.frontend.failed_prompt import name_failed_prompt
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.entrypoints.openai.chat_completion.protocol import (
        BatchChatCompletionRequest,
        ChatCompletionRequest,
    )
    from vllm.entrypoints.openai.completion.protocol import CompletionRequest
    from vllm.entrypoints.serve.engine.serving import BaseServing
    from vllm.renderers import BaseRenderer, TokenizeParams
    from vllm.renderers.inputs import DictPrompt, TokPrompt
    from vllm.sampling_params import SamplingParams


def install() -> None:
    """Only a diffusion model's server opens an `APICall`, so other models are left alone."""
    patch("vllm.entrypoints.openai.completion.protocol:CompletionRequest.to_sampling_params")(
        _convert_params_once
    )
    patch(
        "vllm.entrypoints.openai.chat_completion.protocol:ChatCompletionRequest.to_sampling_params"
    )(_convert_params_once)

    @patch(
        "vllm.entrypoints.openai.chat_completion.protocol:"
        "BatchChatCompletionRequest.to_chat_completion_request"
    )
    def validate_fields_once(
        original: Callable, batch: BatchChatCompletionRequest, messages: list[Any]
    ) -> ChatCompletionRequest:
        """vLLM would copy and validate every field again for each conversation."""
        call = current_call.get()
        if call is None:
            return original(batch, messages)
        call.num_conversations += 1
        if call.chat_request is None:
            call.chat_request = original(batch, messages)
            return call.chat_request.model_copy()
        conversation = type(call.chat_request).model_validate({"messages": messages})
        return call.chat_request.model_copy(update={"messages": conversation.messages})

    @patch(
        "vllm.entrypoints.openai.chat_completion.batch_serving:"
        "OpenAIServingChatBatch.render_batch_chat_request"
    )
    async def name_failed_conversation(
        original: Callable, serving: BaseServing, request: BatchChatCompletionRequest
    ) -> Any:
        try:
            return await original(serving, request)
        except Exception as error:
            call = current_call.get()
            if call and call.num_conversations and len(request.messages) > 1:
                name_failed_prompt(error, call.num_conversations - 1, shares_params=True)
            raise

    @patch("vllm.renderers.base:BaseRenderer.tokenize_prompts_async")
    async def name_overlong_prompt(
        original: Callable,
        renderer: BaseRenderer,
        prompts: Sequence[DictPrompt],
        params: TokenizeParams,
    ) -> list[TokPrompt]:
        if current_call.get() is None or len(prompts) == 1:
            return await original(renderer, prompts, params)

        async def tokenize(index: int) -> TokPrompt:
            try:
                return await renderer.tokenize_prompt_async(prompts[index], params)
            except Exception as error:
                name_failed_prompt(error, index, shares_params=True)
                raise

        return await asyncio.gather(*map(tokenize, range(len(prompts))))

    @patch("vllm.entrypoints.serve.engine.serving:BaseServing._get_trace_headers")
    async def pause_between_prompts(original: Callable, *args: Any, **kwargs: Any) -> Any:
        """This is all that the loops await, and it never gives up the event loop itself."""
        if call := current_call.get():
            await call.share_event_loop()
        return await original(*args, **kwargs)

    @patch(
        "vllm.entrypoints.generate.generative_scoring.serving:"
        "ServingGenerativeScoring._build_prompts"
    )
    async def tokenize_in_thread(original: Callable, *args: Any, **kwargs: Any) -> Any:
        """The original is a coroutine, but awaits nothing."""
        if current_call.get() is None:
            return await original(*args, **kwargs)
        return await asyncio.to_thread(lambda: asyncio.run(original(*args, **kwargs)))


def _convert_params_once(
    original: Callable,
    request: CompletionRequest | ChatCompletionRequest,
    max_tokens: int,
    *args: Any,
    **kwargs: Any,
) -> SamplingParams:
    """Give the prompts of a call the very same lists, by which `shared_params` knows them."""
    call = current_call.get()
    if call is None:
        return original(request, max_tokens, *args, **kwargs)
    if call.sampling_params is None:
        call.sampling_params = original(request, max_tokens, *args, **kwargs)
        return copy(call.sampling_params)

    params = copy(call.sampling_params)
    params.max_tokens = max_tokens
    if max_tokens < max(params.min_tokens, 1):
        # vLLM rejects this, or gives it a meaning of its own.
        params.max_tokens = original(request, max_tokens, *args, **kwargs).max_tokens
    return params
