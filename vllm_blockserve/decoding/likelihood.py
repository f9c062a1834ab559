"""The likelihood of a continuation, by LLaDA's Monte Carlo estimator: one sample in each pass."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.decoding.schemes import Span
from vllm_blockserve.decoding.unmasking import rule_for

Sample = tuple[list[int], float]  # the places to mask, and the weight of their logprobs


def samples(size: int, count: int, seed: int) -> Iterator[Sample]:
    if 2**size - 1 <= count:  # Every set of places, which is exact.
        for bits in range(1, 2**size):
            places = [place for place in range(size) if bits >> place & 1]
            yield places, 1 / (len(places) * math.comb(size, len(places)))
        return
    rng = random.Random(seed)
    offset = rng.random() * size
    for nth in range(
        count
    ):  # Evenly spread numbers of masks have less noise than independent ones.
        masks = int(offset + nth * size / count) % size + 1
        yield sorted(rng.sample(range(size), masks)), size / masks / count


@dataclass(eq=False, slots=True)
class Scoring(Canvas):
    """Its reply is the continuation. Each token's logprob is its share of the score, so their sum is the score."""

    _samples: Iterator[Sample] = field(init=False)
    _sample: Sample = field(init=False)
    _shares: np.ndarray = field(init=False)

    def next_rows(self) -> list[SequenceInput]:
        targets = [self._answer[place] for place in self._sample[0]]
        return [row._replace(target_token_ids=targets) for row in Canvas.next_rows(self)]

    def advance(self, rows: list[SequenceInput], result: BatchOutput, index: int) -> list[int]:
        places, weight = self._sample
        self._shares[places] += weight * result.logprobs[index].values[:, 0].astype(float)
        self.started = True
        if self._next_sample():
            return []
        assert self.notes
        for position, (token, share) in enumerate(zip(self._answer, self._shares), self.prompt_len):
            self.notes.give(position, token, share)
        self.tokens += self._answer
        return self._answer

    def plan(self) -> None:
        self.span = Span(0, self.end, self.end, 0, len(self.block), self.model.logit_shift)
        self.cost = self.breadth = self.lanes * self.end

    @property
    def _answer(self) -> list[int]:
        return list(self.options.continuation or ())

    def _open_block(self, start: int) -> None:
        self.start, self.given, self.masks, self.step, self.opened, self.spent = (
            start,
            0,
            0,
            0,
            False,
            0,
        )
        self.rule = rule_for(self.options, 1, False, False)
        self._samples = samples(len(self._answer), self.options.samples, self.sampling.seed)
        self._shares = np.zeros(len(self._answer))
        self._next_sample()
        self.plan()

    def _next_sample(self) -> bool:
        self._sample = next(self._samples, ([], 0.0))
        self.block = [*self._answer, *self.closing]
        for place in self._sample[0]:
            self.block[place] = self.model.mask_id
        return bool(self._sample[0])
