"""The newer families give their authors' tokens, however the requests are batched."""

import pytest
from harness import NEWER_FAMILIES, POLICIES, goldens


@pytest.fixture(params=NEWER_FAMILIES)
def family(request, engines):
    engine = engines(request.param)
    engine.use()
    engine.llm.reset_prefix_cache()
    yield engine
    engine.assert_idle()


def cases_of(engine):
    return goldens(engine.family) + (goldens("llada21") if engine.family == "llada2" else [])


def assert_reference(engine, cases):
    found = engine.run_goldens(cases)
    assert [case["options"] for case, tokens in zip(cases, found) if tokens != case["tokens"]] == []


def test_alone(family):
    for case in cases_of(family):
        assert_reference(family, [case])


@pytest.mark.parametrize("policy", POLICIES)
def test_all_in_one_batch_and_again_with_a_warm_cache(family, policy):
    family.use(policy)
    assert_reference(family, cases_of(family))
    assert_reference(family, cases_of(family))
