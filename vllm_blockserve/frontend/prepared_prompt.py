"""Processes a prompt early, so that a bad request gets status 400 even if it is streamed.

vLLM processes a prompt inside a generator. For a streamed response, that first runs after the
server has sent status 200.
"""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from vllm_blockserve.frontend.api_call import current_call

if TYPE_CHECKING:
    from vllm.inputs import EngineInput
    from vllm.sampling_params import SamplingParams
    from vllm.v1.engine import EngineCoreRequest
    from vllm.v1.engine.async_llm import AsyncLLM


class PreparedPrompt(dict):
    """A rendered prompt that carries its finished engine request.

    It is still a dict, so vLLM treats it like any other until `process_inputs` unwraps it.
    """

    request: EngineCoreRequest
    first_choice_index: int  # Among all the choices of its API call.


def prepare_prompt(
    engine: AsyncLLM,
    prompt: EngineInput,
    params: SamplingParams,
    request_id: str,
    generate_kwargs: dict[str, Any],
) -> EngineInput:
    """A `PreparedPrompt` for a rendered prompt. Any other prompt is returned as it is."""
    is_rendered = isinstance(prompt, dict) and "type" in prompt
    if not is_rendered or isinstance(prompt, PreparedPrompt):
        return prompt

    process_inputs = engine.input_processor.process_inputs
    accepted = inspect.signature(process_inputs).parameters
    kwargs = {name: value for name, value in generate_kwargs.items() if name in accepted}

    prepared = PreparedPrompt(prompt)
    call = current_call.get()
    # This is read first, since processing adds the prompt's own choices to the call.
    prepared.first_choice_index = call.num_choices if call else 0
    prepared.request = process_inputs(request_id, prompt, params, ("generate",), **kwargs)
    return prepared
