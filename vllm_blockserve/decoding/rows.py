"""What crosses from the scheduler to the worker and back. Plain data, so that policies need no vLLM."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, slots=True)
class Sampling:
    """How one request draws its tokens. The defaults are greedy."""

    temperature: float = 0.0
    seed: int = 0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    logit_bias: dict[int, float] = field(default_factory=dict)
    allowed_token_ids: Sequence[int] = ()
    stop_token_ids: Sequence[int] = ()
    stops_banned_before: int = 0  # a position: the prompt's length plus min_tokens
    num_logprobs: int | None = None
    logprob_token_ids: Sequence[int] = ()

    @property
    def penalizes(self) -> bool:
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)

    @property
    def filters(self) -> bool:
        return self.temperature > 0 and bool(self.top_k or self.top_p < 1 or self.min_p)


class Row(NamedTuple):
    """All that the worker needs to run one request for one pass."""

    query: list[int]  # the tokens to compute
    first: int  # the position of query[0]
    width: int  # how many positions they attend to
    start: int  # the position of block[0]
    block: list[int]
    step: int  # the passes that this block has had
    places: list[int]  # the indices in `block` that propose a token
    pages: list[int]
    rule: int
    limit: float  # the rule's threshold, quota for this pass, or factor
    measure: int
    sampling: Sampling
    history: tuple[list[int], list[int]] | None  # for penalties: the prompt and the tokens fixed so far


class Logprobs(NamedTuple):
    """One line for each proposal: the proposed token first, then the alternatives asked for."""

    token_ids: np.ndarray
    values: np.ndarray
    ranks: np.ndarray


class PassResult(NamedTuple):
    blocks: list[list[int]]
    logprobs: dict[int, Logprobs]  # by the index of the row
