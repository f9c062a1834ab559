"""Drafts (speculative decoding): guess the states that a block will reach in its next steps.

A step tends to unmask the most confident of the proposals that the step before left masked, with
the same tokens. A draft is the block with some of those filled in. It is computed in the same pass
as the true block, and if the block then reaches exactly that state, its next step needs no pass.
"""

from typing import NamedTuple

from blockserve_kernels import codes
from vllm_blockserve.decoding.diffusion import DiffusionState
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.decoding.unmasking import UnmaskingRule

# The guesses, likeliest first. Each has one entry for each step that it looks ahead: which of the
# last step's unused proposals it unmasks. (0, 2) is the most confident, then the third most.
GUESSED_RANKS = ((0,), (0, 1), (1,), (0, 1, 2), (0, 2), (2,), (0, 1, 2, 3))


class Proposal(NamedTuple):
    index_in_block: int
    token_id: int
    confidence: float


class BlockGuess(NamedTuple):
    """A state that a block may reach."""

    block: list[int]
    step: int


def unused_proposals(
    state: DiffusionState, last_input: SequenceInput, output: BatchOutput, seq_index: int
) -> list[Proposal]:
    """The proposals of the request's last step whose positions are still masked."""
    # The pass may have computed only a sub-block.
    offset = last_input.block_start - state.block_start
    token_ids, confidences = output.proposals(seq_index)
    indices = last_input.mask_indices(state.mask_id)
    return [
        Proposal(offset + index, token_id, confidence)
        for index, token_id, confidence in zip(indices, token_ids, confidences)
        if state.block[offset + index] == state.mask_id
    ]


def guess_blocks(
    state: DiffusionState, proposals: list[Proposal], max_guesses: int
) -> list[BlockGuess]:
    ranked = sorted(proposals, key=lambda proposal: -proposal.confidence)
    guesses: list[BlockGuess] = []
    for ranks in GUESSED_RANKS:
        if len(guesses) == max_guesses:
            break
        num_steps = len(ranks)
        num_unmasked = _num_unmasked_in(state.rule, range(state.step, state.step + num_steps))
        # If the steps unmask more than one token each, the extra ones are taken to be the best.
        num_extra = num_unmasked - num_steps
        if num_unmasked >= state.num_masks or num_extra + ranks[-1] >= len(ranked):
            continue
        block = list(state.block)
        for proposal in ranked[:num_extra] + [ranked[num_extra + rank] for rank in ranks]:
            block[proposal.index_in_block] = proposal.token_id
        guesses.append(BlockGuess(block, state.step + num_steps))
    return guesses


def is_correct_guess(state: DiffusionState, guess: BlockGuess) -> bool:
    """Whether the guess's output is exactly what the request's next pass would give."""
    if guess.block != state.block:
        return False
    # The step matters only through the sampling noise and the rule's threshold.
    same_noise = guess.step == state.step or state.sampling.temperature == 0
    return same_noise and state.rule.threshold(guess.step) == state.rule.threshold(state.step)


def _num_unmasked_in(rule: UnmaskingRule, steps: range) -> int:
    if rule.code == codes.QUOTA:  # Its threshold is the number of tokens to unmask.
        return sum(max(int(rule.threshold(step)), 1) for step in steps)
    return len(steps)  # The other rules may unmask more, but one a step is their usual worst.
