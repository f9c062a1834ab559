"""Single cases for the scheduler on the real page pool, with no model."""

import time
from unittest import mock

import pytest
from bare_scheduler import PAGE_SIZE, TRACE_HEADERS, BareScheduler
from vllm.v1.core.sched.interface import PauseState

from vllm_blockserve.scheduler.stats import PreemptionCause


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
    policy.preempt(list(policy.running)[-1], PreemptionCause.KV_CACHE)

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


def test_a_draining_pause_finishes_a_request_that_a_starving_one_has_displaced():
    bare = BareScheduler("llada", num_pages=17, policy="step", max_wait=60)
    displaced = bare.add(prompt_len=300, max_tokens=128)
    bare.step(num_unmasked=32)
    starving = bare.add(prompt_len=300, max_tokens=32)
    with mock.patch("time.monotonic", return_value=time.monotonic() + 61):
        bare.step(num_unmasked=32)
    assert bare.finish_reasons == {starving: "length"}
    assert not bare.scheduler.running
    bare.add(prompt_len=10, max_tokens=32)

    bare.scheduler.set_pause_state(PauseState.PAUSED_NEW)
    bare.run_while_unfinished()

    assert bare.finish_reasons == {starving: "length", displaced: "length"}
    assert bare.num_output_tokens[displaced] == 128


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


def test_a_failed_request_keeps_its_trace_headers():
    bare = BareScheduler("llada")
    bare.add_raw(prompt_len=10, max_tokens=32, extra_args=None)

    bare.run_while_unfinished()

    (output,) = bare.outputs
    assert output.trace_headers == TRACE_HEADERS


def test_no_request_reads_the_pages_that_a_failed_one_was_to_write():
    bare = BareScheduler("sdar")
    bad, *others = [bare.add(prompt_len=100, max_tokens=8, call_id="call") for _ in range(3)]
    bare.scheduler.block_requests[bad].state.build_inputs = mock.Mock(side_effect=KeyError)

    assert bare.step() == []
    assert [sequence.start_pos for sequence in bare.step()] == [0, 96]

    bare.run_while_unfinished()
    assert bare.finish_reasons == {bad: "error"} | dict.fromkeys(others, "length")


@pytest.mark.parametrize("family", ["llada", "sdar"])
@pytest.mark.parametrize(
    "method", ["build_inputs", "build_draft_input", "advance", "append_output_token_ids"]
)
def test_an_exception_while_a_request_advances_fails_it_alone(family, method):
    bare = BareScheduler(family, drafts=2)
    num_pages = bare.pool.get_num_free_blocks()
    bad = bare.add(prompt_len=10, max_tokens=32)
    good = bare.add(prompt_len=10, max_tokens=32)
    state = bare.scheduler.block_requests[bad].state
    owner = state if hasattr(state, method) else bare.scheduler.requests[bad]
    setattr(owner, method, mock.Mock(side_effect=KeyError("planted")))

    bare.run_while_unfinished(num_unmasked=1)

    assert bare.finish_reasons == {bad: "error", good: "length"}
    assert bare.stop_reasons[bad] == "KeyError: 'planted'"
    assert bare.pool.get_num_free_blocks() == num_pages


def preemptions_by_cause(bare):
    return bare.scheduler.block_stats.report()["preemptions"]


def step_after_max_wait(bare):
    """Run a pass of whole blocks, at a time when every waiting request is starving."""
    later = time.monotonic() + bare.scheduler.options.max_wait + 1
    with mock.patch("time.monotonic", return_value=later):
        bare.step(num_unmasked=32)


@pytest.mark.parametrize("policy", ["step", "cycle"])
def test_a_preemption_for_pages_is_counted_under_kv_cache(policy):
    bare = BareScheduler("llada", num_pages=17, policy=policy)
    bare.scheduler.block_policy.budget.max_tokens = 4096
    for _ in range(2):
        bare.add(prompt_len=7 * PAGE_SIZE, max_tokens=64)  # Their first blocks fill the cache.

    bare.run_while_unfinished()

    assert preemptions_by_cause(bare) == {"kv_cache": 1}


@pytest.mark.parametrize("policy", ["step", "cycle"])
def test_a_preemption_for_a_sequence_slot_is_counted_under_max_num_seqs(policy):
    bare = BareScheduler("llada", policy=policy)
    bare.scheduler.block_policy.max_num_seqs = 1
    bare.add(prompt_len=10, max_tokens=64)
    bare.add(prompt_len=10, max_tokens=32)
    bare.step(num_unmasked=32)

    step_after_max_wait(bare)

    assert preemptions_by_cause(bare) == {"max_num_seqs": 1}


@pytest.mark.parametrize(("policy", "expected"), [("step", {}), ("cycle", {"token_budget": 1})])
def test_outgrowing_the_token_budget_preempts_only_under_cycle(policy, expected):
    bare = BareScheduler("llada", max_model_len=512, policy=policy)
    for _ in range(2):
        bare.add(prompt_len=256 - 32, max_tokens=64)  # Their first blocks fill the budget.

    bare.run_while_unfinished()

    assert preemptions_by_cause(bare) == expected


def test_a_preemption_for_another_adapter_is_counted_under_max_loras():
    bare = BareScheduler("llada", policy="cycle")
    bare.scheduler.block_policy.budget.max_loras = 1
    for lora_id in (1, 2):
        request_id = bare.add(prompt_len=10, max_tokens=64)
        bare.scheduler.block_requests[request_id].state.lora_id = lora_id
    bare.step(num_unmasked=32)

    step_after_max_wait(bare)

    assert preemptions_by_cause(bare) == {"max_loras": 1}


def test_a_preemption_for_stale_kv_is_counted_under_lora_update():
    bare = BareScheduler("llada")
    request = bare.scheduler.block_requests[bare.add(prompt_len=10, max_tokens=32)]
    bare.step()
    request.lora_salt = "of the old weights"

    bare.step()

    assert preemptions_by_cause(bare) == {"lora_update": 1}


def test_a_preemption_for_unwritten_pages_is_counted_under_failed_prefix():
    bare = BareScheduler("sdar")
    bad, *others = [bare.add(prompt_len=100, max_tokens=8) for _ in range(3)]
    bare.scheduler.block_requests[bad].state.build_inputs = mock.Mock(side_effect=KeyError)

    bare.run_while_unfinished()

    assert preemptions_by_cause(bare) == {"failed_prefix": len(others)}


def test_under_step_a_request_that_waits_for_the_budget_counts_as_running():
    bare = BareScheduler("llada", max_model_len=512, policy="step")
    for _ in range(2):
        bare.add(prompt_len=256 - 32, max_tokens=128)
    bare.step(num_unmasked=32)

    sequences = bare.step(num_unmasked=32)

    assert len(sequences) == 1
    assert bare.scheduler.get_request_counts() == (2, 0)
