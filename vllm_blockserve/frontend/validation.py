"""Checks a request as it was sent, before vLLM reads it.

Requests are checked in the frontend because an error in the engine core ends every request.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral
from typing import TYPE_CHECKING, Any

from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from vllm_blockserve.config import support
from vllm_blockserve.decoding.options import RequestOptions, parse_request_options, unknown_keys
from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.errors import RequestError, not_supported
from vllm_blockserve.frontend.mode_validation import is_constrained
from vllm_blockserve.frontend.templates import with_tokenized_template
from vllm_blockserve.models.family import get_model_spec, get_server_options

if TYPE_CHECKING:
    from vllm.config import VllmConfig
    from vllm.inputs import EngineInput, PromptType
    from vllm.tokenizers import TokenizerLike

logger = init_logger("vllm.blockserve")

DEFAULT_PARAMS = SamplingParams()
# Each maps a name to the reason why it is rejected.
REJECTED_PARAMS = support.rejection_reasons(support.SAMPLING_PARAMS)
REJECTED_HTTP_FIELDS = support.rejection_reasons(support.HTTP_FIELDS)

INTEGER_PARAMS = ("max_tokens", "min_tokens", "seed", "logprobs", "top_k")
TOKEN_ID_PARAMS = ("allowed_token_ids", "logprob_token_ids", "logit_bias")
MAX_LOGIT_BIAS = 1e20
# Clients choose the keys, so the number of warnings needs a bound.
MAX_WARNED_KEYS = 100


class RequestValidator:
    def __init__(self, vllm_config: VllmConfig, tokenizer: TokenizerLike) -> None:
        self._tokenizer = tokenizer
        self._spec = get_model_spec(vllm_config)
        self._default_options = get_server_options(vllm_config).defaults
        self._vocab_size = vllm_config.model_config.get_vocab_size()
        self._warned_keys: set[str] = set()

    def validate(self, prompt: PromptType | EngineInput, params: SamplingParams) -> RequestOptions:
        """Returns the request's decoding options, parsed from its `extra_args`."""
        limits.validate_param_sizes(params)  # First, since the other checks walk the lists.
        _validate_supported(params)
        _validate_number_types(params)

        extra_args = with_tokenized_template(params.extra_args, self._tokenizer, self._spec)
        options = parse_request_options(extra_args, self._default_options, is_constrained(params))
        self._spec.validate_options(options)

        self.validate_prompt(prompt)
        self._validate_token_ids("template", options.template or ())
        self._validate_token_ids("continuation", options.continuation or ())
        self._warn_about_unknown_keys(params.extra_args)
        return options

    def validate_prompt(self, prompt: PromptType | EngineInput) -> None:
        token_ids = prompt.get("prompt_token_ids") if isinstance(prompt, dict) else None
        if token_ids is None:
            return
        prompt_len = len(token_ids)
        max_model_len = self._spec.max_model_len
        if not 0 < prompt_len < max_model_len:
            problem = f"has {prompt_len} tokens" if prompt_len else "is empty (0 tokens)"
            raise RequestError(
                f"the prompt {problem}; it needs from 1 to {max_model_len - 1}, "
                f"as max_model_len is {max_model_len}",
                parameter="prompt",
            )
        self._validate_token_ids("prompt", token_ids)

    def _validate_token_ids(self, name: str, token_ids: Collection[int]) -> None:
        for token_id in _values_to_check(token_ids):
            if not (hasattr(token_id, "__index__") and 0 <= token_id < self._vocab_size):
                raise RequestError(
                    f"the {name} has the token id {token_id!r:.80}; "
                    f"ids run from 0 to {self._vocab_size - 1}",
                    parameter=name,
                )

    def _warn_about_unknown_keys(self, extra_args: dict[str, Any] | None) -> None:
        """An unknown key is no error, since it may be meant for another plugin."""
        for key in unknown_keys(extra_args):
            short_key = f"{key!s:.80}"
            if short_key in self._warned_keys or len(self._warned_keys) >= MAX_WARNED_KEYS:
                continue
            self._warned_keys.add(short_key)
            logger.warning(
                "A request has the extra argument %r, which BlockServe does not read", short_key
            )


def _validate_supported(params: SamplingParams) -> None:
    for name, reason in REJECTED_PARAMS.items():
        value = getattr(params, name)
        if value is None or value is False:  # By identity, since prompt_logprobs=0 is a request.
            continue
        default = getattr(DEFAULT_PARAMS, name)
        if default is None or value != default:
            raise not_supported(name, reason)

    # vLLM passes some HTTP fields on in extra_args, where an offline caller can also put them.
    extra_args = params.extra_args or {}
    for name, reason in REJECTED_HTTP_FIELDS.items():
        if name in extra_args:
            raise not_supported(name, reason)


def _validate_number_types(params: SamplingParams) -> None:
    """Offline, vLLM would pass a float to the engine core where that needs an integer."""
    for name in INTEGER_PARAMS:
        _validate_integer(name, getattr(params, name))
    for name in TOKEN_ID_PARAMS:
        for token_id in _values_to_check(getattr(params, name) or ()):
            _validate_integer(name, token_id)

    for bias in (params.logit_bias or {}).values():
        is_number = isinstance(bias, int | float)
        if not (is_number and (abs(bias) <= MAX_LOGIT_BIAS or bias == -math.inf)):
            raise RequestError(
                f"logit_bias has {bias!r:.80}; "
                f"it must be a number within {MAX_LOGIT_BIAS:g} of 0, or -inf",
                parameter="logit_bias",
            )


def _validate_integer(name: str, value: object) -> None:
    if value is None:
        return
    # This is the range that msgpack can send to the engine core.
    if not (isinstance(value, Integral) and -(2**63) <= int(value) < 2**64):
        raise RequestError(
            f"{name} has {value!r:.80}; it must be an integer of 64 bits", parameter=name
        )


def _values_to_check(values: Collection[Any]) -> Collection[Any]:
    """The values that could fail a check of type and range.

    If all are Python ints, only the extremes can. Finding those needs no loop in Python.
    """
    if set(map(type, values)) == {int}:
        return min(values), max(values)
    return values
