"""Single cases for the scheduler on the real page pool, with no model."""

from unittest import mock

import pytest
from bare_scheduler import PAGE_SIZE, BareScheduler
from vllm.v1.core.sched.interface import PauseState


def test_a_prefix_cache_hit_does_not_take_a_pass_over_the_budget():
    bare = BareScheduler("nemotron-diffusion", num_pages=24, max_model_len=512)
    bare.add(prompt_len=16, max_tokens=64, block_length=8)
    for _ in range(4):
        bare.add(prompt_len=28, max_tokens=100, block_length=100)
    bare.add(prompt_len=63, max_tokens=96, block_length=96)
    for _ in range(2):
        bare.step()
    # With its first page still cached, it would come back as a pass of 31 + 96 tokens.
    policy = bare.scheduler.block_policy
    policy.preempt(list(policy.running)[-1])

    while bare.scheduler.has_unfinished_requests():
        assert sum(len(sequence.input_ids) for sequence in bare.step()) <= 512

    assert list(bare.finish_reasons.values()) == ["length"] * 6


def test_a_draining_pause_finishes_preempted_requests_and_starts_no_other():
    bare = BareScheduler("llada", num_pages=256, max_model_len=4096, policy="cycle")
    started = [bare.add(prompt_len=900, max_tokens=256) for _ in range(4)]
    bare.step(num_unmasked=32)
    bare.add(prompt_len=10, max_tokens=32)

    bare.scheduler.set_pause_state(PauseState.PAUSED_NEW)
    bare.run_while_unfinished()

    assert bare.finish_reasons == dict.fromkeys(started, "length")


def test_each_page_is_hashed_once_when_blocks_and_pages_do_not_align():
    bare = BareScheduler("sdar", num_pages=64, max_model_len=1024)
    bare.hash_function = mock.Mock(wraps=bare.hash_function)
    bare.add(prompt_len=640, max_tokens=320, block_length=31)

    bare.run_while_unfinished()

    assert bare.hash_function.call_count == (640 + 320) // PAGE_SIZE


def test_a_request_that_skipped_validation_fails_alone():
    bare = BareScheduler("llada")
    bad = bare.add_raw(prompt_len=10, max_tokens=32, extra_args=None)
    good = bare.add(prompt_len=10, max_tokens=32)

    bare.run_while_unfinished()

    assert bare.finish_reasons == {bad: "error", good: "length"}
    assert "did not pass through BlockServe's validation" in bare.stop_reasons[bad]


@pytest.mark.parametrize("family", ["llada", "sdar"])
def test_an_exception_while_a_request_advances_fails_it_alone(family):
    bare = BareScheduler(family)
    num_pages = bare.pool.get_num_free_blocks()
    bad = bare.add(prompt_len=10, max_tokens=32)
    good = bare.add(prompt_len=10, max_tokens=32)
    bare.scheduler.block_requests[bad].state.advance = mock.Mock(side_effect=KeyError("planted"))

    bare.run_while_unfinished()

    assert bare.finish_reasons == {bad: "error", good: "length"}
    assert bare.stop_reasons[bad] == "KeyError: 'planted'"
    assert bare.pool.get_num_free_blocks() == num_pages
