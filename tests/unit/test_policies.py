import random
import sys

import pytest
from simulation import PAGE, Job, Round, Simulation

from vllm_blockserve.scheduler.policies import TIME_SLICE_TOKENS, CyclePolicy, StepPolicy

both = pytest.mark.parametrize("policy", [StepPolicy, CyclePolicy])


def test_figure_1_a_finished_row_is_evicted_and_its_place_refilled():
    trace = Simulation(CyclePolicy, budget=400).rounds(
        a=Job(32, 3), b=Job(32, 3), c=Job(40, 1), d=Job(48, 1)
    )
    assert trace[0] == Round("a b c d", box=(4, 80))  # The budget alone would take all four...
    trace = Simulation(CyclePolicy, budget=400, max_num_seqs=3).rounds(
        a=Job(32, 3), b=Job(32, 3), c=Job(40, 1), d=Job(48, 1)
    )
    assert trace == [  # ...and the Fixed variant takes three.
        Round("a b c", box=(3, 72)),
        Round("a b d", box=(3, 96)),
        Round("a b", box=(2, 128)),
    ]


def test_figure_1_evicting_the_widest_row_makes_room_for_two():
    simulation = Simulation(CyclePolicy, budget=480)
    for name, job in {"a": Job(128, 1), "b": Job(32, 2), "c": Job(32, 2)}.items():
        simulation.add(name, job)
    first = simulation.run_pass(fix=lambda canvas: 16)
    assert sorted(first) == ["a", "b", "c"] and first["a"].seq_len == 160
    assert simulation.rounds(d=Job(40, 1), e=Job(48, 1)) == [
        Round("a b c", box=(3, 160)),  # Nobody joins within a cycle.
        Round("b c d e", box=(4, 96)),
    ]


@pytest.mark.parametrize(("sort", "order"), [(True, "cba"), (False, "abc")])
def test_the_queue_is_sorted_by_prompt_length(sort, order):
    trace = Simulation(CyclePolicy, 999, max_num_seqs=1, sort=sort).rounds(
        a=Job(90, 1), b=Job(50, 1), c=Job(10, 1)
    )
    assert "".join(each.running for each in trace) == order


def test_sand_filling_takes_a_row_that_fits_the_box_before_one_that_widens_it():
    trace = Simulation(CyclePolicy, 999, max_num_seqs=2, sort=False).rounds(
        a=Job(60, 1), b=Job(90, 1), c=Job(50, 1)
    )
    assert trace == [Round("a c", box=(2, 92)), Round("b", box=(1, 122))]


def test_a_box_that_outgrows_the_budget_defers_its_youngest_row():
    assert Simulation(CyclePolicy, budget=200).rounds(a=Job(32, 2), b=Job(32, 2), c=Job(32, 2)) == [
        Round("a b c", box=(3, 64)),
        Round("a b", box=(2, 96)),
        Round("c", box=(1, 96)),
    ]


@pytest.mark.parametrize(
    ("policy", "wanted"), [(CyclePolicy, ["ab", "b", "a"]), (StepPolicy, ["ab", "ab"])]
)
def test_only_cycle_makes_a_finished_block_wait(policy, wanted):
    simulation = Simulation(policy, budget=999)
    simulation.add("a", Job(10, 2))
    simulation.add("b", Job(10, 1))
    fix = lambda canvas: 32 if canvas.request_id == "a" else 16  # noqa: E731
    assert ["".join(sorted(simulation.run_pass(fix))) for _ in wanted] == wanted
    assert not simulation.live


@both
def test_priority_goes_before_length_and_arrival(policy):
    trace = Simulation(policy, 999, max_num_seqs=1).rounds(
        a=Job(10, 1, priority=1), b=Job(90, 1, priority=-1)
    )
    assert [each.running for each in trace] == ["b", "a"]


@both
@pytest.mark.parametrize("limit", [{}, {"max_num_seqs": 4}, {"pages": 512 // PAGE}])
@pytest.mark.parametrize("blocks", [1, 12])
@pytest.mark.parametrize("clients", [3, 5, 8, 100])
def test_a_full_context_prompt_starts_within_max_wait_and_one_cycle(policy, limit, blocks, clients):
    max_wait, passes_per_cycle = 20, 8
    simulation, rng = (
        Simulation(policy, 512, max_wait=max_wait, max_model_len=512, **limit),
        random.Random(0),
    )
    fix = lambda canvas: rng.randint(4, 16)  # noqa: E731
    arrives, started = 30, None
    while started is None and simulation.now < 500:
        if simulation.now == arrives:
            simulation.add("long", Job(511, 1, priority=1))
        if len(simulation.live) < clients:
            simulation.add(f"short{simulation.now}", Job(10, blocks))
        now = simulation.now
        started = now if "long" in simulation.run_pass(fix) else None
    assert started is not None and started - arrives <= max_wait + passes_per_cycle


@both
def test_an_overdue_backlog_is_not_served_in_slices(policy):
    simulation = Simulation(policy, 4096, max_num_seqs=4, max_wait=20)
    trace = simulation.rounds(**{f"r{n}": Job(10, 8) for n in range(100)})
    assert 0 < len(simulation.pool.preempted) <= simulation.now / 20
    for name in (
        simulation.pool.preempted
    ):  # It takes the next free seat, and does not wait out the backlog.
        passes = [number for number, each in enumerate(trace) if name in each.running.split()]
        assert passes[-1] - passes[0] < 2 * 8


@both
@pytest.mark.parametrize("seed", range(150))
def test_random_arrivals_aborts_and_limits(policy, seed):
    rng = random.Random(seed)
    longest = rng.choice([64, 150, 300])
    budget, max_num_seqs = longest + rng.choice([0, 37, 900]), rng.choice([1, 3, 50])
    pages, max_wait = -(-longest // PAGE) + rng.choice([0, 5, 200]), rng.choice([0, 3, 40, 1e9])
    simulation = Simulation(
        policy, budget, max_num_seqs, pages, max_wait, rng.random() < 0.5, longest
    )
    for tick in range(20_000):
        if tick < 60 and rng.random() < 0.5:
            simulation.add(
                str(tick),
                Job(
                    rng.randrange(1, longest), rng.randint(1, 4), priority=rng.choice([0, 0, -1, 1])
                ),
                block_length=rng.choice([4, 16, 32]),
                suffix=rng.choice([0, 0, 20, "full"]),
                cache=rng.choice(["dual", "dual", "prefix", "none"]),
                refresh_interval=rng.choice([1, 1, 3]),
            )
        if simulation.live and rng.random() < 0.03:
            simulation.end(rng.choice(sorted(simulation.live)))
        under_way = {
            name
            for name, canvas in simulation.live.items()
            if canvas.opened and canvas.spent < TIME_SLICE_TOKENS
        }
        busy = bool(simulation.live)
        rows = simulation.run_pass(lambda canvas: rng.randint(1, 20))

        assert bool(rows) == busy
        assert under_way <= rows.keys()
        assert len(rows) <= max_num_seqs and len(simulation.policy.running) <= max_num_seqs
        assert sum(len(row.input_ids) for row in rows.values()) <= budget
        assert all(
            row.start_pos + len(row.input_ids) <= row.seq_len <= len(row.page_ids) * PAGE
            for row in rows.values()
        )
        if policy is CyclePolicy and rows:
            assert len(rows) * max(row.seq_len for row in rows.values()) <= budget
            assert not under_way or under_way == rows.keys()
        if tick >= 60 and not simulation.live:
            break
    assert not simulation.live and not simulation.policy.running and not simulation.policy.queue
    assert simulation.pool.free == pages


@both
@pytest.mark.parametrize("max_wait", [0, 10])
def test_an_endless_stream_of_urgent_requests_starves_nobody(policy, max_wait):
    simulation = Simulation(policy, 300, max_num_seqs=8, max_wait=max_wait)
    simulation.add("patient", Job(150, 4, priority=9))
    while "patient" in simulation.live and simulation.now < 400:
        simulation.add(str(simulation.now), Job(100, 1))
        simulation.run_pass()
    assert "patient" not in simulation.live


@both
def test_the_work_of_a_pass_does_not_grow_with_the_queue(policy):
    def calls(waiting):
        simulation, count = Simulation(policy, 4096, max_num_seqs=16, max_wait=10), 0
        for n in range(waiting):
            simulation.add(str(n), Job(10 + n % 50, 2))

        def tally(*_):
            nonlocal count
            count += 1

        sys.setprofile(tally)
        for _ in range(30):
            simulation.run_pass()
        sys.setprofile(None)
        return count

    assert calls(10_000) <= 1.2 * calls(1_000)
