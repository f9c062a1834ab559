"""Whatever is running, a request starts within `max_wait` and a few passes. A pass is a second."""

import random

import pytest
from policy_simulation import PAGE_SIZE, Simulation

from vllm_blockserve.decoding.schemes import BlockCausal
from vllm_blockserve.scheduler.policies import CyclePolicy, StepPolicy

both_policies = pytest.mark.parametrize("policy", [StepPolicy, CyclePolicy])
MAX_WAIT = 10
PASSES_PER_CYCLE = 8

# Each needs the whole budget of 4096 tokens for a long time.
HOGS = {
    "one long block": {"prompt_len": 16, "num_blocks": 1, "block_length": 4080, "cache": "none"},
    "one long cached block": {"prompt_len": 16, "num_blocks": 1, "block_length": 4080},
    "long refreshes": {"prompt_len": 4060, "num_blocks": 36, "block_length": 1},
}


def slow_hog(request_id):
    """The tokens that a pass unmasks."""
    return 1 if request_id == "hog" else 8


@both_policies
@pytest.mark.parametrize("limit", [{}, {"max_num_seqs": 4}, {"num_pages": 512 // PAGE_SIZE}])
@pytest.mark.parametrize("num_blocks", [1, 12])
@pytest.mark.parametrize("num_clients", [3, 5, 8, 100])
def test_short_requests_do_not_starve_a_full_context_prompt(policy, limit, num_blocks, num_clients):
    max_wait = 20
    arrival_time = 30
    simulation = Simulation(policy, 512, max_wait=max_wait, max_model_len=512, **limit)
    rng = random.Random(0)

    while True:
        assert simulation.now <= arrival_time + max_wait + PASSES_PER_CYCLE
        if simulation.now == arrival_time:
            simulation.add("long", prompt_len=511, num_blocks=1, priority=1)
        if len(simulation.unfinished) < num_clients:
            simulation.add(f"short {simulation.now}", prompt_len=10, num_blocks=num_blocks)
        if "long" in simulation.run_pass(lambda request_id: rng.randint(4, 16)):
            break


@both_policies
@pytest.mark.parametrize("max_wait", [0, 10])
def test_urgent_requests_do_not_starve_a_low_priority_one(policy, max_wait):
    simulation = Simulation(policy, token_budget=300, max_num_seqs=8, max_wait=max_wait)
    simulation.add("patient", prompt_len=150, num_blocks=4, priority=9)

    while "patient" in simulation.unfinished:
        assert simulation.now < 400
        simulation.add(f"urgent {simulation.now}", prompt_len=100, num_blocks=1)
        simulation.run_pass()


@both_policies
def test_a_starving_backlog_causes_few_and_short_preemptions(policy):
    max_wait = 20
    num_blocks = 8
    simulation = Simulation(policy, token_budget=4096, max_num_seqs=4, max_wait=max_wait)
    for index in range(100):
        simulation.add(str(index), prompt_len=10, num_blocks=num_blocks)

    passes = [each.request_ids.split() for each in simulation.run_to_completion()]

    preempted_ids = simulation.pages.preempted_ids
    assert 0 < len(preempted_ids) <= simulation.now / max_wait
    for request_id in preempted_ids:  # It takes the next free slot, ahead of the backlog.
        own_passes = [index for index, ids in enumerate(passes) if request_id in ids]
        assert own_passes[-1] - own_passes[0] < 2 * num_blocks


@both_policies
@pytest.mark.parametrize("hog", HOGS)
@pytest.mark.parametrize("num_pages", [4096 // PAGE_SIZE, 10_000])
def test_short_requests_get_a_third_of_the_passes_beside_a_hog(policy, hog, num_pages):
    simulation = Simulation(policy, token_budget=4096, num_pages=num_pages, max_wait=MAX_WAIT)
    simulation.add("hog", **HOGS[hog])
    simulation.run_pass(slow_hog)
    for request_id in "ab":
        simulation.add(request_id, prompt_len=20, num_blocks=4)

    passes = []
    while simulation.unfinished.keys() - {"hog"}:
        passes.append(simulation.run_pass(slow_hog))

    for request_id in "ab":
        own_passes = [index for index, inputs in enumerate(passes) if request_id in inputs]
        assert own_passes[0] <= MAX_WAIT + PASSES_PER_CYCLE
        assert len(own_passes) == 16  # Four blocks of four passes: none was wasted.
        assert own_passes[-1] - own_passes[0] <= 3 * 16


@both_policies
def test_a_long_block_keeps_its_tokens_through_preemptions(policy):
    block_length = 1008
    simulation = Simulation(
        policy, token_budget=1024, num_pages=1024 // PAGE_SIZE, max_wait=3, max_model_len=1024
    )
    simulation.add("hog", prompt_len=16, num_blocks=1, block_length=block_length)

    while "hog" in simulation.unfinished:
        assert simulation.now < 4 * block_length - 1
        if len(simulation.unfinished) < 2:
            simulation.add(f"short {simulation.now}", prompt_len=20, num_blocks=1)
        simulation.run_pass(slow_hog)

    assert "hog" in simulation.pages.preempted_ids


def simulation_with_a_huge_call(policy, max_num_seqs):
    simulation = Simulation(policy, token_budget=4096, max_num_seqs=max_num_seqs, max_wait=MAX_WAIT)
    for index in range(10_000):
        simulation.add(f"choice {index}", prompt_len=20, num_blocks=8, call_id="huge")
    return simulation


@both_policies
@pytest.mark.parametrize("max_num_seqs", [8, 256])
def test_a_call_with_ten_thousand_choices_delays_others_as_one_request(policy, max_num_seqs):
    simulation = simulation_with_a_huge_call(policy, max_num_seqs)
    passes = [simulation.run_pass(slow_hog) for _ in range(3 * MAX_WAIT)]
    assert len(passes[0]) == min(max_num_seqs, 4096 // (20 + 32))  # Alone, it fills the batch.

    simulation.add("short", prompt_len=20, num_blocks=1, call_id="another")
    passes = [simulation.run_pass(slow_hog) for _ in range(MAX_WAIT + PASSES_PER_CYCLE + 1)]

    assert any("short" in inputs for inputs in passes)


@both_policies
@pytest.mark.parametrize("max_num_seqs", [8, 256])
def test_aborting_a_call_leaves_nothing_in_the_queue(policy, max_num_seqs):
    simulation = simulation_with_a_huge_call(policy, max_num_seqs)
    for _ in range(3 * MAX_WAIT):
        simulation.run_pass(slow_hog)

    for request_id in list(simulation.unfinished):
        simulation.remove(request_id)

    assert not simulation.policy.waiting
    assert not simulation.policy.waiting.held_back


def test_a_long_prompt_is_prefilled_in_chunks_beside_other_requests():
    simulation = Simulation(
        StepPolicy, 1024, max_model_len=20_000, scheme=BlockCausal(), max_prefill_chunk=256
    )
    simulation.add("short", prompt_len=10, num_blocks=200, block_length=4)
    simulation.add("long", prompt_len=16_000, num_blocks=1, block_length=4)

    passes = [simulation.run_pass(lambda request_id: 2) for _ in range(63)]

    for inputs in passes:
        assert inputs.keys() == {"short", "long"}
        assert len(inputs["long"].input_ids) <= 256
    assert not passes[-2]["long"].block  # The last chunk of the prefill proposes nothing.
    assert passes[-1]["long"].block
