"""Adapts the `EngineCoreRequest` that vLLM has built to diffusion decoding."""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams

from vllm_blockserve import compat
from vllm_blockserve.decoding.options import RequestOptions, unknown_keys
from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY, ParsedParams
from vllm_blockserve.frontend import limits
from vllm_blockserve.frontend.api_call import APICall, current_call
from vllm_blockserve.frontend.errors import RequestError, not_supported
from vllm_blockserve.frontend.mode_validation import validate_modes, validate_seq_len
from vllm_blockserve.frontend.validation import DEFAULT_PARAMS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import get_model_spec, get_server_options

if TYPE_CHECKING:
    from vllm.config import VllmConfig
    from vllm.tokenizers import TokenizerLike
    from vllm.v1.engine import EngineCoreRequest

logger = init_logger("vllm.blockserve")


class RequestPreprocessor:
    """Completes a request's prompt and parameters, and runs the checks that need the result.

    A *closing token* is one that the model expects at the very end of a sequence, such as BERT's
    [SEP]. The tokenizer appends it to the prompt, but it belongs after the masks.
    """

    def __init__(self, vllm_config: VllmConfig, tokenizer: TokenizerLike) -> None:
        self._vllm_config = vllm_config
        self._tokenizer = tokenizer
        self._family = vllm_config.model_config.hf_config
        self._spec = get_model_spec(vllm_config)
        self._default_options = get_server_options(vllm_config).defaults
        self._vocab_size = vllm_config.model_config.get_vocab_size()
        self._end_of_text_id, self._end_token_ids = special_tokens.find_end_token_ids(
            self._family, tokenizer
        )
        self._closing_token_id = tokenizer.get_vocab().get(self._family.closing_token)
        self._empty_prompt_ids = tokenizer.encode("")

    def preprocess(
        self,
        request: EngineCoreRequest,
        options: RequestOptions,
        prompt_text: str | None,
        is_repeat: bool,
    ) -> None:
        """Change `request` in place. It has its own shallow copy of the sampling parameters.

        `is_repeat` says that an earlier prompt has passed with the same parameters.
        """
        _validate_engine_fields(request)
        params = request.sampling_params

        closing_token_ids = self._trim_prompt(request, options, prompt_text)
        prompt_len = len(request.prompt_token_ids)
        if options.template:
            # max_tokens is set first, so that the closing token is not part of the output.
            params.max_tokens = min(params.max_tokens, len(options.template))
            options = replace(options, template=(*options.template, *closing_token_ids))
        if not options.continuation:
            closing_token_ids = []
        elif self._spec.scores_with_end_of_text:
            closing_token_ids = [self._end_of_text_id]

        compat.add_stop_tokens(params, self._end_token_ids)
        self._add_end_of_turn_stop_string(params)
        if not is_repeat:
            self._validate_a_token_is_allowed(params, options)

        server_defaults = self._default_sampling_params if options.continuation else {}
        validate_modes(params, options, self._spec.mask_id, server_defaults)
        given_token_ids = options.continuation or options.template or ()
        if given_token_ids:
            params.max_tokens = min(params.max_tokens, len(given_token_ids))
            params.min_tokens = min(params.min_tokens, params.max_tokens)
        validate_seq_len(
            params,
            options,
            self._spec,
            prompt_len=prompt_len,
            num_closing_tokens=len(closing_token_ids),
            kv_cache_tokens=self._kv_cache_tokens_with_guidance(),
        )

        call = current_call.get() or APICall()
        num_entries = prompt_len + len(given_token_ids) + limits.validate_param_sizes(params)
        limits.add_to_call(call, num_choices=params.n, num_entries_per_choice=num_entries)

        self._attach_parsed_params(params, options, call, closing_token_ids)
        self._salt_prefix_cache(request, options)
        _default_to_greedy(params, is_scoring=bool(options.continuation))
        # The engine core repeats vLLM's checks as it deserializes the parameters, and stops
        # reading requests if one fails. So they must also pass after the changes above.
        copy.copy(params).__post_init__()

    def decode(self, token_ids: list[int]) -> str:
        """The text of some tokens of an open block, without the closing token."""
        return self._tokenizer.decode(
            [token_id for token_id in token_ids if token_id != self._closing_token_id]
        )

    @functools.cached_property
    def _default_sampling_params(self) -> dict[str, Any]:
        """Read at first use, since vLLM loads a file for them and logs them."""
        return self._vllm_config.model_config.get_diff_sampling_param()

    def _trim_prompt(
        self, request: EngineCoreRequest, options: RequestOptions, prompt_text: str | None
    ) -> list[int]:
        """Remove the tokens that tokenizing a text prompt has put between it and the masks.

        Returns the closing token, if it was among them.
        """
        token_ids = request.prompt_token_ids
        if prompt_text is None:
            if token_ids != self._empty_prompt_ids:
                return []  # The caller sent token ids, which are used as they are.
            prompt_text = ""  # vLLM does not pass an empty text on.

        closing_token_ids = []
        closing_token = self._family.closing_token
        written_by_caller = closing_token and prompt_text.endswith(closing_token)
        if len(token_ids) > 1 and token_ids[-1] == self._closing_token_id and not written_by_caller:
            closing_token_ids = token_ids[-1:]
            token_ids = token_ids[:-1]

        # As within a template, a space before a mask belongs to the token that fills it.
        mask_follows = options.template and options.template[0] == self._spec.mask_id
        if mask_follows and len(token_ids) > 1 and self._tokenizer.decode(token_ids[-1:]) == " ":
            token_ids = token_ids[:-1]

        request.prompt_token_ids = token_ids
        return closing_token_ids

    def _add_end_of_turn_stop_string(self, params: SamplingParams) -> None:
        """Some models spell end-of-turn in several tokens, which only a stop string can match."""
        text = self._family.end_of_turn_text
        if not text or not params.detokenize or params.ignore_eos or params.structured_outputs:
            return
        params.stop = [*(params.stop or ()), text]
        params.output_text_buffer_length = max(params.output_text_buffer_length, len(text) - 1)

    def add_spaced_bad_words(self, params: SamplingParams) -> None:
        """vLLM bans a word after a space only if that takes as many tokens as the bare word."""
        if params.bad_words_token_ids is None:  # Under skip_tokenizer_init, vLLM bans nothing.
            params.update_from_tokenizer(self._tokenizer)
        for word in params.bad_words or ():
            token_ids = self._tokenizer.encode(f" {word.lstrip()}", add_special_tokens=False)
            params.bad_words_token_ids.append(token_ids)

    def _validate_a_token_is_allowed(self, params: SamplingParams, options: RequestOptions) -> None:
        banned = {self._spec.mask_id}
        if options.end_tokens == "never":
            banned.add(self._end_of_text_id)
        if params.min_tokens:
            banned |= params.all_stop_token_ids
        logit_bias = params.logit_bias or {}
        banned |= {token_id for token_id, bias in logit_bias.items() if bias == -math.inf}

        allowed = params.allowed_token_ids or range(self._vocab_size)
        if all(token_id in banned for token_id in allowed):
            raise RequestError(
                f"allowed_token_ids={params.allowed_token_ids!r:.80} leaves no token to choose: "
                "the mask is never proposed, nor a stop token before min_tokens, nor a token "
                "that logit_bias or end_tokens bans",
                parameter="allowed_token_ids",
            )

    def _kv_cache_tokens_with_guidance(self) -> int:
        """One engine's KV capacity for a request and its equally long unconditional branch."""
        cache_config = self._vllm_config.cache_config
        parallel_config = self._vllm_config.parallel_config
        if parallel_config.local_engines_only:
            num_engines = parallel_config.data_parallel_size_local
        else:
            num_engines = parallel_config.data_parallel_size
        # The frontend's count is the sum over the engines. Each reserves one page as its null page.
        num_pages = cache_config.num_gpu_blocks // max(num_engines, 1) - 1
        num_pages_per_sequence = num_pages // 2
        return 2 * num_pages_per_sequence * cache_config.block_size

    def _attach_parsed_params(
        self,
        params: SamplingParams,
        options: RequestOptions,
        call: APICall,
        closing_token_ids: list[int],
    ) -> None:
        """Replace the options in `extra_args` by their parsed form. Other plugins' keys stay."""
        parsed = ParsedParams(
            options=options,
            call_id=call.call_id,
            end_of_text_id=self._end_of_text_id,
            end_token_ids=self._end_token_ids,
            closing_token_ids=closing_token_ids,
        )
        extra_args = {key: params.extra_args[key] for key in unknown_keys(params.extra_args)}
        extra_args[EXTRA_ARGS_KEY] = parsed.encode(self._default_options)
        params.extra_args = extra_args

    def _salt_prefix_cache(self, request: EngineCoreRequest, options: RequestOptions) -> None:
        """Under block-causal attention, a prompt's KV depends on where its blocks end."""
        scheme = self._spec.scheme
        if scheme.is_block_causal:
            block_size = scheme.causal_block_size(options.block_length)
            request.cache_salt = f"{block_size} {request.cache_salt or ''}"


def _validate_engine_fields(request: EngineCoreRequest) -> None:
    if request.resumable:
        raise not_supported("streaming input", "a prompt can't grow once its reply has begun")
    if not isinstance(request.priority, Integral):
        raise RequestError(
            f"priority={request.priority!r:.80} must be an integer", parameter="priority"
        )


def _default_to_greedy(params: SamplingParams, is_scoring: bool) -> None:
    """Decode greedily, as the models' authors do, unless the request asks for sampling."""
    if params.n > 1:
        return
    if is_scoring or not _asks_for_sampling(params):  # A score has no use for sampling noise.
        params.temperature = 0.0
        vars(params).pop("sampling_type", None)  # A cached property of the temperature.


def _asks_for_sampling(params: SamplingParams) -> bool:
    has_filters = params.top_k > 0 or params.top_p < 1 or params.min_p
    if has_filters or params.seed is not None:
        return True
    # SamplingParams has no value for "not given", but only its default is this very float object.
    if params.temperature is DEFAULT_PARAMS.temperature:
        return False
    is_http = current_call.get() is not None  # JSON does say whether a field was given.
    if params.temperature == DEFAULT_PARAMS.temperature and not is_http:
        logger.warning_once(
            "A request samples at temperature=1.0. A SamplingParams with no temperature is "
            "greedy for diffusion models, but not once it has been pickled or rebuilt from its "
            "fields. If you meant greedy decoding, set temperature=0."
        )
    return True
