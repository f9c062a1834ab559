"""Feeds vLLM's reasoning and tool parsers one token at a time.

Many of them assume that a marker such as `<think>` comes alone in its chunk. Here a chunk has all
the tokens that a pass finalized.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from vllm.tokenizers.detokenizer_utils import detokenize_incrementally

from vllm_blockserve.frontend.api_call import current_call
from vllm_blockserve.patches import patch

if TYPE_CHECKING:
    from vllm.entrypoints.generate.base.protocol import DeltaMessage, DeltaToolCall
    from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
    from vllm.entrypoints.openai.responses.protocol import ResponsesRequest
    from vllm.parser.abstract_parser import Parser
    from vllm.tokenizers import TokenizerLike


def install() -> None:
    @patch("vllm.parser.parser_manager:ParserManager.get_parser")
    def add_token_splitting(original: Callable, *args: Any, **kwargs: Any) -> type[Parser] | None:
        parser_class = original(*args, **kwargs)
        if parser_class is None:
            return None
        return type(parser_class.__name__, (TokenByToken, parser_class), {})


class TokenByToken:
    """A mixin for a `Parser`. It still returns at most one message for each chunk."""

    model_tokenizer: TokenizerLike
    _blockserve_splitter: TokenSplitter | None = None

    def parse_delta(
        self,
        delta_text: str,
        delta_token_ids: list[int],
        request: ChatCompletionRequest | ResponsesRequest,
        *args: Any,
        finished: bool,
        **kwargs: Any,
    ) -> DeltaMessage | None:
        parse = super().parse_delta  # type: ignore[misc]
        if current_call.get() is None:  # Only a diffusion model's server opens a call.
            return parse(delta_text, delta_token_ids, request, *args, finished=finished, **kwargs)

        if self._blockserve_splitter is None:
            self._blockserve_splitter = TokenSplitter(
                self.model_tokenizer, request.skip_special_tokens
            )
        pieces = self._blockserve_splitter.split(delta_text, delta_token_ids, finished)
        messages = []
        for index, piece in enumerate(pieces):
            is_last = finished and index == len(pieces) - 1
            message = parse(piece.text, piece.token_ids, request, *args, finished=is_last, **kwargs)
            if message is not None:
                messages.append(message)
        return _merge_messages(messages)


class Piece(NamedTuple):
    text: str
    token_ids: list[int]


class TokenSplitter:
    """Cuts one stream's chunks into tokens, each with its own text.

    vLLM holds back text that might begin a stop string, but not its tokens. These wait here.
    """

    def __init__(self, tokenizer: TokenizerLike, skip_special_tokens: bool) -> None:
        self._tokenizer = tokenizer
        self._skip_special_tokens = skip_special_tokens
        self._waiting_text = ""
        self._waiting_tokens: deque[Piece] = deque()
        # The state of `detokenize_incrementally`.
        self._token_ids: list[int] = []
        self._tokens: list[str] = []
        self._prefix_offset = 0
        self._read_offset = 0

    def split(self, text: str, token_ids: list[int], finished: bool) -> list[Piece]:
        """The pieces that are complete. A finished stream gets all the rest, and at least one."""
        self._waiting_text += text
        for token_id in token_ids:
            self._waiting_tokens.append(Piece(self._decode_next(token_id), [token_id]))

        pieces: list[Piece] = []
        while self._waiting_tokens:
            token = self._waiting_tokens[0]
            arrived = self._waiting_text[: len(token.text)]
            if not token.text.startswith(arrived):
                break
            if arrived != token.text and not finished:
                return pieces
            pieces.append(Piece(arrived, token.token_ids))
            self._waiting_tokens.popleft()
            self._waiting_text = self._waiting_text[len(arrived) :]

        # If the text is not what the tokens spell, the parser gets it as it came.
        if self._waiting_text or (finished and not pieces):
            rest = [token.token_ids[0] for token in self._waiting_tokens]
            pieces.append(Piece(self._waiting_text, rest))
            self._waiting_tokens.clear()
            self._waiting_text = ""
        return pieces

    def _decode_next(self, token_id: int) -> str:
        self._token_ids.append(token_id)
        new_tokens, text, self._prefix_offset, self._read_offset = detokenize_incrementally(
            tokenizer=self._tokenizer,
            all_input_ids=self._token_ids,
            prev_tokens=self._tokens,
            prefix_offset=self._prefix_offset,
            read_offset=self._read_offset,
            skip_special_tokens=self._skip_special_tokens,
        )
        self._tokens += new_tokens
        return text


def _merge_messages(messages: list[DeltaMessage]) -> DeltaMessage | None:
    if not messages:
        return None
    merged, *others = messages
    for message in others:
        for name, value in message:
            if not value:
                continue
            earlier = getattr(merged, name, None)
            is_sequence = name in ("content", "reasoning") or isinstance(value, list)
            setattr(merged, name, earlier + value if earlier and is_sequence else value)
    if merged.tool_calls:
        merged.tool_calls = _merge_tool_calls(merged.tool_calls)
    return merged


def _merge_tool_calls(entries: list[DeltaToolCall]) -> list[DeltaToolCall]:
    """One entry for each index. OpenAI's client would take a second one for another call."""
    by_index: dict[int, DeltaToolCall] = {}
    for entry in entries:
        first = by_index.setdefault(entry.index, entry)
        if first is entry:
            continue
        for name in ("id", "type", "function"):
            if getattr(first, name) is None and getattr(entry, name) is not None:
                setattr(first, name, getattr(entry, name))
        if entry.function is None or entry.function is first.function:
            continue
        if entry.function.name and not first.function.name:
            first.function.name = entry.function.name
        if entry.function.arguments:
            first.function.arguments = (first.function.arguments or "") + entry.function.arguments
    return list(by_index.values())
