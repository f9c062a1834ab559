"""On the real page pool, no pass exceeds the budget, all pages come back and every request ends."""

from collections import Counter
from unittest import mock

import pytest
from bare_scheduler import PAGE_SIZE, BareScheduler
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from vllm.v1.core.sched.interface import PauseState

from vllm_blockserve.scheduler.stats import PreemptionCause

MAX_MODEL_LEN = 512
# An engine has one family. Its requests mix these options.
OPTIONS_BY_FAMILY = {
    "llada": [{}, {"guidance": 1.0}],
    "dream": [{}],
    "sdar": [{}],
    "llada2": [{}],
    "fast-dllm-v2": [{}, {"sub_block_cache": True, "sub_block_length": 4}],
    "nemotron-diffusion": [{}],
}


def checking_the_cost(allocate):
    """The budget is checked before pages are allocated, so a prefix hit may not raise the cost."""

    def checked_allocate(request):
        num_tokens_checked = request.state.max_tokens_per_pass
        has_pages = allocate(request)
        assert request.state.max_tokens_per_pass <= num_tokens_checked
        return has_pages

    return checked_allocate


class SchedulerMachine(RuleBasedStateMachine):
    def __init__(self, family, events):
        """`events` counts what has happened, over all examples."""
        super().__init__()
        self.family = family
        self.events = events
        self.bare = None

    @initialize(
        policy=st.sampled_from(["step", "cycle"]),
        drafts=st.sampled_from([0, 3]),
        max_wait=st.sampled_from([0, 1e9]),
        num_pages=st.sampled_from([17, 24, 64]),
        token_budget=st.integers(128, MAX_MODEL_LEN),
    )
    def start(self, num_pages, token_budget, **server_options):
        self.bare = BareScheduler(self.family, num_pages, MAX_MODEL_LEN, **server_options)
        self.scheduler = self.bare.scheduler
        self.budget = self.scheduler.block_policy.budget
        if self.scheduler.model_spec.scheme.is_block_causal:  # A refresh can't be chunked.
            self.budget.max_tokens = token_budget
        self.scheduler.pages.allocate = checking_the_cost(self.scheduler.pages.allocate)
        self.num_pages = self.bare.pool.get_num_free_blocks()
        self.max_tokens = {}  # Of the requests that were neither aborted nor made to fail.

    @rule(
        prompt_len=st.sampled_from([28, 63, 90, 300]),
        block_length=st.sampled_from([8, 64, 96, 100]),
        max_tokens=st.sampled_from([1, 64, 100]),
        num_copies=st.integers(1, 6),
        call_id=st.sampled_from([None, "call"]),
        data=st.data(),
    )
    def add(self, prompt_len, block_length, max_tokens, num_copies, call_id, data):
        options = data.draw(st.sampled_from(OPTIONS_BY_FAMILY[self.family]))
        if "guidance" in options:  # The frontend checks that both branches fit.
            prompt_len = min(prompt_len, 90)
            max_tokens = min(max_tokens, 64)
        for _ in range(num_copies):
            request_id = self.bare.add(
                prompt_len, max_tokens, call_id, block_length=block_length, **options
            )
            self.max_tokens[request_id] = max_tokens

    @rule(num_passes=st.sampled_from([1, 2, 3, 10, 40]), num_unmasked=st.sampled_from([1, 3, 100]))
    def run_passes(self, num_passes, num_unmasked):
        for _ in range(num_passes):
            self.check_pass(self.bare.step(num_unmasked))

    @precondition(lambda self: self.scheduler.requests)
    @rule(index=st.integers(0, 7), during_pass=st.booleans())
    def abort(self, index, during_pass):
        request_ids = list(self.scheduler.requests)
        request_id = request_ids[index % len(request_ids)]
        self.max_tokens.pop(request_id, None)
        if during_pass:
            self.check_pass(self.bare.step(during_pass=lambda: self.bare.abort(request_id)))
        else:
            self.bare.abort(request_id)

    @precondition(lambda self: self.scheduler.requests)
    @rule(index=st.integers(0, 7))
    def fail_before_the_next_pass(self, index):
        requests = list(self.scheduler.block_requests.values())
        request = requests[index % len(requests)]
        request.state.build_inputs = mock.Mock(side_effect=KeyError("planted"))
        self.max_tokens.pop(request.request_id, None)

    @precondition(lambda self: self.scheduler.running)
    @rule()
    def suspend_for_a_slow_grammar(self):
        policy = self.scheduler.block_policy
        policy.suspend(next(iter(policy.running)))

    @rule()
    def resume(self):
        policy = self.scheduler.block_policy
        for request in list(policy.suspended):
            policy.resume(request)

    @precondition(lambda self: self.scheduler.running)
    @rule(num_requests=st.integers(1, 8))
    def preempt(self, num_requests):
        """Unlike a reset, this leaves their prefixes in the cache."""
        policy = self.scheduler.block_policy
        for request in list(policy.running)[-num_requests:]:
            policy.preempt(request, PreemptionCause.KV_CACHE)
            self.events["preemption"] += 1

    @rule()
    def reset_prefix_cache(self):
        assert self.scheduler.reset_prefix_cache(reset_running_requests=True)

    @rule()
    def pause_and_keep_requests(self):
        self.scheduler.set_pause_state(PauseState.PAUSED_ALL)
        assert not self.bare.step()
        self.scheduler.set_pause_state(PauseState.UNPAUSED)

    @rule()
    def pause_and_drain(self):
        self.resume()
        requests = self.scheduler.block_requests
        unstarted = {request_id for request_id, each in requests.items() if not each.has_started}
        self.scheduler.set_pause_state(PauseState.PAUSED_NEW)
        self.run_while_unfinished()
        assert requests.keys() == unstarted
        self.scheduler.set_pause_state(PauseState.UNPAUSED)

    def run_while_unfinished(self):
        for _ in range(5000):
            if not self.scheduler.has_unfinished_requests():
                return
            self.check_pass(self.bare.step(num_unmasked=50))
        raise AssertionError("the scheduler makes no progress")

    def check_pass(self, sequences):
        assert sum(len(sequence.input_ids) for sequence in sequences) <= self.budget.max_tokens
        suspended_ids = {request.request_id for request in self.scheduler.block_policy.suspended}
        for sequence in sequences:
            assert sequence.seq_len <= len(sequence.page_ids) * PAGE_SIZE
            assert sequence.request_id not in suspended_ids
            self.events[sequence.role] += 1
        first_pages = [sequence.page_ids[0] for sequence in sequences if sequence.role == "main"]
        self.events["prefix hit"] += len(first_pages) - len(set(first_pages))

    @invariant()
    def every_page_is_free_or_held_by_a_running_request(self):
        held = set()
        for request in self.scheduler.block_policy.running:
            held.update(request.page_ids, request.unconditional_page_ids)
        assert self.bare.pool.get_num_free_blocks() + len(held) == self.num_pages

    def teardown(self):
        if self.bare is None:
            return
        self.resume()
        self.run_while_unfinished()
        assert not self.scheduler.requests
        for request_id, max_tokens in self.max_tokens.items():
            assert self.bare.finish_reasons[request_id] == "length"
            assert self.bare.num_output_tokens[request_id] == max_tokens
        assert self.bare.pool.get_num_free_blocks() == self.num_pages


@pytest.mark.parametrize("family", OPTIONS_BY_FAMILY)
def test_invariants_hold_through_any_sequence_of_events(family):
    events = Counter()

    run_state_machine_as_test(
        lambda: SchedulerMachine(family, events),
        settings=settings(
            max_examples=100,
            stateful_step_count=30,
            derandomize=True,
            deadline=None,
            phases=[Phase.generate],  # Shrinking a failure would take minutes.
        ),
    )

    assert events["draft"]
    assert events["preemption"]
    assert bool(events["prefix hit"]) == (family not in ("llada", "dream"))
