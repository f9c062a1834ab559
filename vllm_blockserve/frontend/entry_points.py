"""Where requests enter vLLM, and our checks with them."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

from vllm.inputs import tokens_input
from vllm.sampling_params import SamplingParams

from vllm_blockserve.config.support import OUT_OF_ORDER
from vllm_blockserve.decoding.parsed_params import has_parsed_params
from vllm_blockserve.frontend import extra_outputs, metrics
from vllm_blockserve.frontend.api_call import current_call
from vllm_blockserve.frontend.errors import as_request_error, refusal
from vllm_blockserve.frontend.validation import FrontEnd
from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import wraps


class Prepared(dict):
    """A rendered prompt that has been checked, and made into the engine's request."""

    request: Any
    first_choice: int  # its number among all choices of its call


def prepare(
    engine: Any, prompt: Any, params: Any, request_id: str, settings: dict[str, Any]
) -> Any:
    """vLLM would do this inside a generator, which first runs when a streamed reply has been given its 200."""
    if isinstance(prompt, Prepared) or not (isinstance(prompt, dict) and "type" in prompt):
        return prompt
    process, prepared, call = (
        engine.input_processor.process_inputs,
        Prepared(prompt),
        current_call.get(),
    )
    known = {
        name: settings[name]
        for name in settings.keys() & inspect.signature(process).parameters.keys()
    }
    prepared.first_choice = call.choices if call else 0
    prepared.request = process(request_id, prompt, params, ("generate",), **known)
    return prepared


def install() -> None:
    """Every request passes through here, whatever its entry point."""
    from vllm.v1.engine.input_processor import InputProcessor

    @wraps(InputProcessor, "__init__")
    def add_front_end(stock: Callable, processor: Any, *args: Any, **kwargs: Any) -> None:
        stock(processor, *args, **kwargs)
        if is_blockserve_model(processor.model_config):
            processor.blockserve = FrontEnd(processor.vllm_config, processor.tokenizer)
            _hook_hand_built_requests(processor)
            _install_with_first_engine()

    @wraps(InputProcessor, "process_inputs")
    def check_request(
        stock: Callable,
        processor: Any,
        request_id: str,
        prompt: Any,
        params: Any,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        if isinstance(prompt, Prepared):
            prompt.request.request_id = request_id
            return prompt.request
        if not (
            is_blockserve_model(processor.model_config) and isinstance(params, SamplingParams)
        ):  # vLLM refuses pooling.
            return stock(processor, request_id, prompt, params, *args, **kwargs)
        with as_request_error():
            options = processor.blockserve.check(prompt, params)
            if options.template or options.continuation:  # End tokens don't end these replies.
                params = params.clone()
                params.ignore_eos = True
            request = stock(processor, request_id, prompt, params, *args, **kwargs)
            processor.blockserve.complete(request, options, _text_of(prompt))
        return request


def _text_of(prompt: Any) -> str | None:
    return (
        prompt
        if isinstance(prompt, str)
        else prompt.get("prompt")
        if isinstance(prompt, dict)
        else None
    )


def _hook_hand_built_requests(processor: Any) -> None:
    """vLLM also takes an `EngineCoreRequest` that has skipped `process_inputs`, and only gives it an id."""

    @wraps(processor, "assign_request_id")
    def check_late(stock: Callable, request: Any) -> None:
        if not has_parsed_params(getattr(request.params, "extra_args", None)):
            prompt = tokens_input(request.prompt_token_ids or [], cache_salt=request.cache_salt)
            settings = {
                name: getattr(request, name) for name in ("lora_request", "priority", "resumable")
            }
            checked = processor.process_inputs(
                request.request_id, prompt, request.params, ("generate",), **settings
            )
            request.sampling_params, request.cache_salt = (
                checked.sampling_params,
                checked.cache_salt,
            )
        stock(request)


@functools.cache
def _install_with_first_engine() -> None:
    """So that other models never import these modules for our sake."""
    _hook_offline()
    _hook_online()
    extra_outputs.install()
    metrics.install()


def _hook_offline() -> None:
    from vllm.entrypoints.common.offline import OfflineInferenceMixin
    from vllm.entrypoints.generate.beam_search.offline import BeamSearchOfflineMixin

    @wraps(OfflineInferenceMixin, "_render_and_add_requests")
    def raise_value_errors(stock: Callable, llm: Any, *args: Any, **kwargs: Any) -> Any:
        with (
            as_request_error()
            if is_blockserve_model(llm.model_config)
            else contextlib.nullcontext()
        ):
            return stock(llm, *args, **kwargs)

    @wraps(BeamSearchOfflineMixin, "beam_search")
    def refuse_beam_search(stock: Callable, llm: Any, *args: Any, **kwargs: Any) -> Any:
        if is_blockserve_model(llm.model_config):
            raise refusal("use_beam_search", OUT_OF_ORDER)
        return stock(llm, *args, **kwargs)


def _hook_online() -> None:
    from vllm.v1.engine.async_llm import AsyncLLM
    from vllm.v1.engine.exceptions import EngineDeadError

    from vllm_blockserve.frontend import routes

    routes.install(prepare)

    @wraps(AsyncLLM, "generate")
    def check_before_streaming(
        stock: Callable,
        engine: Any,
        prompt: Any,
        sampling_params: Any,
        request_id: str,
        **settings: Any,
    ) -> Any:
        if not is_blockserve_model(engine.model_config):
            return stock(engine, prompt, sampling_params, request_id, **settings)
        prompt, call = (
            prepare(engine, prompt, sampling_params, request_id, settings),
            current_call.get(),
        )
        outputs = stock(engine, prompt, sampling_params, request_id, **settings)
        if call and isinstance(prompt, Prepared) and extra_outputs.asks_for_more(prompt.request):
            return extra_outputs.relayed(
                outputs, call, prompt.first_choice, engine.input_processor.blockserve.decode
            )
        return outputs

    @wraps(AsyncLLM, "shutdown")
    def end_open_requests(stock: Callable, engine: Any, *args: Any, **kwargs: Any) -> None:
        # vLLM can stop its output handler first. An open stream then never ends, and the server waits for it.
        stock(engine, *args, **kwargs)
        handler = getattr(engine, "output_handler", None)
        if (
            handler
            and is_blockserve_model(engine.model_config)
            and not (loop := handler.get_loop()).is_closed()
        ):
            loop.call_soon_threadsafe(engine.output_processor.propagate_error, EngineDeadError())
