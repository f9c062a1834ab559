"""The engine gives the tokens of the published samplers, in as many passes, however it batches.

Most cases come from Fast-dLLM's sampler. Those under authors/ come from the models' own code.
"""

from collections import Counter

import pytest
from engine_harness import POLICIES
from toys import reference_outputs


def authors_cases(engine):
    cases = reference_outputs(f"authors/{engine.family}") + reference_outputs("authors/infill")
    return [case for case in cases if case["model"] == f"toy-{engine.family}"]


def assert_reference_tokens(engine, cases):
    """Run the cases in one call, and return its passes."""
    with engine.record_passes() as passes:
        assert engine.generate_cases(cases) == [case["tokens"] for case in cases]
    return passes


def num_passes_by_case(passes):
    # vLLM numbers a call's requests in order.
    counts = Counter(int(request_id) for batch in passes for request_id in batch)
    return [counts[request_number] for request_number in sorted(counts)]


def assert_reference_num_passes(passes, cases):
    for case, num_passes in zip(cases, num_passes_by_case(passes), strict=True):
        if "passes" in case:
            assert num_passes == case["passes"], case["options"]


@pytest.mark.parametrize("policy", POLICIES)
def test_one_request_at_a_time(engine, policy):
    engine.configure(policy)

    for case in reference_outputs(engine.family):
        passes = assert_reference_tokens(engine, [case])
        assert_reference_num_passes(passes, [case])


@pytest.mark.parametrize("policy", POLICIES)
def test_all_requests_in_one_batch(engine, policy):
    cases = reference_outputs(engine.family)
    engine.configure(policy, budget=32768)

    passes = assert_reference_tokens(engine, cases)

    assert_reference_num_passes(passes, cases)
    assert len(passes[0]) == len(cases)


@pytest.mark.parametrize("policy", POLICIES)
def test_with_a_small_budget_and_preemptions(engine, policy):
    cases = reference_outputs(engine.family)
    budget = 600
    engine.configure(policy, budget=budget)

    with engine.limit_kv_cache(18), engine.record_preemptions() as preemptions:
        passes = assert_reference_tokens(engine, cases)

    assert_reference_num_passes(passes, cases)
    assert preemptions
    for preemption in preemptions:
        assert preemption.step == 0 or preemption.time_slice_expired
    for batch in passes:
        assert sum(len(sequence.input_ids) for sequence in batch.values()) <= budget


@pytest.mark.parametrize("policy", POLICIES)
def test_the_authors_samplers_in_one_call(engine, policy):
    cases = authors_cases(engine)
    engine.configure(policy)

    passes = assert_reference_tokens(engine, cases)

    # A long block that is left out of a block-cycle may need an extra pass to recompute its KV.
    if policy == "step":
        assert num_passes_by_case(passes) == [case["passes"] for case in cases]


def test_the_authors_samplers_with_drafts_and_a_small_kv_cache(engine):
    engine.configure(drafts=3, max_wait=0)

    with engine.limit_kv_cache(16):
        assert_reference_tokens(engine, authors_cases(engine)[::3])
