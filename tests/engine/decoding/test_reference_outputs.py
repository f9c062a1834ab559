"""The published sampler's tokens and passes, however the requests are batched."""

from collections import Counter

import pytest
from engine_harness import POLICIES
from toys import reference_outputs


def assert_reference(engine, cases):
    with engine.record_passes() as passes:
        assert engine.generate_cases(cases) == [case["tokens"] for case in cases]
    counts = Counter(int(name) for rows in passes for name in rows)
    for case, name in zip(cases, sorted(counts), strict=True):
        assert "passes" not in case or counts[name] == case["passes"], case["options"]
    return passes


@pytest.mark.parametrize("policy", POLICIES)
def test_alone(engine, policy):
    engine.configure(policy)
    for case in reference_outputs(engine.family):
        assert_reference(engine, [case])


@pytest.mark.parametrize("policy", POLICIES)
def test_all_in_one_batch(engine, policy):
    cases = reference_outputs(engine.family)
    engine.configure(policy, budget=32768)
    assert len(assert_reference(engine, cases)[0]) == len(cases)


@pytest.mark.parametrize("policy", POLICIES)
def test_with_deferrals_and_preemptions(engine, policy):
    engine.configure(policy, budget=600)
    with engine.limit_kv_cache(18), engine.record_preemptions() as preemptions:
        passes = assert_reference(engine, reference_outputs(engine.family))
    assert preemptions
    assert all(each.step == 0 or each.time_slice_expired for each in preemptions)
    assert max(sum(len(row.input_ids) for row in rows.values()) for rows in passes) <= 600
