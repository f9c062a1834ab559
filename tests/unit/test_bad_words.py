"""`bad_words`, and the left-to-right unmasking that any constraint brings."""

import numpy as np
import pytest
from fake_worker import MASK, make_state, next_inputs, run_pass
from hypothesis import given, settings
from hypothesis import strategies as st

from vllm_blockserve.decoding.bad_words import BadWords
from vllm_blockserve.decoding.constraints import ConstraintError

_ = MASK
VOCAB_SIZE = 64
PROPOSALS = [(10, 0.1), (11, 0.9), (12, 0.9), (13, 0.9)]


def banned_by(bitmask):
    is_allowed = np.unpackbits(bitmask.view(np.uint8), bitorder="little")
    return set(np.flatnonzero(is_allowed == 0))


def test_a_words_last_token_is_banned_only_after_its_others():
    output_token_ids = []
    bad_words = BadWords([[7], [10, 11, 12]], output_token_ids, VOCAB_SIZE)
    assert banned_by(bad_words.next_token_bitmask()) == {7}

    output_token_ids += [10, 11]
    assert banned_by(bad_words.next_token_bitmask()) == {7, 12}

    output_token_ids += [13]
    assert banned_by(bad_words.next_token_bitmask()) == {7}


token_lists = st.lists(st.integers(0, 2), min_size=1, max_size=4)


@settings(derandomize=True, deadline=None)
@given(words=st.lists(token_lists, max_size=3), output=token_lists, run=token_lists)
def test_a_run_is_accepted_up_to_the_first_token_that_completes_a_word(words, output, run):
    def completes_a_word(index):
        tokens = output + run[: index + 1]
        return any(tokens[-len(word) :] == word for word in words)

    expected = next(filter(completes_a_word, range(len(run))), len(run))

    assert BadWords(words, output, VOCAB_SIZE).num_accepted(run) == expected


def test_the_first_mask_is_sampled_under_the_ban():
    state = make_state(bad_words=BadWords([[7]], [], VOCAB_SIZE))

    assert banned_by(next_inputs(state)[0].first_mask_bitmask) == {7}


def test_a_constrained_block_is_unmasked_from_its_first_mask_to_the_first_gap():
    state = make_state(bad_words=BadWords([[7]], [], VOCAB_SIZE))

    assert run_pass(state, [_, 11, _, 13], PROPOSALS) == [10, 11]
    assert state.block == [10, 11, _, _]


@pytest.mark.parametrize(
    ("sampling", "names"),
    [
        ({"allowed_token_ids": [7, MASK]}, "bad_words, allowed_token_ids"),
        (
            {"allowed_token_ids": [7, 8], "stop_token_ids": [8], "min_stop_position": 4},
            "bad_words, allowed_token_ids, min_tokens",
        ),
        ({"logit_bias": dict.fromkeys(set(range(60)) - {7}, -np.inf)}, "bad_words, logit_bias"),
    ],
)
def test_constraints_that_leave_no_token_are_named(sampling, names):
    state = make_state(bad_words=BadWords([[7]], [], VOCAB_SIZE), sampling=sampling)

    with pytest.raises(ConstraintError, match=rf"\({names}\) allow no token"):
        next_inputs(state)


def test_a_run_stops_before_it_would_complete_a_word():
    state = make_state(bad_words=BadWords([[11, 12]], [], VOCAB_SIZE))

    assert run_pass(state, [10, 11, 12, 13], PROPOSALS) == [10, 11]
