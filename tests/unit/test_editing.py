"""LLaDA2.1's editing, in a block of four after a prompt of four."""

from fake_worker import MASK, batch_output, make_state, next_inputs

from vllm_blockserve.decoding.schemes import BlockCausal

_ = MASK
UNSURE = 0.1
SURE = 0.9


def editing_state(max_post_steps=16):
    return make_state(
        prompt=[1, 2, 3, 4],
        spec={"scheme": BlockCausal(), "supports_editing": True},
        options={"editing_threshold": 0.5, "max_post_steps": max_post_steps},
    )


def run_editing_pass(state, block, edits=()):
    """`edits` has a (token id, confidence) pair for each position that was already unmasked."""
    inputs = next_inputs(state)
    assert len(edits) == len(inputs[1].mask_indices(MASK))
    output = batch_output([block, inputs[1].block], [[], edits])
    return state.advance(inputs, output, seq_index=0)


def test_only_a_proposal_above_the_threshold_replaces_a_token():
    state = editing_state()
    run_editing_pass(state, [10, 11, 12, _])

    run_editing_pass(state, [10, 11, 12, 13], edits=[(20, UNSURE), (21, 0.5), (22, SURE)])

    assert state.block == [10, 11, 22, 13]


def test_nothing_is_finalized_until_a_pass_changes_nothing():
    state = editing_state()
    no_edits = [(99, UNSURE)] * 4

    assert run_editing_pass(state, [10, 11, 12, 13]) == []
    assert run_editing_pass(state, [10, 11, 12, 13], [(20, SURE), *no_edits[1:]]) == []
    assert run_editing_pass(state, [20, 11, 12, 13], no_edits) == [20, 11, 12, 13]


def test_editing_ends_after_max_post_steps():
    state = editing_state(max_post_steps=2)
    run_editing_pass(state, [10, 10, 10, 10])

    assert run_editing_pass(state, [10, 10, 10, 10], [(11, SURE)] * 4) == []
    assert run_editing_pass(state, [11, 11, 11, 11], [(12, SURE)] * 4) == [12, 12, 12, 12]
