"""Whatever is running, a short request starts within `max_wait` and a few passes, and then gets its share."""

import random

import pytest
from simulation import PAGE, Job, Simulation

from vllm_blockserve.decoding.schemes import BlockCausal, CausalPrefix, SubBlocks
from vllm_blockserve.scheduler.policies import CyclePolicy, StepPolicy

both = pytest.mark.parametrize("policy", [StepPolicy, CyclePolicy])
MAX_WAIT, FEW = 10, 8
HOGS = {
    "one long block": (Job(16, 1), {"block_length": 4080, "cache": "none"}),
    "one long cached block": (Job(16, 1), {"block_length": 4080}),
    "long refreshes": (Job(4060, 36), {"block_length": 1}),
}


def one_token(canvas):
    return 1 if canvas.request_id.startswith("hog") else 8


@both
@pytest.mark.parametrize("hog", HOGS)
@pytest.mark.parametrize("pages", [4096 // PAGE, 10_000])
def test_short_requests_beside_one_that_takes_the_whole_budget(policy, hog, pages):
    simulation, (job, options) = Simulation(policy, 4096, pages=pages, max_wait=MAX_WAIT), HOGS[hog]
    simulation.add("hog", job, **options)
    simulation.run_pass(one_token)
    for name in ("a", "b"):
        simulation.add(name, Job(20, 4))
    passes = []
    while simulation.live.keys() - {"hog"}:
        passes.append(simulation.run_pass(one_token).keys())
    for name in ("a", "b"):
        own = [number for number, names in enumerate(passes) if name in names]
        assert own[0] <= MAX_WAIT + FEW and len(own) == 16 >= (own[-1] - own[0]) / 3


@both
def test_a_long_block_loses_no_token_to_the_turns_that_it_gives(policy):
    simulation = Simulation(policy, 1024, pages=1024 // PAGE, max_wait=3, max_model_len=1024)
    simulation.add("hog", Job(16, 1), block_length=1008)
    while "hog" in simulation.live:
        if len(simulation.live) < 2:
            simulation.add(str(simulation.now), Job(20, 1))
        simulation.run_pass(one_token)
    assert "hog" in simulation.pool.preempted and simulation.now < 4 * 1008


@both
@pytest.mark.parametrize("max_num_seqs", [8, 256])
def test_ten_thousand_choices_wait_as_one_client(policy, max_num_seqs):
    simulation = Simulation(policy, 4096, max_num_seqs, max_wait=MAX_WAIT)
    for number in range(10_000):
        simulation.add(f"choice{number}", Job(20, 8), group="one call")
    first = [simulation.run_pass(one_token) for _ in range(3 * MAX_WAIT)][0]  # noqa: RUF015
    assert len(first) == min(max_num_seqs, 4096 // 52)
    simulation.add("short", Job(20, 1), group="another")
    waited = next(number for number in range(999) if "short" in simulation.run_pass(one_token))
    assert waited <= MAX_WAIT + FEW
    for name in list(simulation.live):
        simulation.end(name)
    assert not simulation.policy.queue and not simulation.policy.queue._held_back


def test_a_long_prompt_is_computed_in_chunks_beside_the_others():
    simulation = Simulation(
        StepPolicy, 1024, max_model_len=20_000, scheme=BlockCausal(), max_prefill_chunk=256
    )
    simulation.add("short", Job(10, 200), block_length=4)
    simulation.add("long", Job(16_000, 1), block_length=4)
    passes = [simulation.run_pass(lambda canvas: 2) for _ in range(63)]
    assert all(
        rows.keys() == {"short", "long"} and len(rows["long"].input_ids) <= 256 for rows in passes
    )
    assert passes[-1]["long"].block and not passes[-2]["long"].block


@both
@pytest.mark.parametrize(
    "scheme", [BlockCausal(), CausalPrefix(), SubBlocks()], ids=lambda reach: type(reach).__name__
)
@pytest.mark.parametrize("seed", range(25))
def test_random_block_causal_requests_all_finish_within_the_limits(policy, reach, seed):
    rng = random.Random(seed)
    longest, budget, max_num_seqs = (
        rng.choice([100, 9000]),
        rng.choice([64, 300]),
        rng.choice([1, 3, 50]),
    )
    pages, model = (
        -(-longest // PAGE) + rng.choice([0, 200]),
        {"scheme": reach, "max_prefill_chunk": budget // rng.choice([1, 4])},
    )
    simulation = Simulation(
        policy, budget, max_num_seqs, pages, rng.choice([0, 3, 1e9]), True, longest, **model
    )
    for tick in range(20_000):
        if tick < 20 and rng.random() < 0.5:
            options = {
                "block_length": rng.choice([1, 4, 32]),
                "sub_block_cache": rng.random() < 0.3,
            }
            job = Job(rng.randrange(1, longest), rng.randint(1, 4))
            simulation.add(str(tick), job, group=rng.choice([None, "a", "b"]), **options)
        if simulation.live and rng.random() < 0.01:
            simulation.end(rng.choice(sorted(simulation.live)))
        busy, rows = bool(simulation.live), simulation.run_pass(lambda canvas: rng.randint(1, 9))
        assert bool(rows) == busy and sum(len(row.input_ids) for row in rows.values()) <= budget
        assert all(
            0 < len(row.input_ids) <= row.seq_len <= len(row.page_ids) * PAGE
            for row in rows.values()
        )
        if tick >= 20 and not simulation.live:
            break
    assert not simulation.live and simulation.pool.free == pages
