"""The published sampler's tokens and passes, however the requests are batched."""

from collections import Counter

import pytest
from harness import POLICIES, goldens

from vllm_blockserve.scheduler.policies import TURN_TOKENS


def assert_reference(engine, cases):
    with engine.recording() as passes:
        assert engine.run_goldens(cases) == [case["tokens"] for case in cases]
    counts = Counter(int(name) for rows in passes for name in rows)
    for case, name in zip(cases, sorted(counts), strict=True):
        assert "passes" not in case or counts[name] == case["passes"], case["options"]
    return passes


@pytest.mark.parametrize("policy", POLICIES)
def test_alone(engine, policy):
    engine.use(policy)
    for case in goldens(engine.family):
        assert_reference(engine, [case])


@pytest.mark.parametrize("policy", POLICIES)
def test_all_in_one_batch(engine, policy):
    cases = goldens(engine.family)
    engine.use(policy, budget=32768)
    assert len(assert_reference(engine, cases)[0]) == len(cases)


@pytest.mark.parametrize("policy", POLICIES)
def test_with_deferrals_and_preemptions(engine, policy, monkeypatch):
    steps_when_preempted, release = [], engine.scheduler.pages.release
    monkeypatch.setattr(
        engine.scheduler.pages,
        "release",
        lambda c: (steps_when_preempted.append(c.step * (c.spent < TURN_TOKENS)), release(c)),
    )
    engine.use(policy, budget=600)
    with engine.pool_of(18):
        passes = assert_reference(engine, goldens(engine.family))
    assert set(steps_when_preempted) == {0}
    assert max(sum(len(row.query) for row in rows.values()) for rows in passes) <= 600
