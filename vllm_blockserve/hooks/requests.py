"""Check a request before it reaches the engine, where an error would end every request."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from vllm.exceptions import VLLMValidationError
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.tokenizers import get_tokenizer

from vllm_blockserve import compat
from vllm_blockserve.decoding.options import (
    REQUEST_READERS,
    OptionError,
    check_options,
    foreign_keys,
    in_plain_types,
    read_request_options,
    read_server_options,
)
from vllm_blockserve.hooks import support

logger = init_logger("vllm.blockserve")

REFUSED_PARAMS = support.reasons(support.SAMPLING_PARAMS)
REFUSED_FIELDS = support.reasons(support.HTTP_FIELDS)
UNSET = SamplingParams()
ASKED_AS = {
    "structured_outputs": "structured_outputs (or response_format, or a forced tool_choice)",
    "prompt_logprobs": "prompt_logprobs (or echo with logprobs)",
    "use_beam_search": "beam search (use_beam_search)",
}
MAX_LOGIT_BIAS = 1e20
WHOLE_NUMBERS = ("max_tokens", "min_tokens", "seed", "logprobs", "top_k")
TOKEN_LISTS = ("allowed_token_ids", "logprob_token_ids", "logit_bias")


class RequestError(VLLMValidationError, ValueError):
    """A 400 over HTTP, and a ValueError offline."""

    def __init__(self, message: str, parameter: str | None = None, value: Any = None) -> None:
        VLLMValidationError.__init__(self, message, parameter=parameter, value=value)


@contextmanager
def as_value_error() -> Iterator[None]:
    """vLLM's own validation errors are not ValueErrors."""
    try:
        yield
    except VLLMValidationError as error:
        if isinstance(error, ValueError):
            raise
        raise RequestError(error.args[0], parameter=error.parameter, value=error.value) from error


def refusal(name: str, reason: str) -> RequestError:
    return RequestError(f"{ASKED_AS.get(name, name)} is not supported for LLaDA and Dream: {reason}", parameter=name)


def check_http_fields(request: Any) -> None:
    for name in REFUSED_FIELDS.keys() & request.model_fields_set & type(request).model_fields.keys():
        value = getattr(request, name)
        if value != type(request).model_fields[name].default and value not in (None, "", [], {}):
            raise refusal(name, REFUSED_FIELDS[name])
    for name in (request.model_extra or {}).keys() & REQUEST_READERS.keys():  # vLLM would drop it with a log line.
        raise RequestError(f'{name} goes inside vllm_xargs, as in "vllm_xargs": {{"{name}": ...}}', parameter=name)


class FrontEnd:
    def __init__(self, vllm_config: Any, tokenizer: Any) -> None:
        self._config, model_config = vllm_config, vllm_config.model_config
        self._defaults = read_server_options(vllm_config.additional_config).defaults
        self._tokenizer = tokenizer
        self._stop_ids = stop_token_ids(model_config, tokenizer)
        self._warned_of_foreign_keys = False

    def check(self, prompt: Any, params: Any) -> None:
        if not isinstance(params, SamplingParams):
            return  # vLLM refuses pooling itself.
        model_config = self._config.model_config
        self._check_refusals(params)
        self._check_types(params)
        try:
            options = read_request_options(params.extra_args, self._defaults)
            check_options(options, model_config.max_model_len, model_config.hf_config.logit_shift)
        except OptionError as error:
            raise RequestError(str(error), parameter=error.name) from None
        params.verify(model_config, None, None, self._tokenizer)
        self._check_a_token_remains(params)
        if isinstance(prompt, dict) and (token_ids := prompt.get("prompt_token_ids")) is not None:
            self._check_prompt(token_ids)
        if not self._warned_of_foreign_keys and (keys := foreign_keys(params.extra_args)):
            self._warned_of_foreign_keys = True
            logger.warning("A request has extra arguments that BlockServe does not read: %.200s", keys)

    def complete(self, request: Any) -> None:
        """Finish the request that vLLM has built for the engine, with its own copy of the parameters."""
        if request.resumable:
            raise refusal("streaming input", "a row's prompt cannot grow once its reply has begun")
        if not isinstance(request.priority, Integral):
            raise RequestError(f"priority={request.priority!r:.80} must be an integer", parameter="priority")
        params = request.sampling_params
        params.extra_args = params.extra_args and in_plain_types(params.extra_args)
        compat.add_stop_tokens(params, self._stop_ids)
        # SamplingParams has no "not given", but only its default is this very float object.
        asks_for_draws = params.n > 1 or params.seed is not None or params.top_k > 0 or params.top_p < 1 or params.min_p
        if params.temperature is UNSET.temperature and not asks_for_draws:
            params.temperature = 0.0
            vars(params).pop("sampling_type", None)

    def _check_refusals(self, params: SamplingParams) -> None:
        for name, reason in REFUSED_PARAMS.items():
            value, default = getattr(params, name), getattr(UNSET, name)
            if value is not None and value is not False and (default is None or value != default):
                raise refusal(name, reason)
        for name in REFUSED_FIELDS.keys() & (params.extra_args or {}).keys() - {"suffix"}:
            raise refusal(name, REFUSED_FIELDS[name])

    def _check_types(self, params: SamplingParams) -> None:
        """Offline, nothing else keeps a float from the engine where it counts on an integer."""
        numbers = [(name, getattr(params, name)) for name in WHOLE_NUMBERS]
        numbers += [(name, token) for name in TOKEN_LISTS for token in getattr(params, name) or ()]
        for name, value in numbers:
            if value is not None and not (isinstance(value, Integral) and -(2**63) <= int(value) < 2**64):
                raise RequestError(f"{name} has {value!r:.80}; it must be an integer of 64 bits", parameter=name)
        for bias in (params.logit_bias or {}).values():
            if not (isinstance(bias, int | float) and (abs(bias) <= MAX_LOGIT_BIAS or bias == -math.inf)):
                message = f"logit_bias has {bias!r:.80}; it must be a number within {MAX_LOGIT_BIAS:g} of 0, or -inf"
                raise RequestError(message, parameter="logit_bias")

    def _check_a_token_remains(self, params: SamplingParams) -> None:
        banned = {self._config.model_config.hf_config.mask_token_id}
        banned |= {token for token, bias in (params.logit_bias or {}).items() if bias == -math.inf}
        if params.min_tokens:
            banned |= {*self._stop_ids, *params.all_stop_token_ids}
        if banned.issuperset(params.allowed_token_ids or range(self._config.model_config.get_vocab_size())):
            raise RequestError(
                f"allowed_token_ids={params.allowed_token_ids!r:.80} leaves no token to choose: the mask is never "
                "proposed, nor a stop token before min_tokens",
                parameter="allowed_token_ids",
            )

    def _check_prompt(self, token_ids: list[int]) -> None:
        limit, num_words = self._config.model_config.max_model_len, self._config.model_config.get_vocab_size()
        if not 0 < len(token_ids) < limit:
            fault = f"has {len(token_ids)} tokens" if len(token_ids) else "is empty (0 tokens)"
            message = f"the prompt {fault}; it needs from 1 to {limit - 1}, as max_model_len is {limit}"
            raise RequestError(message, parameter="prompt")
        for token in token_ids:
            if not (hasattr(token, "__index__") and 0 <= token < num_words):
                message = f"the prompt has the token id {token!r:.80}; ids run from 0 to {num_words - 1}"
                raise RequestError(message, parameter="prompt")


def stop_token_ids(model_config: Any, tokenizer: Any) -> list[int]:
    """End-of-text and end-of-turn. The checkpoints' configs name only the first; a base model may lack the other."""
    if tokenizer is None:  # --skip-tokenizer-init: replies must still end.
        tokenizer = get_tokenizer(model_config.tokenizer, revision=model_config.tokenizer_revision)
    end_of_text = model_config.hf_config.eos_token_id
    ids = [*(end_of_text if isinstance(end_of_text, list) else [end_of_text]), tokenizer.eos_token_id]
    ids.append(tokenizer.get_vocab().get(model_config.hf_config.end_of_turn))
    return sorted({token for token in ids if token is not None})
