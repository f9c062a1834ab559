"""Processes all the prompts of an API call together, off the event loop, before any of them runs.

vLLM processes each prompt on the event loop, inside a generator. For a streamed response, that
first runs after the server has sent status 200, which is too late to reject a bad request.
"""

from __future__ import annotations

import asyncio
import inspect
from typing import TYPE_CHECKING, Any

from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.failed_prompt import CountedPrompts, name_failed_prompt
from vllm_blockserve.frontend.shared_params import sharing_params

if TYPE_CHECKING:
    from vllm.inputs import EngineInput
    from vllm.sampling_params import SamplingParams
    from vllm.v1.engine import EngineCoreRequest
    from vllm.v1.engine.input_processor import InputProcessor

    from vllm_blockserve.frontend.api_call import APICall

# The parameters that can take long to check.
SLOW_PARAMS = ("allowed_token_ids", "bad_words", "logit_bias", "structured_outputs")
MAX_OPTION_CHARS_ON_EVENT_LOOP = 256


class PreparedPrompt(dict):
    """A rendered prompt that carries its engine request, once `prepare_prompts` has returned.

    It is still a dict, so vLLM treats it like any other until `process_inputs` unwraps it.
    """

    processor: InputProcessor
    params: SamplingParams
    request_id: str
    generate_kwargs: dict[str, Any]

    request: EngineCoreRequest
    first_choice_index: int  # Among all the choices of its API call.


def add_prompt(
    call: APICall,
    processor: InputProcessor,
    prompt: EngineInput,
    params: SamplingParams,
    request_id: str,
    generate_kwargs: dict[str, Any],
) -> EngineInput:
    """A `PreparedPrompt` for a rendered prompt. Any other prompt is returned as it is."""
    is_rendered = isinstance(prompt, dict) and "type" in prompt
    if not is_rendered or isinstance(prompt, PreparedPrompt):
        return prompt

    prepared = PreparedPrompt(prompt)
    prepared.processor = processor
    prepared.params = params
    prepared.request_id = request_id
    prepared.generate_kwargs = generate_kwargs
    call.new_prompts.append(prepared)
    if params.structured_outputs or params.bad_words:
        call.is_constrained = True
    return prepared


async def prepare_prompts(call: APICall) -> None:
    """Wait until each prompt added so far has its request. If one is bad, raise its error."""
    if prompts := call.new_prompts:
        call.new_prompts = []
        if len(prompts) == 1 and _is_quick_to_check(prompts[0].params):
            # An ordinary request should not wait for a thread that a large one holds.
            _process(call, prompts)
        else:
            call.preparation = asyncio.create_task(asyncio.to_thread(_process, call, prompts))
    if call.preparation:
        await asyncio.shield(call.preparation)  # The call's other prompts wait for it too.
    if call.error:
        raise call.error


def _is_quick_to_check(params: SamplingParams) -> bool:
    if any(getattr(params, name) for name in SLOW_PARAMS):
        return False
    for value in (params.extra_args or {}).values():
        if isinstance(value, list | dict):
            return False
        if isinstance(value, str) and len(value) > MAX_OPTION_CHARS_ON_EVENT_LOOP:
            return False
    return True


def _process(call: APICall, prompts: list[PreparedPrompt]) -> None:
    process_inputs = prompts[0].processor.process_inputs
    accepted = inspect.signature(process_inputs).parameters
    counted = CountedPrompts(prompts)
    try:
        with sharing_params():
            for prompt in counted:
                # This is read first, since processing adds the prompt's own choices to the call.
                prompt.first_choice_index = call.num_choices
                given = prompt.generate_kwargs
                kwargs = {name: value for name, value in given.items() if name in accepted}
                prompt.request = process_inputs(
                    prompt.request_id, dict(prompt), prompt.params, ("generate",), **kwargs
                )
                if call.num_choices > 1:
                    limits.add_copies_to_call(
                        call, prompt.request, given.get("reasoning_parser_kwargs")
                    )
    except Exception as error:
        if len(prompts) > 1:
            name_failed_prompt(error, counted.index, shares_params=True)
        call.error = error
