"""Which requests each policy puts in which pass. Blocks have 32 tokens."""

import sys

import pytest
from policy_simulation import Pass, Simulation

from vllm_blockserve.scheduler.policies import CyclePolicy, StepPolicy

both_policies = pytest.mark.parametrize("policy", [StepPolicy, CyclePolicy])


def add_figure_1_requests(simulation):
    simulation.add("a", prompt_len=32, num_blocks=3)
    simulation.add("b", prompt_len=32, num_blocks=3)
    simulation.add("c", prompt_len=40, num_blocks=1)
    simulation.add("d", prompt_len=48, num_blocks=1)


def request_ids_by_pass(simulation):
    return [each.request_ids for each in simulation.run_to_completion()]


def test_figure_1_a_finished_request_is_evicted_and_its_slot_refilled():
    simulation = Simulation(CyclePolicy, token_budget=400, max_num_seqs=3)
    add_figure_1_requests(simulation)

    assert simulation.run_to_completion() == [
        Pass("a b c", max_seq_len=72),
        Pass("a b d", max_seq_len=96),
        Pass("a b", max_seq_len=128),
    ]


def test_figure_1_the_budget_admits_as_many_requests_as_the_box_holds():
    simulation = Simulation(CyclePolicy, token_budget=400)
    add_figure_1_requests(simulation)

    assert simulation.run_to_completion()[0] == Pass("a b c d", max_seq_len=80)


def test_figure_1_evicting_the_longest_request_makes_room_for_two():
    simulation = Simulation(CyclePolicy, token_budget=480)
    simulation.add("a", prompt_len=128, num_blocks=1)
    simulation.add("b", prompt_len=32, num_blocks=2)
    simulation.add("c", prompt_len=32, num_blocks=2)
    first_pass = simulation.run_pass(num_unmasked=lambda request_id: 16)
    simulation.add("d", prompt_len=40, num_blocks=1)
    simulation.add("e", prompt_len=48, num_blocks=1)

    assert sorted(first_pass) == ["a", "b", "c"]
    assert first_pass["a"].seq_len == 160
    assert simulation.run_to_completion() == [
        Pass("a b c", max_seq_len=160),  # No request joins within a block-cycle.
        Pass("b c d e", max_seq_len=96),
    ]


@pytest.mark.parametrize(
    ("sort_by_length", "expected"),
    [(True, ["short", "medium", "long"]), (False, ["long", "medium", "short"])],
)
def test_the_queue_is_sorted_by_prompt_length(sort_by_length, expected):
    simulation = Simulation(CyclePolicy, 999, max_num_seqs=1, sort_by_length=sort_by_length)
    simulation.add("long", prompt_len=90, num_blocks=1)
    simulation.add("medium", prompt_len=50, num_blocks=1)
    simulation.add("short", prompt_len=10, num_blocks=1)

    assert request_ids_by_pass(simulation) == expected


def test_sand_filling_prefers_a_request_that_fits_in_the_box():
    simulation = Simulation(CyclePolicy, 999, max_num_seqs=2, sort_by_length=False)
    simulation.add("first", prompt_len=60, num_blocks=1)
    simulation.add("longer", prompt_len=90, num_blocks=1)
    simulation.add("shorter", prompt_len=50, num_blocks=1)

    assert simulation.run_to_completion() == [
        Pass("first shorter", max_seq_len=92),
        Pass("longer", max_seq_len=122),
    ]


def test_a_box_that_outgrows_the_budget_preempts_its_youngest_request():
    simulation = Simulation(CyclePolicy, token_budget=200)
    for request_id in "abc":
        simulation.add(request_id, prompt_len=32, num_blocks=2)

    assert simulation.run_to_completion() == [
        Pass("a b c", max_seq_len=64),
        Pass("a b", max_seq_len=96),
        Pass("c", max_seq_len=96),
    ]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (CyclePolicy, [["fast", "slow"], ["slow"], ["fast"]]),
        (StepPolicy, [["fast", "slow"], ["fast", "slow"]]),
    ],
)
def test_only_a_block_cycle_makes_a_finished_block_wait(policy, expected):
    simulation = Simulation(policy, token_budget=999)
    simulation.add("fast", prompt_len=10, num_blocks=2)
    simulation.add("slow", prompt_len=10, num_blocks=1)
    tokens_per_pass = {"fast": 32, "slow": 16}

    passes = [sorted(simulation.run_pass(tokens_per_pass.get)) for _ in expected]

    assert passes == expected
    assert not simulation.unfinished


@both_policies
def test_priority_goes_before_length_and_arrival(policy):
    simulation = Simulation(policy, token_budget=999, max_num_seqs=1)
    simulation.add("early", prompt_len=10, num_blocks=1, priority=1)
    simulation.add("urgent", prompt_len=90, num_blocks=1, priority=-1)

    assert request_ids_by_pass(simulation) == ["urgent", "early"]


@both_policies
def test_the_work_of_a_pass_does_not_grow_with_the_queue(policy):
    def count_function_calls(num_waiting):
        simulation = Simulation(policy, token_budget=4096, max_num_seqs=16, max_wait=10)
        for index in range(num_waiting):
            simulation.add(str(index), prompt_len=10 + index % 50, num_blocks=2)
        events = []
        sys.setprofile(lambda frame, event, arg: events.append(event))
        for _ in range(30):
            simulation.run_pass()
        sys.setprofile(None)
        return len(events)

    assert count_function_calls(10_000) <= 1.2 * count_function_calls(1_000)
