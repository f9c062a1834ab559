"""Structured outputs and bad words, which can only judge tokens from left to right."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.decoding.unmasking import UnmaskingOrder


class Constraint(Protocol):
    """What may follow a request's finalized tokens."""

    def next_token_bitmask(self) -> np.ndarray:
        """The tokens that may come next, in the format of `to_bitmask`."""

    def num_accepted(self, token_ids: list[int]) -> int:
        """The length of the longest prefix of `token_ids` that may come next."""


class Grammar(Constraint, Protocol):
    def bitmasks_along(self, token_ids: list[int]) -> np.ndarray:
        """What `next_token_bitmask` would give before each of these accepted tokens."""


class LeftToRightOrder(UnmaskingOrder):
    """Unmask a run of tokens that begins at the block's first mask.

    The first mask is sampled under the constraints. The run goes on for as long as the unmasking
    rule chose the next position and the constraints accept its token.
    """

    supports_drafts = False

    def __init__(
        self, mask_id: int, constraints: Sequence[Constraint], logprobs_grammar: Grammar | None
    ) -> None:
        """`logprobs_grammar` is set if logprobs are wanted, which vLLM takes after its bitmask."""
        super().__init__(mask_id)
        self._constraints = constraints
        self._logprobs_grammar = logprobs_grammar
        self._run_awaiting_logprobs: list[int] = []

    def expand_input(self, main: SequenceInput) -> list[SequenceInput]:
        if not main.block:
            return [main]
        bitmasks = [constraint.next_token_bitmask() for constraint in self._constraints]
        main = main._replace(first_mask_bitmask=np.bitwise_and.reduce(bitmasks))

        grammar = self._logprobs_grammar
        run = self._run_awaiting_logprobs
        if grammar and run:
            unused_targets = [0] * (main.block.count(self.mask_id) - len(run))
            main = main._replace(
                grammar_bitmasks=grammar.bitmasks_along(run), target_token_ids=run + unused_targets
            )
        elif grammar:
            main = main._replace(grammar_bitmasks=grammar.next_token_bitmask()[None])
        return [main]

    def accept_proposals(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int] | None:
        block = inputs[0].block
        first_mask = block.index(self.mask_id)
        if self._run_awaiting_logprobs:
            run = self._run_awaiting_logprobs
            self._run_awaiting_logprobs = []
        else:
            run = self._accepted_run(output, seq_index, first_mask)
            if self._logprobs_grammar and len(run) > 1:
                # The later tokens' bitmasks are known only now, so their logprobs take a pass.
                self._run_awaiting_logprobs = run
                return None
        return block[:first_mask] + run + block[first_mask + len(run) :]

    def _accepted_run(self, output: BatchOutput, seq_index: int, first_mask: int) -> list[int]:
        proposed_token_ids, _ = output.proposals(seq_index)
        run = [proposed_token_ids[0]]
        for token_id in output.blocks[seq_index][first_mask + 1 :]:
            if token_id == self.mask_id:
                break
            run.append(token_id)
        num_accepted = min(constraint.num_accepted(run) for constraint in self._constraints)
        return run[: max(num_accepted, 1)]
