"""The outputs that a request can ask for beside vLLM's own.

The option `decode_order` gives the step that unmasked each token. The option `watch` gives the
*open block* after each pass: the tokens and masks that follow the output so far.

The scheduler sends both in `EngineCoreOutput.kv_transfer_params`. They become attributes of vLLM's
`CompletionOutput`, and over HTTP they go on to the `APICall`.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY
from vllm_blockserve.frontend.api_call import APICall
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.outputs import CompletionOutput, RequestOutput
    from vllm.v1.engine import EngineCoreOutput, EngineCoreRequest
    from vllm.v1.engine.output_processor import OutputProcessor, RequestState

DecodeFn = Callable[[list[int]], str]

# Without a limit, bytes that never form a character would be decoded again for every token.
MAX_TOKENS_PER_CHARACTER = 32


class OpenBlock(list):
    """The token ids that follow the output so far, with None for a mask."""

    passes = 0  # How many forward passes the request has had.


@dataclass
class ExtraOutputs:
    """One request's extra outputs so far. Each is None if the request did not ask for it.

    The lists change in place. vLLM merges the outputs that a slow consumer has not yet read into
    the first of them, which must then show the newest values.
    """

    decode_order: list[int] | None = None
    open_block: OpenBlock | None = None

    def update(self, from_scheduler: dict[str, list]) -> None:
        if "decode_order" in from_scheduler:
            if self.decode_order is None:
                self.decode_order = []
            self.decode_order.extend(from_scheduler["decode_order"])
        if "open_block" in from_scheduler:
            if self.open_block is None:
                self.open_block = OpenBlock()
            self.open_block[:] = from_scheduler["open_block"]
            self.open_block.passes += 1

    def truncate(self, num_output_tokens: int) -> None:
        """Drop what lies past the end of a finished output."""
        if self.decode_order is not None:
            del self.decode_order[num_output_tokens:]
        if self.open_block is not None:
            self.open_block.clear()

    def attach_to(self, output: CompletionOutput) -> None:
        if self.decode_order is not None:
            output.decode_order = self.decode_order
        if self.open_block is not None:
            output.open_block = self.open_block


def install() -> None:
    @patch("vllm.v1.engine.output_processor:OutputProcessor.process_outputs")
    def collect_extra_outputs(
        original: Callable,
        processor: OutputProcessor,
        engine_core_outputs: list[EngineCoreOutput],
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Take the extra outputs out of `kv_transfer_params`, which vLLM would show the client."""
        others = []
        only_watched = []  # These have an open block, but no token.
        for output in engine_core_outputs:
            if not (output.kv_transfer_params and EXTRA_ARGS_KEY in output.kv_transfer_params):
                others.append(output)
                continue
            from_scheduler = output.kv_transfer_params[EXTRA_ARGS_KEY]
            output.kv_transfer_params = None
            state = processor.request_states.get(output.request_id)
            if state is None:  # The request was aborted.
                continue
            if not hasattr(state, "blockserve_extra_outputs"):
                state.blockserve_extra_outputs = ExtraOutputs()
            state.blockserve_extra_outputs.update(from_scheduler)
            if output.new_token_ids or output.finished:
                others.append(output)
            else:
                only_watched.append(output)

        watched_outputs = _process_without_stats(original, processor, only_watched)
        processed = original(processor, others, *args, **kwargs)
        processed.request_outputs[:0] = watched_outputs
        return processed

    @patch("vllm.v1.engine.output_processor:RequestState._new_completion_output")
    def attach_extra_outputs(
        original: Callable, state: RequestState, *args: Any, **kwargs: Any
    ) -> CompletionOutput:
        """Add the extra outputs to `CompletionOutput`, which has no field for plugins."""
        output = original(state, *args, **kwargs)
        extra_outputs = getattr(state, "blockserve_extra_outputs", None)
        if extra_outputs:
            if output.finish_reason:
                extra_outputs.truncate(state.detokenizer.num_output_tokens())
            extra_outputs.attach_to(output)
        return output


def _process_without_stats(
    process_outputs: Callable, processor: OutputProcessor, outputs: list[EngineCoreOutput]
) -> list[RequestOutput]:
    """vLLM's latency metrics would take each of these outputs for a token."""
    if not outputs:
        return []
    states = [processor.request_states[output.request_id] for output in outputs]
    awaiting_first_token = [state for state in states if state.is_prefilling]
    processed = process_outputs(processor, outputs, iteration_stats=None)
    for state in awaiting_first_token:
        state.is_prefilling = True
    return processed.request_outputs


def requested(request: EngineCoreRequest) -> bool:
    """Whether a preprocessed request asks for an extra output."""
    # Neither option can be a server's default, so it is set only if it is among the changed ones.
    changed_options, *_ = request.sampling_params.extra_args[EXTRA_ARGS_KEY]
    return "decode_order" in changed_options or "watch" in changed_options


async def relay_to_call(
    outputs: AsyncGenerator[RequestOutput, None],
    call: APICall,
    first_choice_index: int,
    decode: DecodeFn,
) -> AsyncGenerator[RequestOutput, None]:
    """Yield one prompt's outputs, and hand their extra outputs to the API call.

    That streams them as SSE *comments*: lines that start with a colon, which OpenAI clients ignore.
    """
    async with aclosing(outputs):
        async for output in outputs:
            comments = []
            for choice in output.outputs:
                index = first_choice_index + choice.index
                fields = _comment_fields(choice, decode)
                if "decode_order" in fields:
                    call.decode_orders[index] = fields["decode_order"]
                if fields:
                    comments.append({"index": index} | fields)

            # A comment follows the text that it continues. But a client stops reading at the last
            # chunk, so that one goes after its comments.
            has_content = any(choice.token_ids or choice.finish_reason for choice in output.outputs)
            if has_content and not output.finished:
                yield output
            for comment in comments:
                await call.send_comment(comment)
            if output.finished:
                yield output


def _comment_fields(choice: CompletionOutput, decode: DecodeFn) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if hasattr(choice, "open_block"):
        fields["passes"] = choice.open_block.passes
        fields["tokens"] = len(choice.token_ids)  # Those that are new in this chunk.
        fields["open_block"] = decode_open_block(choice.open_block, decode)
    if choice.finish_reason and hasattr(choice, "decode_order"):
        fields["decode_order"] = choice.decode_order
    return fields


def decode_open_block(token_ids: Sequence[int | None], decode: DecodeFn) -> list[str | None]:
    """The text of each position, with None for a mask.

    A character that spans several tokens goes to the last of them, and the others are empty.
    """
    texts: list[str | None] = []
    pending_ids: list[int] = []
    for token_id, next_id in zip_longest(token_ids, token_ids[1:]):
        if token_id is None:
            texts.append(None)
            continue
        pending_ids.append(token_id)
        text = decode(pending_ids)
        is_incomplete = text.endswith("\N{REPLACEMENT CHARACTER}")
        if is_incomplete and next_id is not None and len(pending_ids) < MAX_TOKENS_PER_CHARACTER:
            texts.append("")
        else:
            texts.append(text)
            pending_ids = []
    return texts
