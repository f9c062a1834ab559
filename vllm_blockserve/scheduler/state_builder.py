"""From vLLM's request to our canvas."""

import random
from dataclasses import dataclass
from typing import Any

import numpy as np
from vllm.sampling_params import SamplingType
from vllm.v1.request import Request

from vllm_blockserve import compat
from vllm_blockserve.decoding.bad_words import BadWords
from vllm_blockserve.decoding.constraints import Constraint
from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.likelihood import Scoring
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.parsed_params import EXTRA_ARGS_KEY, ParsedParams
from vllm_blockserve.decoding.protocol import RequestSampling


@dataclass
class Grammar:
    """A request's structured output. vLLM advances it as tokens settle."""

    manager: Any
    request: Request
    vocab_size: int

    def allowed(self) -> np.ndarray:
        name = self.request.request_id
        bits = self.manager.grammar_bitmask({name: self.request}, [name], {})[0]
        return bits[: -(-self.vocab_size // 32)].copy()

    def bitmasks_along(self, tokens: list[int]) -> np.ndarray:
        # vLLM computes these for speculative tokens, in a buffer that it has sized for none.
        name, usual_buffer = self.request.request_id, self.manager._grammar_bitmask
        buffer = self.manager._grammar_bitmask = usual_buffer.new_empty(
            len(tokens), usual_buffer.shape[1]
        )
        try:
            self.manager.grammar_bitmask({name: self.request}, [name], {name: tokens[:-1]})
        finally:
            self.manager._grammar_bitmask = usual_buffer
        return buffer.numpy()[:, : -(-self.vocab_size // 32)]

    def accepted(self, tokens: list[int]) -> int:
        return len(compat.tokens_that_fit_grammar(self.manager, self.request, tokens))


@dataclass
class Intake:
    rules: ModelSpec
    vocab_size: int
    grammars: Any  # vLLM's manager of structured outputs
    seeds: random.Random

    def canvas(self, request: Request, defaults: RequestOptions) -> Canvas:
        params, adapter = request.sampling_params, request.lora_request
        ticket = ParsedParams.decode(params.extra_args[EXTRA_ARGS_KEY], defaults)
        constraints: list[Constraint] = []
        grammar = None
        if request.use_structured_output:
            grammar = Grammar(self.grammars, request, self.vocab_size)
            constraints.append(grammar)
        if params.bad_words_token_ids:
            constraints.append(
                BadWords(params.bad_words_token_ids, request.output_token_ids, self.vocab_size)
            )
        fields = (
            request.request_id, list(request.prompt_token_ids), request.max_tokens, self.rules, ticket.options,
            self._sampling(request, ticket), request.priority, ticket.group, adapter.lora_int_id if adapter else 0,
        )  # fmt: skip
        if ticket.options.continuation:
            return Scoring(*fields, closing=tuple(ticket.closing))
        return Canvas(*fields, constraints, grammar)

    def _sampling(self, request: Request, ticket: ParsedParams) -> RequestSampling:
        params, options, vocab_size = request.sampling_params, ticket.options, self.vocab_size
        num_logprobs = vocab_size if params.num_logprobs == -1 else params.num_logprobs
        top_k, confidence_filters = params.top_k if 0 < params.top_k < vocab_size else 0, None
        if options.rule == "dream":
            confidence_filters = (
                top_k
                if options.confidence_top_k is None
                else min(options.confidence_top_k, vocab_size),
                params.top_p if options.confidence_top_p is None else options.confidence_top_p,
            )
        return RequestSampling(
            temperature=0.0 if params.sampling_type == SamplingType.GREEDY else params.temperature,
            seed=self.seeds.getrandbits(64) if params.seed is None else int(params.seed) % 2**64,
            top_k=top_k,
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
            banned_token_ids=(ticket.end_of_text,) if options.end_tokens == "never" else (),
            unmask_last_token_ids=ticket.end_tokens if options.end_tokens == "last" else (),
            confidence_filters=confidence_filters,
            guidance=options.guidance,
            is_constrained=bool(request.use_structured_output or params.bad_words_token_ids),
            num_logprobs=None if num_logprobs is None else min(num_logprobs, vocab_size),
            logprob_token_ids=params.logprob_token_ids or (),
            lora_request=request.lora_request,
        )
