"""What a reply carries on request, beside vLLM's own fields: `decode_order` and `open_block`."""

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from itertools import zip_longest
from typing import Any

from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY
from vllm_blockserve.frontend.api_call import Call
from vllm_blockserve.patches import wraps

# Bytes that never make a character would otherwise be decoded again for every token.
MAX_PENDING_TOKENS = 32


class OpenBlock(list):
    """The tokens after the reply so far, with None for a mask."""

    passes = 0

    def renew(self, tokens: list[int | None]) -> None:
        self[:], self.passes = tokens, self.passes + 1


def decode_open_block(
    token_ids: Sequence[int | None], decode: Callable[[list[int]], str]
) -> list[str | None]:
    """The text of each position, with None for a mask.

    A character that spans several tokens goes to the last of them, and the others are empty.
    """
    pieces: list[str | None] = []
    pending: list[int] = []
    for token_id, next_id in zip_longest(token_ids, token_ids[1:]):
        if token_id is None:
            pieces.append(None)
            continue
        pending.append(token_id)
        text = decode(pending)
        if (
            text.endswith("\N{REPLACEMENT CHARACTER}")
            and next_id is not None
            and len(pending) < MAX_PENDING_TOKENS
        ):
            pieces.append("")
        else:
            pieces.append(text)
            pending = []
    return pieces


def asks_for_more(request: Any) -> bool:
    changed_options, *_ = request.sampling_params.extra_args[EXTRA_ARGS_KEY]
    return bool(changed_options.keys() & {"decode_order", "watch"})


def install() -> None:
    from vllm.v1.engine.output_processor import OutputProcessor, RequestState

    @wraps(OutputProcessor, "process_outputs")
    def take_extras(
        stock: Callable, processor: Any, engine_core_outputs: list, *args: Any, **kwargs: Any
    ) -> Any:
        for output in engine_core_outputs:
            if output.kv_transfer_params and EXTRA_ARGS_KEY in output.kv_transfer_params:
                news, output.kv_transfer_params = output.kv_transfer_params[EXTRA_ARGS_KEY], None
                if state := processor.request_states.get(output.request_id):
                    # In place: vLLM merges outputs that wait, and keeps the first one's lists.
                    extras = vars(state).setdefault(
                        EXTRA_ARGS_KEY,
                        {name: OpenBlock() if name == "open_block" else [] for name in news},
                    )
                    extras.get("decode_order", []).extend(news.get("decode_order", ()))
                    if "open_block" in news:
                        extras["open_block"].renew(news["open_block"])
        return stock(processor, engine_core_outputs, *args, **kwargs)

    @wraps(RequestState, "_new_completion_output")
    def add_extras(stock: Callable, state: Any, *args: Any, **kwargs: Any) -> Any:
        output = stock(state, *args, **kwargs)
        if extras := vars(state).get(EXTRA_ARGS_KEY):
            if output.finish_reason:  # The pass may have settled tokens past the end.
                del extras.get("decode_order", [])[state.detokenizer.num_output_tokens() :]
                extras.get("open_block", []).clear()
            vars(output).update(extras)
        return output


async def relayed(
    outputs: AsyncGenerator, call: Call, first_choice: int, decode: Callable
) -> AsyncGenerator:
    """vLLM's outputs, with their extras handed to the call."""
    async with aclosing(outputs):
        async for output in outputs:
            comments = []
            for choice in output.outputs:
                news: dict[str, Any] = {}
                if hasattr(choice, "open_block"):
                    news |= {"passes": choice.open_block.passes, "tokens": len(choice.token_ids)}
                    news["open_block"] = decode_open_block(choice.open_block, decode)
                if choice.finish_reason and hasattr(choice, "decode_order"):
                    news["decode_order"] = call.decode_orders[first_choice + choice.index] = (
                        choice.decode_order
                    )
                comments += [{"index": first_choice + choice.index} | news] if news else []
            if not output.finished and any(
                choice.token_ids or choice.finish_reason for choice in output.outputs
            ):
                yield output
            for news in comments:
                await call.comment(news)
            if (
                output.finished
            ):  # A client stops reading at the last chunk, so that comes after the comments.
                yield output
