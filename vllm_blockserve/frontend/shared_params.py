"""Builds each prompt's engine request, and checks the parameters that prompts share only once.

vLLM checks and copies the parameters again for every prompt. That compiles a grammar and tokenizes
the bad words each time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from vllm.sampling_params import SamplingParams

from vllm_blockserve.decoding.bad_words import trim_bad_words
from vllm_blockserve.decoding.options import RequestOptions

if TYPE_CHECKING:
    from vllm.inputs import EngineInput, PromptType
    from vllm.v1.engine import EngineCoreRequest
    from vllm.v1.engine.input_processor import InputProcessor

# The server derives max_tokens from each prompt's length.
SHARED_FIELDS = tuple(name for name in SamplingParams.__struct_fields__ if name != "max_tokens")


class CheckedParams(NamedTuple):
    sent: SamplingParams
    options: RequestOptions
    processed: SamplingParams  # As vLLM has completed them. Each request takes a shallow copy.

    def are_shared_by(self, params: SamplingParams) -> bool:
        # By identity, which costs the same for a list of any length.
        return all(getattr(params, name) is getattr(self.sent, name) for name in SHARED_FIELDS)


@dataclass
class _Scope:
    last_checked: CheckedParams | None = None


_current_scope: ContextVar[_Scope | None] = ContextVar("blockserve_shared_params", default=None)


@contextmanager
def sharing_params() -> Iterator[None]:
    """A context for the prompts of one call, during which nobody changes their parameters."""
    token = _current_scope.set(_Scope())
    try:
        yield
    finally:
        _current_scope.reset(token)


def build_request(
    processor: InputProcessor,
    prompt: PromptType | EngineInput,
    params: SamplingParams,
    process_inputs: Callable[[SamplingParams], EngineCoreRequest],
) -> EngineCoreRequest:
    """Validate, build and preprocess a request. `process_inputs` is vLLM's, for this prompt."""
    scope = _current_scope.get() or _Scope()
    checked = scope.last_checked
    if checked and checked.are_shared_by(params):
        is_repeat = True
        processor.blockserve_validator.validate_prompt(prompt)
        request = process_inputs(_without_lists(checked.processed, params.max_tokens))
    else:
        is_repeat = False
        sent = copy(params)
        options = processor.blockserve_validator.validate(prompt, params)
        if options.template or options.continuation:
            # The request gives its whole output, and an end token within it ends nothing.
            params = params.clone()
            params.ignore_eos = True
        request = process_inputs(params)
        processor.blockserve_preprocessor.add_spaced_bad_words(request.sampling_params)
        checked = CheckedParams(sent=sent, options=options, processed=request.sampling_params)

    request.sampling_params = _own_copy(checked.processed, request.sampling_params.max_tokens)
    processor.blockserve_preprocessor.preprocess(
        request, checked.options, _prompt_text(prompt), is_repeat=is_repeat
    )
    scope.last_checked = checked
    return request


def _without_lists(processed: SamplingParams, max_tokens: int | None) -> SamplingParams:
    """Parameters with which vLLM checks only what depends on the prompt."""
    params = copy(processed)
    params.max_tokens = max_tokens
    params.allowed_token_ids = None
    params.bad_words = []
    params.extra_args = None
    params.logit_bias = None
    params.stop_token_ids = []
    params.structured_outputs = None
    params.skip_clone = True
    return params


def _own_copy(processed: SamplingParams, max_tokens: int) -> SamplingParams:
    params = copy(processed)
    params.max_tokens = max_tokens
    params._all_stop_token_ids = set(processed.all_stop_token_ids)  # It is changed in place.
    if processed.bad_words_token_ids:
        params._bad_words_token_ids = trim_bad_words(processed.bad_words_token_ids, max_tokens)
    return params


def _prompt_text(prompt: PromptType | EngineInput) -> str | None:
    if isinstance(prompt, str):
        return prompt
    if isinstance(prompt, dict):
        return prompt.get("prompt")
    return None
