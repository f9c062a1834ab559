"""Structured outputs and bad words, which can only judge tokens from left to right."""

import math
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vllm_blockserve.decoding.bad_words import BadWords
from vllm_blockserve.decoding.protocol import (
    BatchOutput,
    RequestSampling,
    SequenceInput,
    to_bitmask,
)
from vllm_blockserve.decoding.unmasking import UnmaskingOrder


class ConstraintError(ValueError):
    """A request's own constraints can't be met. Over HTTP, this is status 400."""


class CheckedRun(NamedTuple):
    # The longest prefix that the grammar accepts. The first token was sampled under its bitmask.
    token_ids: list[int]
    bitmasks: np.ndarray | None  # If asked for, the grammar's bitmask before each of them.


class Grammar(Protocol):
    """What may follow a request's finalized tokens."""

    def next_token_bitmask(self) -> np.ndarray:
        """The tokens that may come next, in the format of `to_bitmask`."""

    def check_run(self, token_ids: list[int], with_bitmasks: bool) -> Future[CheckedRun]:
        """Try the tokens on the grammar. A slow one answers later, and its request waits."""


@dataclass
class Constraints:
    """A request's grammar and bad words, at least one of which it has."""

    grammar: Grammar | None
    bad_words: BadWords | None
    sampling: RequestSampling
    mask_id: int
    vocab_size: int

    def __post_init__(self) -> None:
        sampling = self.sampling
        banned = [self.mask_id, *sampling.banned_token_ids]
        banned += [token_id for token_id, bias in sampling.logit_bias.items() if bias == -math.inf]
        self._can_be_sampled = ~to_bitmask(banned, self.vocab_size)
        if sampling.allowed_token_ids:
            self._can_be_sampled &= to_bitmask(sampling.allowed_token_ids, self.vocab_size)
        else:
            padding = range(self.vocab_size, 32 * len(self._can_be_sampled))
            self._can_be_sampled &= ~to_bitmask(padding, self.vocab_size)

    def next_token_bitmask(self, position: int) -> np.ndarray:
        """The tokens that may come next. Raises if the sampler could take none of them."""
        bitmasks = []
        if self.grammar:
            bitmasks.append(self.grammar.next_token_bitmask())
        if self.bad_words:
            bitmasks.append(self.bad_words.next_token_bitmask())
        bitmask = np.bitwise_and.reduce(bitmasks)

        candidates = bitmask & self._can_be_sampled
        # As in vLLM, a grammar that has finished ends the reply even before min_tokens.
        if not self.grammar and position < self.sampling.min_stop_position:
            candidates &= ~to_bitmask(self.sampling.stop_token_ids, self.vocab_size)
        if not candidates.any():
            raise ConstraintError(self._explain_dead_end())
        return bitmask

    def _explain_dead_end(self) -> str:
        if self.grammar and not self.grammar.next_token_bitmask().any():
            return (
                "the grammar of structured_outputs allows no next token, and no end; look for a "
                "rule that never finishes, for text that the tokenizer can't spell, and for a "
                "token of stop_token_ids within the text"
            )
        sampling = self.sampling
        is_set = {
            "structured_outputs": self.grammar,
            "bad_words": self.bad_words,
            "allowed_token_ids": sampling.allowed_token_ids,
            "logit_bias": -math.inf in sampling.logit_bias.values(),
            "end_tokens": sampling.banned_token_ids,
            "min_tokens": sampling.stop_token_ids and not self.grammar,
        }
        names = ", ".join(name for name, value in is_set.items() if value)
        return (
            f"the constraints ({names}) allow no token to come next, not even an end token; "
            "loosen one of them"
        )


class LeftToRightOrder(UnmaskingOrder):
    """Unmask a run of tokens that begins at the block's first mask.

    The first mask is sampled under the constraints. The run goes on for as long as the unmasking
    rule chose the next position and the constraints accept its token.
    """

    supports_drafts = False

    def __init__(self, constraints: Constraints) -> None:
        super().__init__(constraints.mask_id)
        self._constraints = constraints
        # vLLM takes logprobs after the grammar's bitmask.
        self._wants_logprobs = constraints.sampling.num_logprobs is not None
        # A run that the last pass proposed, and that the same pass, run again, will unmask.
        self._held_run: Future[CheckedRun] | None = None

    def expand_input(self, main: SequenceInput) -> list[SequenceInput]:
        if not main.block:
            return [main]
        position = main.block_start + main.block.index(self.mask_id)
        main = main._replace(first_mask_bitmask=self._constraints.next_token_bitmask(position))

        grammar = self._constraints.grammar
        if not (grammar and self._wants_logprobs):
            return [main]
        if self._held_run is None:
            return [main._replace(grammar_bitmasks=grammar.next_token_bitmask()[None])]
        run, bitmasks = self._held_run.result()
        # The targets force the held run, to get its logprobs. Zeros pad them to one for each mask.
        unused_targets = [0] * (main.block.count(self.mask_id) - len(run))
        return [main._replace(grammar_bitmasks=bitmasks, target_token_ids=run + unused_targets)]

    def accept_proposals(
        self, inputs: list[SequenceInput], output: BatchOutput, seq_index: int
    ) -> list[int] | None:
        """The block with the run unmasked, or None if the pass must be repeated."""
        block = inputs[0].block
        first_mask = block.index(self.mask_id)
        if self._held_run:
            run = self._held_run.result().token_ids
            self._held_run = None
        else:
            run = self._proposed_run(output, seq_index, first_mask)
            grammar = self._constraints.grammar
            if grammar and len(run) > 1:
                checked = grammar.check_run(run, with_bitmasks=self._wants_logprobs)
                if self._needs_another_pass(checked):
                    self._held_run = checked
                    return None
                run = checked.result().token_ids
        return block[:first_mask] + run + block[first_mask + len(run) :]

    def _needs_another_pass(self, checked: Future[CheckedRun]) -> bool:
        if not checked.done():
            return True
        # The later tokens' bitmasks are known only now, so their logprobs take a pass.
        return self._wants_logprobs and len(checked.result().token_ids) > 1

    def _proposed_run(self, output: BatchOutput, seq_index: int, first_mask: int) -> list[int]:
        """The tokens that the rule has picked, up to the first gap or bad word."""
        proposed_token_ids, _ = output.proposals(seq_index)
        run = [proposed_token_ids[0]]
        for token_id in output.blocks[seq_index][first_mask + 1 :]:
            if token_id == self.mask_id:
                break
            run.append(token_id)
        if bad_words := self._constraints.bad_words:
            return run[: max(bad_words.num_accepted(run), 1)]
        return run
