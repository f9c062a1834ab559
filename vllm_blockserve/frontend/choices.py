"""Starts the choices of an API call a group at a time, so that the event loop runs in between.

vLLM starts all `n` choices of a request without a pause. Merging their outputs, and aborting them,
takes time in proportion to the square of `n`.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from copy import copy
from typing import TYPE_CHECKING

from vllm import envs
from vllm.sampling_params import RequestOutputKind
from vllm.utils.async_utils import merge_async_iterators

from vllm_blockserve.frontend import engine_errors, extra_outputs
from vllm_blockserve.frontend.api_call import APICall
from vllm_blockserve.frontend.prepared_prompt import PreparedPrompt, prepare_prompts

if TYPE_CHECKING:
    from vllm.outputs import RequestOutput

    Outputs = AsyncGenerator[RequestOutput, None]
    GenerateFn = Callable[[PreparedPrompt, str], Outputs]  # It takes a prompt and a request id.

GROUP_SIZE = 256


async def generate_choices(call: APICall, prompt: PreparedPrompt, generate: GenerateFn) -> Outputs:
    """The outputs of all of one prompt's choices, as if they were a single request of vLLM's."""
    await _wait_for_turn(call, prompt)
    if prompt.params.n <= GROUP_SIZE:
        outputs = generate(prompt, prompt.request_id)
    else:
        outputs = _generate_in_groups(call, prompt, generate)

    outputs = engine_errors.raise_on_failure(outputs, call)
    if extra_outputs.requested(prompt.request):
        decode = prompt.processor.blockserve_preprocessor.decode
        outputs = extra_outputs.relay_to_call(outputs, call, prompt.first_choice_index, decode)
    async with aclosing(outputs):
        async for output in outputs:
            yield output


async def _wait_for_turn(call: APICall, prompt: PreparedPrompt) -> None:
    """About `GROUP_SIZE` of the call's choices get past this in each round of the event loop."""
    if call.turns is None:
        call.turns = asyncio.Semaphore(max(GROUP_SIZE // prompt.params.n, 1))
    async with call.turns:
        await prepare_prompts(call)
        if call.num_choices > GROUP_SIZE:
            await asyncio.sleep(0)


async def _generate_in_groups(
    call: APICall, prompt: PreparedPrompt, generate: GenerateFn
) -> Outputs:
    async def generate_group(first_index: int) -> Outputs:
        await _wait_for_turn(call, prompt)
        group = _group_prompt(prompt, first_index)
        request_id = prompt.request_id  # An abort by this id then ends every group.
        if envs.VLLM_DISABLE_REQUEST_ID_RANDOMIZATION:  # vLLM would not make it unique.
            request_id += f"-{first_index}"
        async with aclosing(generate(group, request_id)) as outputs:
            async for output in outputs:
                yield output

    first_indices = range(0, prompt.params.n, GROUP_SIZE)
    is_streamed = prompt.params.output_kind != RequestOutputKind.FINAL_ONLY
    num_unfinished = len(first_indices)
    final_choices = []
    async with aclosing(merge_async_iterators(*map(generate_group, first_indices))) as outputs:
        async for group_index, output in outputs:
            for choice in output.outputs:
                choice.index += first_indices[group_index]
            num_unfinished -= output.finished
            output.finished = num_unfinished == 0
            output.request_id = prompt.request_id
            if is_streamed:
                yield output
            else:
                final_choices += output.outputs

    if not is_streamed:
        output.outputs = sorted(final_choices, key=lambda choice: choice.index)
        yield output


def _group_prompt(prompt: PreparedPrompt, first_index: int) -> PreparedPrompt:
    params = copy(prompt.request.sampling_params)
    params.n = min(params.n - first_index, GROUP_SIZE)
    if params.seed is not None:
        params.seed += first_index  # vLLM gives choice i the seed plus i.

    group = PreparedPrompt(prompt)
    group.request = copy(prompt.request)
    group.request.sampling_params = params
    return group
