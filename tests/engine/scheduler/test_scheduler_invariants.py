"""On the real page pool, no pass exceeds the budget, all pages come back and every request ends."""

import pytest
from bare_scheduler import PAGE_SIZE, BareScheduler
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from vllm.v1.core.sched.interface import PauseState

MAX_MODEL_LEN = 512
FAMILIES = ["llada", "dream", "sdar", "fast-dllm-v2", "nemotron-diffusion"]


def checking_the_cost(allocate):
    """The budget is checked before pages are allocated, so a prefix hit may not raise the cost."""

    def checked_allocate(request):
        num_tokens_checked = request.state.max_tokens_per_pass
        has_pages = allocate(request)
        assert request.state.max_tokens_per_pass <= num_tokens_checked
        return has_pages

    return checked_allocate


class SchedulerMachine(RuleBasedStateMachine):
    def __init__(self, family):
        super().__init__()
        self.family = family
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
        self.max_tokens = {}  # Of the requests that were not aborted.

    @rule(
        prompt_len=st.sampled_from([28, 63, 90, 300]),
        block_length=st.sampled_from([8, 64, 96, 100]),
        max_tokens=st.sampled_from([1, 64, 100]),
        num_copies=st.integers(1, 6),
    )
    def add(self, prompt_len, block_length, max_tokens, num_copies):
        for _ in range(num_copies):
            request_id = self.bare.add(prompt_len, max_tokens, block_length=block_length)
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
        del self.max_tokens[request_id]
        if during_pass:
            self.check_pass(self.bare.step(during_pass=lambda: self.bare.abort(request_id)))
        else:
            self.bare.abort(request_id)

    @precondition(lambda self: self.scheduler.running)
    @rule(num_requests=st.integers(1, 8))
    def preempt(self, num_requests):
        """Unlike a reset, this leaves their prefixes in the cache."""
        policy = self.scheduler.block_policy
        for request in list(policy.running)[-num_requests:]:
            policy.preempt(request)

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
        requests = self.scheduler.block_requests
        unstarted = {request_id for request_id, each in requests.items() if not each.has_started}
        self.scheduler.set_pause_state(PauseState.PAUSED_NEW)
        self.bare.run_while_unfinished()
        assert requests.keys() == unstarted
        self.scheduler.set_pause_state(PauseState.UNPAUSED)

    def check_pass(self, sequences):
        assert sum(len(sequence.input_ids) for sequence in sequences) <= self.budget.max_tokens
        for sequence in sequences:
            assert sequence.seq_len <= len(sequence.page_ids) * PAGE_SIZE

    def teardown(self):
        if self.bare is None:
            return
        self.bare.run_while_unfinished()
        for request_id, max_tokens in self.max_tokens.items():
            assert self.bare.finish_reasons[request_id] == "length"
            assert self.bare.num_output_tokens[request_id] == max_tokens
        assert self.bare.pool.get_num_free_blocks() == self.num_pages


@pytest.mark.parametrize("family", FAMILIES)
def test_invariants_hold_through_any_sequence_of_events(family):
    run_state_machine_as_test(
        lambda: SchedulerMachine(family),
        settings=settings(
            max_examples=100,
            stateful_step_count=30,
            derandomize=True,
            deadline=None,
            phases=[Phase.generate],  # Shrinking a failure would take minutes.
        ),
    )
