"""Turns vLLM's `Request` into a `BlockRequest` with its decoding state."""

import random
from dataclasses import dataclass

from vllm.sampling_params import SamplingParams, SamplingType
from vllm.v1.request import Request

from vllm_blockserve.decoding.bad_words import BadWords
from vllm_blockserve.decoding.constraints import Constraints
from vllm_blockserve.decoding.diffusion import DiffusionState
from vllm_blockserve.decoding.likelihood import LikelihoodState
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY, ParsedParams, has_parsed_params
from vllm_blockserve.decoding.protocol import RequestSampling
from vllm_blockserve.decoding.state import DecodeState
from vllm_blockserve.scheduler.budget import NO_LORA
from vllm_blockserve.scheduler.grammar import Grammars
from vllm_blockserve.scheduler.request import BlockRequest


@dataclass
class RequestBuilder:
    spec: ModelSpec
    vocab_size: int
    grammars: Grammars
    seed_generator: random.Random  # For the requests that bring no seed.

    def build(self, request: Request, default_options: RequestOptions) -> BlockRequest:
        extra_args = request.sampling_params.extra_args
        if not has_parsed_params(extra_args):
            raise ValueError("the request did not pass through BlockServe's validation")
        parsed = ParsedParams.decode(extra_args[EXTRA_ARGS_KEY], default_options)
        state = self._build_state(request, parsed)
        return BlockRequest(
            state,
            priority=request.priority,
            call_id=parsed.call_id,
            padding_token_ids=self._padding_token_ids(request, parsed),
        )

    def _padding_token_ids(self, request: Request, parsed: ParsedParams) -> list[int]:
        # The frontend sets `ignore_eos` for these. An end token in them is the client's own text.
        if parsed.options.template or parsed.options.continuation:
            return []
        return parsed.end_token_ids if request.sampling_params.ignore_eos else []

    def _build_state(self, request: Request, parsed: ParsedParams) -> DecodeState:
        sampling = self._build_sampling(request, parsed)
        lora_id = request.lora_request.lora_int_id if request.lora_request else NO_LORA
        if parsed.options.continuation:
            return LikelihoodState(
                request_id=request.request_id,
                prompt_token_ids=request.prompt_token_ids,
                spec=self.spec,
                options=parsed.options,
                sampling=sampling,
                lora_id=lora_id,
                closing_token_ids=parsed.closing_token_ids,
            )

        return DiffusionState(
            request_id=request.request_id,
            prompt_token_ids=request.prompt_token_ids,
            max_tokens=request.max_tokens,
            spec=self.spec,
            options=parsed.options,
            sampling=sampling,
            lora_id=lora_id,
            constraints=self._build_constraints(request, parsed, sampling),
        )

    def _build_constraints(
        self, request: Request, parsed: ParsedParams, sampling: RequestSampling
    ) -> Constraints | None:
        if not sampling.is_constrained:
            return None
        grammar = None
        if request.use_structured_output:
            grammar = self.grammars.add(request, parsed.end_token_ids)
        bad_words = None
        if bad_words_token_ids := request.sampling_params.bad_words_token_ids:
            bad_words = BadWords(bad_words_token_ids, request.output_token_ids, self.vocab_size)
        return Constraints(grammar, bad_words, sampling, self.spec.mask_id, self.vocab_size)

    def _build_sampling(self, request: Request, parsed: ParsedParams) -> RequestSampling:
        params = request.sampling_params
        options = parsed.options
        is_greedy = params.sampling_type == SamplingType.GREEDY
        return RequestSampling(
            temperature=0.0 if is_greedy else params.temperature,
            seed=self._seed(params),
            top_k=self._top_k(params),
            top_p=params.top_p,
            min_p=params.min_p,
            presence_penalty=params.presence_penalty,
            frequency_penalty=params.frequency_penalty,
            repetition_penalty=params.repetition_penalty,
            prompt_token_ids=request.prompt_token_ids if params.repetition_penalty != 1 else (),
            logit_bias=params.logit_bias or {},
            allowed_token_ids=params.allowed_token_ids or (),
            stop_token_ids=sorted(params.all_stop_token_ids) if params.min_tokens else (),
            min_stop_position=request.num_prompt_tokens + params.min_tokens,
            banned_token_ids=[parsed.end_of_text_id] if options.end_tokens == "never" else (),
            unmask_last_token_ids=parsed.end_token_ids if options.end_tokens == "last" else (),
            dream_top_k_top_p=self._dream_top_k_top_p(params, options),
            guidance=options.guidance,
            is_constrained=bool(request.use_structured_output or params.bad_words_token_ids),
            num_logprobs=self._num_logprobs(params),
            logprob_token_ids=params.logprob_token_ids or (),
            lora_request=request.lora_request,
        )

    def _seed(self, params: SamplingParams) -> int:
        if params.seed is None:
            return self.seed_generator.getrandbits(64)
        return int(params.seed) % 2**64

    def _top_k(self, params: SamplingParams) -> int:
        """0 if it would filter nothing."""
        return params.top_k if 0 < params.top_k < self.vocab_size else 0

    def _num_logprobs(self, params: SamplingParams) -> int | None:
        if params.num_logprobs is None:
            return None
        if params.num_logprobs == -1:  # vLLM's way to ask for all.
            return self.vocab_size
        return min(params.num_logprobs, self.vocab_size)

    def _dream_top_k_top_p(
        self, params: SamplingParams, options: RequestOptions
    ) -> tuple[int, float] | None:
        if options.rule != "dream":
            return None
        top_k = self._top_k(params)
        if options.confidence_top_k is not None:
            top_k = min(options.confidence_top_k, self.vocab_size)
        top_p = params.top_p if options.confidence_top_p is None else options.confidence_top_p
        return top_k, top_p
