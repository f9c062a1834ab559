"""Under random arrivals, aborts and limits, no pass exceeds a limit and every request ends."""

import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from policy_simulation import NEVER, PAGE_SIZE, Simulation, is_within_time_slice

from vllm_blockserve.decoding.math_utils import cdiv
from vllm_blockserve.decoding.schemes import BlockCausal, CausalPrefix, SubBlocks
from vllm_blockserve.scheduler.policies import CyclePolicy, StepPolicy

both_policies = pytest.mark.parametrize("policy", [StepPolicy, CyclePolicy])
MAX_PASSES = 20_000

# Hypothesis draws the limits, and this draws the traffic, which would be too long to shrink.
traffic_rngs = st.builds(random.Random, st.integers(0, 2**32))
slot_limits = st.sampled_from([1, 3, 50])


def run_random_traffic(simulation, rng, add_request, num_arrival_passes, abort_rate):
    """Check the invariants of every pass, and that the simulation ends empty."""
    num_pages = simulation.pages.num_free
    for pass_index in itertools.count():
        assert pass_index < MAX_PASSES
        if pass_index < num_arrival_passes:
            if rng.random() < 0.5:
                add_request(str(pass_index))
        elif not simulation.unfinished:
            break
        if simulation.unfinished and rng.random() < abort_rate:
            simulation.remove(rng.choice(sorted(simulation.unfinished)))
        run_checked_pass(simulation, rng)

    assert not simulation.policy.running
    assert not simulation.policy.waiting
    assert simulation.pages.num_free == num_pages


def run_checked_pass(simulation, rng):
    policy = simulation.policy
    has_requests = bool(simulation.unfinished)
    must_run = {
        request_id
        for request_id, request in simulation.unfinished.items()
        if is_within_time_slice(request)
    }

    max_unmasked = 9 if simulation.spec.scheme.is_block_causal else 20
    inputs = simulation.run_pass(lambda request_id: rng.randint(1, max_unmasked))

    assert bool(inputs) == has_requests
    assert must_run <= inputs.keys()
    assert len(inputs) <= simulation.max_num_seqs
    assert len(policy.running) <= simulation.max_num_seqs
    assert sum(len(sequence.input_ids) for sequence in inputs.values()) <= simulation.token_budget
    for sequence in inputs.values():
        end_pos = sequence.start_pos + len(sequence.input_ids)
        assert sequence.start_pos < end_pos <= sequence.seq_len
        assert sequence.seq_len <= len(sequence.page_ids) * PAGE_SIZE

    if isinstance(policy, CyclePolicy) and must_run:
        assert inputs.keys() == must_run  # No request joins within a block-cycle.
    if isinstance(policy, CyclePolicy) and inputs and not simulation.spec.scheme.is_block_causal:
        bounding_box = len(inputs) * max(sequence.seq_len for sequence in inputs.values())
        assert bounding_box <= simulation.token_budget


@both_policies
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    max_model_len=st.sampled_from([64, 150, 300]),
    num_spare_tokens=st.sampled_from([0, 37, 900]),
    num_spare_pages=st.sampled_from([0, 5, 200]),
    max_num_seqs=slot_limits,
    max_wait=st.sampled_from([0, 3, 40, NEVER]),
    sort_by_length=st.booleans(),
    rng=traffic_rngs,
)
def test_bidirectional_requests(
    policy,
    max_model_len,
    num_spare_tokens,
    num_spare_pages,
    max_num_seqs,
    max_wait,
    sort_by_length,
    rng,
):
    simulation = Simulation(
        policy,
        token_budget=max_model_len + num_spare_tokens,
        max_num_seqs=max_num_seqs,
        num_pages=cdiv(max_model_len, PAGE_SIZE) + num_spare_pages,
        max_wait=max_wait,
        sort_by_length=sort_by_length,
        max_model_len=max_model_len,
    )

    def add_request(request_id):
        simulation.add(
            request_id,
            prompt_len=rng.randrange(1, max_model_len),
            num_blocks=rng.randint(1, 4),
            priority=rng.choice([0, 0, -1, 1]),
            block_length=rng.choice([4, 16, 32]),
            suffix=rng.choice([0, 0, 20, "full"]),
            cache=rng.choice(["dual", "dual", "prefix", "none"]),
            refresh_interval=rng.choice([1, 1, 3]),
        )

    run_random_traffic(simulation, rng, add_request, num_arrival_passes=60, abort_rate=0.03)


@both_policies
@pytest.mark.parametrize("scheme_class", [BlockCausal, CausalPrefix, SubBlocks])
@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    max_model_len=st.sampled_from([100, 9000]),
    token_budget=st.sampled_from([64, 300]),
    num_chunks_per_pass=st.sampled_from([1, 4]),
    num_spare_pages=st.sampled_from([0, 200]),
    max_num_seqs=slot_limits,
    max_wait=st.sampled_from([0, 3, NEVER]),
    rng=traffic_rngs,
)
def test_block_causal_requests(
    policy,
    scheme_class,
    max_model_len,
    token_budget,
    num_chunks_per_pass,
    num_spare_pages,
    max_num_seqs,
    max_wait,
    rng,
):
    simulation = Simulation(
        policy,
        token_budget=token_budget,
        max_num_seqs=max_num_seqs,
        num_pages=cdiv(max_model_len, PAGE_SIZE) + num_spare_pages,
        max_wait=max_wait,
        max_model_len=max_model_len,
        scheme=scheme_class(),
        max_prefill_chunk=token_budget // num_chunks_per_pass,
    )

    def add_request(request_id):
        simulation.add(
            request_id,
            prompt_len=rng.randrange(1, max_model_len),
            num_blocks=rng.randint(1, 4),
            call_id=rng.choice([None, "one call", "another call"]),
            block_length=rng.choice([1, 4, 32]),
            sub_block_cache=rng.random() < 0.3,
        )

    run_random_traffic(simulation, rng, add_request, num_arrival_passes=20, abort_rate=0.01)
