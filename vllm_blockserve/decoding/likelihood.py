"""The log-likelihood of a continuation, by LLaDA's Monte Carlo estimator."""

import math
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blockserve_kernels import codes
from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.decoding.protocol import BatchOutput, RequestSampling, SequenceInput
from vllm_blockserve.decoding.state import DecodeState, PassPlan, Phase


class MaskSample(NamedTuple):
    indices: list[int]  # The tokens of the continuation to mask.
    weight: float  # Of their logprobs in the estimate.


def sample_masks(num_tokens: int, num_samples: int, seed: int) -> Iterator[MaskSample]:
    if 2**num_tokens - 1 <= num_samples:
        # There are enough samples for every subset, which gives the exact expectation.
        for subset in range(1, 2**num_tokens):
            indices = [index for index in range(num_tokens) if subset >> index & 1]
            yield MaskSample(indices, 1 / (len(indices) * math.comb(num_tokens, len(indices))))
        return

    # Evenly spread numbers of masks have less variance than independent ones.
    rng = random.Random(seed)
    offset = rng.random() * num_tokens
    for sample_index in range(num_samples):
        num_masks = int(offset + sample_index * num_tokens / num_samples) % num_tokens + 1
        indices = sorted(rng.sample(range(num_tokens), num_masks))
        yield MaskSample(indices, num_tokens / num_masks / num_samples)


class LikelihoodState(DecodeState):
    """A request that scores a continuation, with one Monte Carlo sample in each pass.

    Its output is the continuation. Each token's logprob is that token's share of the estimate, so
    their sum is the log-likelihood. No KV outlives a pass, so it is always at a block boundary.
    """

    def __init__(
        self,
        request_id: str,
        prompt_token_ids: list[int],
        spec: ModelSpec,
        options: RequestOptions,
        sampling: RequestSampling,
        lora_id: int = 0,
        closing_token_ids: Sequence[int] = (),
    ) -> None:
        """`closing_token_ids` follow the continuation, and are never masked or scored."""
        assert options.continuation
        super().__init__(request_id, prompt_token_ids, options, sampling, spec.mask_id, lora_id)
        self._continuation = list(options.continuation)
        self._closing_token_ids = closing_token_ids
        self._logprob_shares = np.zeros(len(self._continuation))
        self._samples = sample_masks(len(self._continuation), options.samples, sampling.seed)
        self._start_sample(next(self._samples))

        self.block_start = self.prompt_len
        self.step = 0
        seq_len = self.prompt_len + len(self.block)
        self.next_pass = PassPlan(
            Phase.SCORE,
            start_pos=0,
            end_pos=seq_len,
            seq_len=seq_len,
            propose_end=len(self.block),
            logit_shift=spec.logit_shift,
        )
        self.max_tokens_per_pass = self.padded_len = self.num_branches * seq_len

    def build_inputs(
        self, page_ids: list[int], unconditional_page_ids: list[int]
    ) -> list[SequenceInput]:
        main = SequenceInput(
            request_id=self.request_id,
            input_ids=self.token_ids + self.block,
            start_pos=0,
            seq_len=self.next_pass.seq_len,
            attention=self.next_pass.attention,
            page_ids=page_ids,
            block_start=self.block_start,
            block=self.block,
            logit_shift=self.next_pass.logit_shift,
            step=0,
            # Only the targets' logprobs are read, so any rule will do.
            unmasking_rule=codes.THRESHOLD,
            threshold=1.0,
            confidence_metric=codes.PROBABILITY,
            lora_id=self.lora_id,
            target_token_ids=[self._continuation[index] for index in self._sample.indices],
        )
        if self.num_branches == 1:
            return [main]
        unconditional = main._replace(
            input_ids=[self.mask_id] * self.prompt_len + self.block,
            page_ids=unconditional_page_ids,
            role="unconditional",
        )
        return [main, unconditional]

    def advance(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int]:
        target_logprobs = output.logprobs[seq_index].values[:, 0].astype(float)
        self._logprob_shares[self._sample.indices] += self._sample.weight * target_logprobs
        if sample := next(self._samples, None):
            self._start_sample(sample)
            return []

        assert self.token_details
        for index, token_id in enumerate(self._continuation):
            position = self.prompt_len + index
            self.token_details.record_given(position, token_id, self._logprob_shares[index])
        self.token_ids += self._continuation
        return self._continuation

    def _start_sample(self, sample: MaskSample) -> None:
        self._sample = sample
        self.block = [*self._continuation, *self._closing_token_ids]
        for index in sample.indices:
            self.block[index] = self.mask_id
