"""The option `continuation`: a text's log-likelihood, against the authors' evaluation code."""

import pytest
from engine_harness import POLICIES
from toys import reference_outputs
from vllm import SamplingParams

# Up to this length, the default number of samples covers every way to mask the continuation.
MAX_EXACT_LEN = 7


def scoring_params(continuation, **options):
    options["continuation"] = continuation
    return SamplingParams(max_tokens=64, logprobs=0, seed=1, extra_args=options)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_short_continuation_gets_its_exact_likelihood(engine, policy):
    cases = [
        case
        for case in reference_outputs("authors/likelihood")
        if case["model"] == f"toy-{engine.family}" and len(case["continuation"]) <= MAX_EXACT_LEN
    ]
    assert len(cases) > 2
    prompts = [case["context"] for case in cases]
    params = [scoring_params(case["continuation"], **case["options"]) for case in cases]
    engine.configure(policy)

    outputs = engine.generate_outputs(prompts, params)

    for case, output in zip(cases, outputs, strict=True):
        assert list(output.token_ids) == case["continuation"]
        assert output.cumulative_logprob == pytest.approx(case["exact"], abs=1e-3)


def test_a_continuation_of_one_token_takes_one_pass(llada):
    with llada.record_passes() as passes:
        llada.generate_one([1, 9], scoring_params([30]))

    assert len(passes) == 1
