"""Where requests enter vLLM, and our checks with them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from vllm_blockserve.hooks import metrics
from vllm_blockserve.hooks.requests import FrontEnd, as_value_error, check_http_fields, refusal
from vllm_blockserve.hooks.support import OUT_OF_ORDER
from vllm_blockserve.hooks.wrapping import wraps
from vllm_blockserve.models.family import is_ours


def install() -> None:
    """Every request passes through here, whatever its entry point."""
    from vllm.v1.engine.input_processor import InputProcessor

    @wraps(InputProcessor, "__init__")
    def add_front_end(stock: Callable, processor: Any, *args: Any, **kwargs: Any) -> None:
        stock(processor, *args, **kwargs)
        if is_ours(processor.model_config):
            processor.blockserve = FrontEnd(processor.vllm_config, processor.tokenizer)
            _hook_entry_points()
            metrics.install()

    @wraps(InputProcessor, "process_inputs")
    def check_request(
        stock: Callable, processor: Any, request_id: str, prompt: Any, params: Any, *args: Any, **kwargs: Any
    ) -> Any:
        if not is_ours(processor.model_config):
            return stock(processor, request_id, prompt, params, *args, **kwargs)
        with as_value_error():
            processor.blockserve.check(prompt, params)
            request = stock(processor, request_id, prompt, params, *args, **kwargs)
        processor.blockserve.complete(request)
        return request


@functools.cache
def _hook_entry_points() -> None:
    """Installed with our first engine, so that other models never import these modules for our sake."""
    from vllm.entrypoints.common.offline import OfflineInferenceMixin
    from vllm.entrypoints.generate.beam_search.offline import BeamSearchOfflineMixin
    from vllm.entrypoints.openai.chat_completion.serving import OpenAIServingChat
    from vllm.entrypoints.openai.completion.serving import OpenAIServingCompletion
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.exceptions import EngineDeadError

    @wraps(AsyncLLM, "generate")
    def check_before_streaming(
        stock: Callable, engine: Any, prompt: Any, sampling_params: Any, *args: Any, **kwargs: Any
    ) -> Any:
        # The original is a generator, which first runs when a streamed reply has already been given its 200.
        if is_ours(engine.model_config):
            with as_value_error():
                engine.input_processor.blockserve.check(prompt, sampling_params)
        return stock(engine, prompt, sampling_params, *args, **kwargs)

    @wraps(AsyncLLM, "shutdown")
    def end_open_requests(stock: Callable, engine: Any, *args: Any, **kwargs: Any) -> None:
        # vLLM can stop its output handler first. An open stream then never ends, and the server waits for it.
        stock(engine, *args, **kwargs)
        handler = getattr(engine, "output_handler", None)
        if handler and is_ours(engine.model_config) and not (loop := handler.get_loop()).is_closed():
            loop.call_soon_threadsafe(engine.output_processor.propagate_error, EngineDeadError())

    def check_fields(stock: Callable, serving: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        if is_ours(serving.model_config):
            check_http_fields(request)
        return stock(serving, request, *args, **kwargs)

    wraps(OpenAIServingChat, "create_chat_completion")(check_fields)
    wraps(OpenAIServingCompletion, "create_completion")(check_fields)

    @wraps(OfflineInferenceMixin, "_render_and_add_requests")
    def raise_value_errors(stock: Callable, llm: Any, *args: Any, **kwargs: Any) -> Any:
        with as_value_error() if is_ours(llm.model_config) else contextlib.nullcontext():
            return stock(llm, *args, **kwargs)

    @wraps(BeamSearchOfflineMixin, "beam_search")
    def refuse_beam_search(stock: Callable, llm: Any, *args: Any, **kwargs: Any) -> Any:
        if is_ours(llm.model_config):
            raise refusal("use_beam_search", OUT_OF_ORDER)
        return stock(llm, *args, **kwargs)
