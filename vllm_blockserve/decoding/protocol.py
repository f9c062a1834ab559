"""What crosses from the scheduler to the worker and back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

# Drafts are for a device that is nearly idle, so a pass needs no more of them than this.
MAX_DRAFT_ROWS = 32
NO_CUTS = range(0)


@dataclass(frozen=True, slots=True)
class Sampling:
    """How one request draws its tokens. It is sent once. The defaults are greedy."""

    temperature: float = 0.0
    seed: int = 0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    prompt: Sequence[int] = ()  # only where a penalty counts it
    logit_bias: dict[int, float] = field(default_factory=dict)
    allowed_token_ids: Sequence[int] = ()
    stop_token_ids: Sequence[int] = ()
    stops_banned_before: int = 0  # a position: the prompt's length plus min_tokens
    never_ids: Sequence[int] = ()  # as if the model had given these no chance
    last_ids: Sequence[int] = ()  # these may be drawn, but count for nothing in a confidence
    confidence_filters: tuple[int, float] | None = None  # top_k and top_p, under Dream's rule
    guidance: float = 0.0
    constrained: bool = False  # whether its rows bring `allowed`
    num_logprobs: int | None = None
    logprob_token_ids: Sequence[int] = ()
    adapter: Any = None  # vLLM's LoRARequest

    @property
    def penalizes(self) -> bool:
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)

    @property
    def filters(self) -> bool:
        return self.temperature > 0 and bool(self.top_k or self.top_p < 1 or self.min_p)


class Row(NamedTuple):
    """Tokens to compute, and masks to propose tokens for. Beside its main row, a request may have others in a pass:

    twin:    the row before it without its prompt, whose logits guide that row's.
    revisit: computes nothing, and asks the row before it about positions that hold a token.
    draft:   a state that the block may reach next.
    """

    request_id: str
    query: list[int]  # the tokens to compute
    first: int  # the position of query[0]
    width: int  # how many positions they attend to
    cuts: range  # positions that no token before them attends to, or past
    pages: list[int]
    start: int  # the position of block[0]
    block: list[int]  # the part of the open block whose masks propose
    shift: int  # how many positions to the left their logits are read from
    step: int  # how often the rule has been applied to this block
    rule: int
    limit: float  # the rule's threshold, quota for this pass, or factor
    measure: int
    history: list[int] | None = None  # for penalties: the tokens fixed so far
    role: Literal["main", "twin", "revisit", "draft"] = "main"
    allowed: np.ndarray | None = None  # a bit for each token that the first mask may take
    targets: list[int] | None = None  # the tokens whose logprobs are wanted, in place of the proposals'
    grammar_bitmasks: np.ndarray | None = None  # for the logprobs of the first masks, one row each

    def places(self, mask_id: int) -> list[int]:
        """The indices in `block` that propose a token."""
        return [place for place, token in enumerate(self.block) if token == mask_id]


def token_bits(token_ids: Iterable[int], num_words: int) -> np.ndarray:
    """A bit for each token, set for these, in words of int32 as vLLM's grammars have them."""
    bits = np.zeros(-(-num_words // 32) * 32, bool)
    bits[np.fromiter(token_ids, np.int64)] = True
    return np.packbits(bits, bitorder="little").view(np.int32)


@dataclass(slots=True)
class Pass:
    rows: list[Row] = field(default_factory=list)
    samplings: dict[str, Sampling] = field(default_factory=dict)  # of the requests that the worker has not seen
    clears: list[int] = field(default_factory=list)  # pages to zero first
    copies: list[tuple[int, int]] = field(default_factory=list)  # pages to copy first: from, to


class Logprobs(NamedTuple):
    """One line for each proposal: the proposed token first, then the alternatives asked for."""

    token_ids: np.ndarray
    values: np.ndarray
    ranks: np.ndarray


@dataclass(slots=True)
class PassResult:
    blocks: list[list[int]]  # each row's, after its rule
    starts: list[int]  # row r made the proposals starts[r]:starts[r + 1]
    tokens: np.ndarray  # [proposal]
    confidences: np.ndarray  # [proposal]
    logprobs: dict[int, Logprobs] = field(default_factory=dict)  # by the index of the row
    faults: dict[str, str] = field(default_factory=dict)  # by request: why it cannot go on
    free_tokens: int = 0  # a pass of up to this many tokens takes this device hardly longer than one of a block

    def proposals(self, index: int) -> tuple[list[int], list[float]]:
        own = slice(self.starts[index], self.starts[index + 1])
        return self.tokens[own].tolist(), self.confidences[own].tolist()
