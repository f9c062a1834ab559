"""Which states are guessed as drafts, and when a guess counts as correct."""

import pytest
from fake_worker import MASK, batch_output, make_state, next_inputs, run_pass

from vllm_blockserve.decoding.drafts import (
    BlockGuess,
    guess_blocks,
    is_correct_guess,
    unused_proposals,
)

_ = MASK
# For a block of six. By confidence: 10, which the first step unmasks, then 13, 11, 15, 12 and 14.
PROPOSALS = [(10, 0.8), (11, 0.6), (12, 0.2), (13, 0.7), (14, 0.1), (15, 0.3)]


def after_first_step(options=None, block=(10, _, _, _, _, _), **others):
    """A request's state after one step, and the proposals that this step left masked."""
    state = make_state(options={"block_length": 6} | (options or {}), **others)
    inputs = next_inputs(state)
    output = batch_output([list(block)], [PROPOSALS])
    state.advance(inputs, output, seq_index=0)
    return state, unused_proposals(state, inputs[0], output, seq_index=0)


def test_the_most_confident_proposals_are_guessed_first():
    state, proposals = after_first_step()

    assert guess_blocks(state, proposals, max_guesses=3) == [
        BlockGuess([10, _, _, 13, _, _], step=2),
        BlockGuess([10, 11, _, 13, _, _], step=3),
        BlockGuess([10, 11, _, _, _, _], step=2),
    ]


def test_a_guess_unmasks_as_many_tokens_as_the_quota():
    state, proposals = after_first_step({"rule": "quota", "steps": 3}, block=(10, _, _, 13, _, _))

    (guess,) = guess_blocks(state, proposals, max_guesses=1)

    assert guess == BlockGuess([10, 11, _, 13, _, 15], step=2)


def test_a_finished_block_is_never_guessed():
    state, proposals = after_first_step(block=(10, 11, _, 13, _, 15))

    guesses = guess_blocks(state, proposals, max_guesses=7)

    assert [guess.block for guess in guesses] == [[10, 11, 12, 13, _, 15], [10, 11, _, 13, 14, 15]]


def test_a_drafts_input_is_the_one_that_the_request_would_build():
    state, proposals = after_first_step()
    (guess,) = guess_blocks(state, proposals, max_guesses=1)
    draft_input = state.build_draft_input(guess.block, guess.step, page_ids=[])

    run_pass(state, guess.block)

    assert is_correct_guess(state, guess)
    assert next_inputs(state) == [draft_input]


def test_a_guess_of_another_token_is_wrong():
    state, _proposals = after_first_step()

    assert not is_correct_guess(state, BlockGuess([99, _, _, _, _, _], step=1))


@pytest.mark.parametrize(("temperature", "is_correct"), [(0.0, True), (1.0, False)])
def test_a_guess_at_another_step_is_correct_only_without_sampling_noise(temperature, is_correct):
    state, _proposals = after_first_step(sampling={"temperature": temperature})

    assert is_correct_guess(state, BlockGuess(state.block, step=2)) == is_correct


def test_a_request_drafts_only_while_it_holds_the_kv_before_its_block():
    assert not make_state().can_draft

    state, _proposals = after_first_step()
    assert state.can_draft

    state.set_num_computed_tokens(0)
    assert not state.can_draft
