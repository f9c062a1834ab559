"""The passes of a request under each decoding scheme, for the prompt 1 2 3 and blocks of 4."""

import pytest
from fake_worker import MASK, make_state, next_inputs, run_pass

from vllm_blockserve.decoding.schemes import BlockCausal, CausalPrefix, SubBlocks
from vllm_blockserve.decoding.state import Phase

_ = MASK


def next_pass(state):
    """The phase of the next pass, and the tokens that it computes."""
    return state.next_pass.phase, next_inputs(state)[0].input_ids


def test_a_token_is_finalized_once_no_mask_is_before_it():
    state = make_state()

    assert run_pass(state, [_, 11, _, _]) == []
    assert run_pass(state, [10, 11, _, 13]) == [10, 11]
    assert state.unfinalized_tokens() == [None, 13]
    assert run_pass(state, [10, 11, 12, 13]) == [12, 13]


def test_a_bidirectional_block_begins_with_a_refresh():
    state = make_state()
    assert next_pass(state) == (Phase.REFRESH, [1, 2, 3, _, _, _, _])

    run_pass(state, [10, _, _, _])
    assert next_pass(state) == (Phase.DENOISE, [10, _, _, _])

    run_pass(state, [10, 11, 12, 13])
    assert next_pass(state) == (Phase.REFRESH, [1, 2, 3, 10, 11, 12, 13, _, _, _, _])


@pytest.mark.parametrize(
    ("cache", "expected"),
    [
        ("dual", [10, _, _, _]),
        ("prefix", [10, _, _, _, _, _, _, _]),
        ("none", [1, 2, 3, 10, _, _, _, _, _, _, _]),
    ],
)
def test_the_cache_option_says_what_a_later_step_computes(cache, expected):
    state = make_state(options={"cache": cache, "suffix": "full"})
    run_pass(state, [10, _, _, _])

    assert next_inputs(state)[0].input_ids == expected


def test_after_a_preemption_the_refresh_is_repeated_on_the_block_as_it_began():
    state = make_state()
    run_pass(state, [10, _, _, _])

    state.set_num_computed_tokens(0)
    assert next_pass(state) == (Phase.RECOMPUTE, [1, 2, 3, _, _, _, _])

    run_pass(state, [])
    assert next_pass(state) == (Phase.DENOISE, [10, _, _, _])


def test_a_template_skips_the_blocks_that_have_no_mask():
    state = make_state(max_tokens=6, options={"template": (20, 21, 22, 23, _, 25)})

    assert next_inputs(state)[0].block == [_, 25]
    assert run_pass(state, [24, 25]) == [20, 21, 22, 23, 24, 25]


def test_guidance_adds_a_branch_whose_prompt_is_masked():
    state = make_state(options={"guidance": 1.0})

    _main, unconditional = next_inputs(state)

    assert unconditional.role == "unconditional"
    assert unconditional.input_ids == [_] * 7


def test_a_block_causal_block_is_committed_by_the_next_blocks_first_step():
    state = make_state(spec={"scheme": BlockCausal()})
    assert next_pass(state) == (Phase.DENOISE, [1, 2, 3, _])  # It begins within the prompt.

    run_pass(state, [10])
    assert next_pass(state) == (Phase.COMMIT, [1, 2, 3, 10, _, _, _, _])

    run_pass(state, [11, _, _, _])
    assert next_pass(state) == (Phase.DENOISE, [11, _, _, _])


def test_a_long_prompt_is_prefilled_in_whole_blocks():
    state = make_state(prompt=range(10, 22), spec={"scheme": BlockCausal(), "max_prefill_chunk": 9})
    assert next_pass(state) == (Phase.PREFILL, list(range(10, 18)))

    run_pass(state, [])
    assert next_pass(state) == (Phase.COMMIT, [18, 19, 20, 21, _, _, _, _])


def test_a_causal_prefix_predicts_the_blocks_first_token():
    state = make_state(spec={"scheme": CausalPrefix()})
    assert next_pass(state) == (Phase.FIRST_TOKEN, [1, 2, 3])

    assert run_pass(state, [10]) == [10]
    assert next_pass(state) == (Phase.DENOISE, [10, _, _, _])


def test_sub_blocks_are_unmasked_from_the_left():
    state = make_state(
        prompt=[1], spec={"scheme": SubBlocks()}, options={"block_length": 8, "sub_block_length": 4}
    )
    assert next_inputs(state)[0].block == [_, _, _]

    run_pass(state, [10, 11, 12])
    (sequence,) = next_inputs(state)
    assert sequence.block_start == 4
    assert sequence.block == [_, _, _, _]
