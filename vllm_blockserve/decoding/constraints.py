"""Which of the positions that the rule chose a block takes, and when its tokens are final."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from vllm_blockserve.decoding.attention import BIDIRECTIONAL
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput


class AnyOrder:
    """The block takes them all, and a fixed token is final."""

    allows_drafts = True

    def __init__(self, mask_id: int) -> None:
        self.mask_id = mask_id

    def rows(self, main: SequenceInput) -> list[SequenceInput]:
        return [main]

    def take(self, rows: list[SequenceInput], result: BatchOutput, index: int) -> list[int] | None:
        """What becomes of rows[0].block, or None to repeat the pass. The rows' results begin at `index`."""
        return result.blocks[index]

    def is_final(self) -> bool:
        """Whether the tokens that the block holds will stay."""
        return True


class Editing(AnyOrder):
    """A pass may also replace a token, so none is final until the passes over the full block have ended."""

    allows_drafts = False

    def __init__(self, mask_id: int, threshold: float, max_post_steps: int) -> None:
        super().__init__(mask_id)
        self._threshold, self._max_post_steps = float(np.float32(threshold)), max_post_steps
        self._post_steps, self._done = 0, False

    def rows(self, main: SequenceInput) -> list[SequenceInput]:
        held = [self.mask_id + 1 if token == self.mask_id else self.mask_id for token in main.block]
        after = main.start_pos + len(main.input_ids)
        return [
            main,
            main._replace(
                input_ids=[],
                start_pos=after,
                attention=BIDIRECTIONAL,
                block=held,
                confidence_metric=0,
                role="edit",
            ),
        ]

    def take(self, rows: list[SequenceInput], result: BatchOutput, index: int) -> list[int]:
        (main, revisit), block = rows, result.blocks[index]
        for place, token, confidence in zip(
            revisit.mask_indices(self.mask_id), *result.proposals(index + 1)
        ):
            if confidence > self._threshold:
                block[place] = token
        self._post_steps = 0 if self.mask_id in main.block else self._post_steps + 1
        self._done = self.mask_id not in block and (
            block == main.block or self._post_steps >= self._max_post_steps
        )
        return block

    def is_final(self) -> bool:
        return self._done


class Constraint(Protocol):
    """What may follow the settled tokens."""

    def allowed(self) -> np.ndarray:
        """A bit for each token that may come next, in words of int32."""

    def accepted(self, tokens: list[int]) -> int:
        """How many of these may come next, in this order."""


class Grammar(Constraint, Protocol):
    def bitmasks_along(self, tokens: list[int]) -> np.ndarray:
        """What `allowed` would give before each of these accepted tokens."""


class LeftToRight(AnyOrder):
    """The first mask draws under the constraints. Those after it follow while the rule and the constraints agree."""

    allows_drafts = False

    def __init__(
        self, mask_id: int, constraints: Sequence[Constraint], logprobs_grammar: Grammar | None
    ) -> None:
        """As in vLLM, logprobs are taken after the grammar's mask. `logprobs_grammar` is set if they are wanted."""
        super().__init__(mask_id)
        self._constraints = constraints
        self._logprobs_grammar = logprobs_grammar
        self._run_to_score: list[int] = []

    def rows(self, main: SequenceInput) -> list[SequenceInput]:
        if not main.block:
            return [main]
        main = main._replace(
            first_mask_bitmask=np.bitwise_and.reduce([each.allowed() for each in self._constraints])
        )
        grammar, run = self._logprobs_grammar, self._run_to_score
        if grammar and run:
            unused_targets = [0] * (main.block.count(self.mask_id) - len(run))
            main = main._replace(
                grammar_bitmasks=grammar.bitmasks_along(run), target_token_ids=run + unused_targets
            )
        elif grammar:
            main = main._replace(grammar_bitmasks=grammar.allowed()[None])
        return [main]

    def take(self, rows: list[SequenceInput], result: BatchOutput, index: int) -> list[int] | None:
        old, ruled = rows[0].block, [*result.blocks[index], self.mask_id]
        first = old.index(self.mask_id)
        if run := self._run_to_score:
            self._run_to_score = []
            return old[:first] + run + old[first + len(run) :]
        run = [
            result.proposals(index)[0][0],
            *ruled[first + 1 : ruled.index(self.mask_id, first + 1)],
        ]
        count = max(min(each.accepted(run) for each in self._constraints), 1)
        if self._logprobs_grammar and count > 1:
            # The masks of the later positions are known only now, so the pass is repeated for their logprobs.
            self._run_to_score = run[:count]
            return None
        return old[:first] + run[:count] + old[first + count :]
