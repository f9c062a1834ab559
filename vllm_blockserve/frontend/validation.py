"""Check a request before it reaches the engine, where an error would end every request."""

import copy
import math
from collections.abc import Collection
from dataclasses import replace
from numbers import Integral
from typing import Any

from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.transformers_utils.chat_templates.registry import register_chat_template_fallback_path

from vllm_blockserve import compat
from vllm_blockserve.config import support
from vllm_blockserve.decoding.options import RequestOptions, foreign_keys, parse_request_options
from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY, ParsedParams
from vllm_blockserve.frontend import decoding_modes, limits
from vllm_blockserve.frontend.api_call import Call, current_call
from vllm_blockserve.frontend.errors import RequestError, refusal
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import get_model_spec, get_server_options

logger = init_logger("vllm.blockserve")

REFUSED_PARAMS = support.reasons(support.SAMPLING_PARAMS)
REFUSED_FIELDS = support.reasons(support.HTTP_FIELDS)
UNSET = SamplingParams()
MAX_LOGIT_BIAS = 1e20
MAX_WARNED_KEYS = 100
WHOLE_NUMBERS = ("max_tokens", "min_tokens", "seed", "logprobs", "top_k")
TOKEN_LISTS = ("allowed_token_ids", "logprob_token_ids", "logit_bias")


class FrontEnd:
    def __init__(self, vllm_config: Any, tokenizer: Any) -> None:
        self._config, model_config = vllm_config, vllm_config.model_config
        self._defaults, self.rules = (
            get_server_options(vllm_config).defaults,
            get_model_spec(vllm_config),
        )
        self._num_words = model_config.get_vocab_size()
        self.tokenizer = tokenizer or special_tokens.get_tokenizer(model_config)
        self._end_of_text, self._end_ids = special_tokens.find_end_token_ids(
            model_config.hf_config, self.tokenizer
        )
        self._family = model_config.hf_config
        self._closing_id = self.tokenizer.get_vocab().get(self._family.closing_token)
        self._empty_prompt = self.tokenizer.encode("")
        self._warned_keys: set[str] = set()
        if self._family.fallback_chat_template and not self.tokenizer.chat_template:
            register_chat_template_fallback_path(
                self._family.model_type, self._family.fallback_chat_template
            )
            logger.warning(
                "%s has no chat template, so chats get that of the dLLM library's fine-tunes. A model that was "
                "not tuned on it can fill holes, but cannot chat.",
                model_config.model,
            )

    def check(self, prompt: Any, params: SamplingParams) -> RequestOptions:
        """What must hold before vLLM reads the request."""
        limits.check_sizes(params)
        self._check_refusals(params)
        self._check_types(params)
        given = decoding_modes.tokenized(params.extra_args, self.tokenizer, self.rules)
        options = parse_request_options(given, self._defaults)
        self.rules.validate_options(options)
        if isinstance(prompt, dict) and (token_ids := prompt.get("prompt_token_ids")) is not None:
            self._check_prompt(token_ids)
        for name in ("template", "continuation"):
            self._check_ids(name, getattr(options, name) or ())
        for key in {f"{key!s:.80}" for key in foreign_keys(params.extra_args)} - self._warned_keys:
            if len(self._warned_keys) < MAX_WARNED_KEYS:
                self._warned_keys.add(key)
                logger.warning(
                    "A request has the extra argument %r, which BlockServe does not read", key
                )
        return options

    def complete(self, request: Any, options: RequestOptions, prompt_text: str | None) -> None:
        """Finish the request that vLLM has built for the engine, with its own copy of the parameters."""
        if request.resumable:
            raise refusal("streaming input", "a row's prompt cannot grow once its reply has begun")
        if not isinstance(request.priority, Integral):
            raise RequestError(
                f"priority={request.priority!r:.80} must be an integer", parameter="priority"
            )
        if prompt_text is None and request.prompt_token_ids == self._empty_prompt:
            prompt_text = ""  # vLLM does not pass an empty text on.
        closing = (
            self._trim_prompt(request, options, prompt_text) if prompt_text is not None else []
        )
        if options.template:
            request.sampling_params.max_tokens = min(
                request.sampling_params.max_tokens, len(options.template)
            )
            options = replace(options, template=(*options.template, *closing))
        if not options.continuation:
            closing = []
        elif self.rules.scores_with_end_of_text:
            closing = [self._end_of_text]
        params, prompt_len, call = (
            request.sampling_params,
            len(request.prompt_token_ids),
            current_call.get() or Call(),
        )
        compat.add_stop_tokens(params, self._end_ids)
        self._add_stop_string(params)
        self._check_a_token_remains(params, options)
        for word in (
            params.bad_words or ()
        ):  # vLLM leaves out the form after a space if it has another length.
            params.bad_words_token_ids.append(
                self.tokenizer.encode(f" {word.lstrip()}", add_special_tokens=False)
            )
        decoding_modes.settle(
            params, options, prompt_len, len(closing), self.rules, self._pool_tokens()
        )
        entries = (
            prompt_len
            + len(options.template or options.continuation or ())
            + limits.check_sizes(params)
        )
        limits.check_total(call, params.n, entries)

        ticket = ParsedParams(options, call.name, self._end_of_text, self._end_ids, closing)
        foreign = {key: params.extra_args[key] for key in foreign_keys(params.extra_args)}
        params.extra_args = foreign | {EXTRA_ARGS_KEY: ticket.encode(self._defaults)}
        if self.rules.scheme.is_block_causal:  # A prompt's KV depends on where its blocks end.
            request.cache_salt = f"{self.rules.scheme.causal_block_size(options.block_length)} {request.cache_salt or ''}"
        # SamplingParams has no "not given", but only its default is this very float object.
        asks_for_draws = (
            params.n > 1
            or params.seed is not None
            or params.top_k > 0
            or params.top_p < 1
            or params.min_p
        )
        if params.temperature is UNSET.temperature and not asks_for_draws:
            params.temperature = 0.0
            vars(params).pop("sampling_type", None)
        # The engine repeats vLLM's checks as it reads the request, and after an error there it reads no other.
        copy.copy(params).__post_init__()

    def decode(self, token_ids: list[int]) -> str:
        """The text of a part of an open block."""
        return self.tokenizer.decode(
            [token_id for token_id in token_ids if token_id != self._closing_id]
        )

    def _trim_prompt(self, request: Any, options: RequestOptions, text: str) -> list[int]:
        """Remove what tokenizing a text put between it and the masks. Return what must close the sequence."""
        token_ids = request.prompt_token_ids
        closing = []
        typed_by_user = self._family.closing_token and text.endswith(self._family.closing_token)
        if len(token_ids) > 1 and token_ids[-1] == self._closing_id and not typed_by_user:
            closing = token_ids[-1:]
            token_ids = token_ids[:-1]
        starts_with_hole = options.template and options.template[0] == self.rules.mask_id
        if starts_with_hole and len(token_ids) > 1 and self.tokenizer.decode(token_ids[-1:]) == " ":
            token_ids = token_ids[:-1]  # As within a template, the space belongs to the hole.
        request.prompt_token_ids = token_ids
        return closing

    def _add_stop_string(self, params: SamplingParams) -> None:
        text = self._family.end_of_turn_text
        if text and params.detokenize and not (params.ignore_eos or params.structured_outputs):
            params.stop = [*(params.stop or ()), text]
            params.output_text_buffer_length = max(params.output_text_buffer_length, len(text) - 1)

    def _pool_tokens(self) -> int:
        """Of one engine, less the page that vLLM keeps back and what two rows leave unused of their last pages."""
        cache, parallel = self._config.cache_config, self._config.parallel_config
        engines = (
            parallel.data_parallel_size_local
            if parallel.local_engines_only
            else parallel.data_parallel_size
        )
        return (cache.num_gpu_blocks // max(engines, 1) - 1) // 2 * 2 * cache.block_size

    def _check_refusals(self, params: SamplingParams) -> None:
        for name, reason in REFUSED_PARAMS.items():
            value, default = getattr(params, name), getattr(UNSET, name)
            if value is not None and value is not False and (default is None or value != default):
                raise refusal(name, reason)
        for name in REFUSED_FIELDS.keys() & (params.extra_args or {}).keys():
            raise refusal(name, REFUSED_FIELDS[name])

    def _check_types(self, params: SamplingParams) -> None:
        """Offline, nothing else keeps a float from the engine where it counts on an integer."""
        numbers = [(name, getattr(params, name)) for name in WHOLE_NUMBERS]
        numbers += [
            (name, token)
            for name in TOKEN_LISTS
            for token in _suspects(getattr(params, name) or ())
        ]
        for name, value in numbers:
            if value is not None and not (
                isinstance(value, Integral) and -(2**63) <= int(value) < 2**64
            ):
                raise RequestError(
                    f"{name} has {value!r:.80}; it must be an integer of 64 bits", parameter=name
                )
        for bias in (params.logit_bias or {}).values():
            if not (
                isinstance(bias, int | float) and (abs(bias) <= MAX_LOGIT_BIAS or bias == -math.inf)
            ):
                message = f"logit_bias has {bias!r:.80}; it must be a number within {MAX_LOGIT_BIAS:g} of 0, or -inf"
                raise RequestError(message, parameter="logit_bias")

    def _check_a_token_remains(self, params: SamplingParams, options: RequestOptions) -> None:
        banned = {self.rules.mask_id, *[self._end_of_text] * (options.end_tokens == "never")}
        banned |= {token for token, bias in (params.logit_bias or {}).items() if bias == -math.inf}
        if params.min_tokens:
            banned |= params.all_stop_token_ids
        if all(token in banned for token in params.allowed_token_ids or range(self._num_words)):
            raise RequestError(
                f"allowed_token_ids={params.allowed_token_ids!r:.80} leaves no token to choose: the mask is never "
                "proposed, nor a stop token before min_tokens",
                parameter="allowed_token_ids",
            )

    def _check_prompt(self, token_ids: list[int]) -> None:
        limit = self.rules.max_model_len
        if not 0 < len(token_ids) < limit:
            fault = f"has {len(token_ids)} tokens" if len(token_ids) else "is empty (0 tokens)"
            message = (
                f"the prompt {fault}; it needs from 1 to {limit - 1}, as max_model_len is {limit}"
            )
            raise RequestError(message, parameter="prompt")
        self._check_ids("prompt", token_ids)

    def _check_ids(self, name: str, token_ids: Collection[int]) -> None:
        for token in _suspects(token_ids):
            if not (hasattr(token, "__index__") and 0 <= token < self._num_words):
                message = f"the {name} has the token id {token!r:.80}; ids run from 0 to {self._num_words - 1}"
                raise RequestError(message, parameter=name)


def _suspects(numbers: Collection[Any]) -> Collection[Any]:
    """Of plain integers only the extremes can be out of range, and these are found without a loop in Python."""
    return (min(numbers), max(numbers)) if set(map(type, numbers)) == {int} else numbers
