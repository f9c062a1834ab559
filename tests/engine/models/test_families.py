"""The newer families give their authors' tokens, however the requests are batched."""

import re

import pytest
from checks import failed_checks
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt
from toys import TEST_ONLY_FAMILIES, reference_outputs
from vllm import SamplingParams
from vllm.sampling_params import StructuredOutputsParams


@pytest.fixture(params=TEST_ONLY_FAMILIES)
def family(request, engines):
    yield from engines(request.param).lend()


def cases_of(engine):
    return reference_outputs(engine.family) + (
        reference_outputs("llada21") if engine.family == "llada2" else []
    )


def assert_reference(engine, cases):
    found = engine.generate_cases(cases)
    assert [case["options"] for case, tokens in zip(cases, found) if tokens != case["tokens"]] == []


def test_alone(family):
    for case in cases_of(family):
        assert_reference(family, [case])


@pytest.mark.parametrize("policy", POLICIES)
def test_all_in_one_batch_and_again_with_a_warm_cache(family, policy):
    family.configure(policy)
    assert_reference(family, cases_of(family))
    assert_reference(family, cases_of(family))


@pytest.mark.parametrize("policy", POLICIES)
def test_under_kv_pressure_and_with_drafts(family, policy, monkeypatch):
    family.configure(policy, drafts=3)
    cases = cases_of(family)
    with (
        family.limit_kv_cache(
            max(len(case["prompt"]) + case["max_tokens"] for case in cases) // 32 + 4
        ),
        family.record_preemptions() as preempted,
    ):
        assert_reference(family, cases)
    assert preempted


def test_with_the_smallest_chunks_and_all_pages_lost_every_few_passes(family, monkeypatch):
    cases = [
        case
        for case in cases_of(family)
        if not case["options"].keys() & {"sub_block_cache", "refresh_interval"}
    ]
    with family.limit_prefill_chunk(24):
        for number, case in enumerate(cases):
            family.add(
                str(number), case["prompt"], greedy_params(case["max_tokens"], case["options"])
            )
    found = {}
    for _ in range(3):
        found |= {
            out.request_id: out.outputs[0].token_ids
            for _ in range(9)
            for out in family.step()
            if out.finished
        }
        assert family.llm.reset_prefix_cache(reset_running_requests=True)
    found |= family.run_to_completion()
    assert [list(found[str(number)]) for number in range(len(cases))] == [
        case["tokens"] for case in cases
    ]


def test_sampling_streaming_and_constraints(family):
    params = [
        greedy_params(
            40, {"decode_order": True}, temperature=0.8, seed=2, logprobs=2, frequency_penalty=0.3
        ),
        SamplingParams(
            max_tokens=40, structured_outputs=StructuredOutputsParams(regex=r"( [1-9]){20}")
        ),
    ]
    prompts = [random_prompt(37), [*random_prompt(63, 1), 7]]
    drawn, constrained = family.generate_outputs(prompts, params)
    assert [list(drawn.token_ids), list(constrained.token_ids)] == list(
        map(family.alone, prompts, params)
    )
    assert len(drawn.decode_order) == len(drawn.logprobs) == 40 and re.fullmatch(
        r"( [1-9]){20}", constrained.text
    )


def test_check_passes(family):
    assert failed_checks(family) == []


def test_with_editing_no_token_is_sent_until_its_block_is_done(engines):
    engine, case = engines("llada2"), reference_outputs("llada21")[1]
    engine.configure()
    engine.add("a", case["prompt"], greedy_params(case["max_tokens"], case["options"], logprobs=0))
    replies = []
    while engine.llm.llm_engine.has_unfinished_requests():
        replies += [
            (list(out.outputs[0].token_ids), out.outputs[0].logprobs) for out in engine.step()
        ]
    length, (tokens, logprobs) = case["options"].get("block_length", 32), replies[-1]
    assert all(
        (len(case["prompt"]) + len(sent)) % length == 0 and sent == tokens[: len(sent)]
        for sent, _ in replies[:-1]
    )
    assert tokens == case["tokens"] and [next(iter(line)) for line in logprobs] == tokens


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (
            "sdar",
            {"suffix": "full"},
            "suffix='full' is not supported for SDAR: no position sees a later block",
        ),
        ("sdar", {"template": [5]}, "template=.* is not supported for SDAR"),
        ("sdar", {"editing_threshold": 0.5}, "not trained to edit"),
        ("llada2", {"rule": "dream"}, "rule='dream' is not supported for LLaDA2"),
        ("llada2", {"guidance": 1}, "guidance=1.0 is not supported"),
        ("fast-dllm-v2", {"rule": "quota"}, "rule='quota' is not supported for Fast-dLLM v2"),
        ("fast-dllm-v2", {"sub_block_length": 5}, "sub_block_length=5 must divide"),
        ("nemotron-diffusion", {"cache": "none"}, "cache='none' is not supported"),
    ],
)
def test_an_option_that_means_nothing_for_a_family_is_refused(engines, name, options, message):
    with pytest.raises(ValueError, match=message):
        engines(name).generate_one([1], greedy_params(4, options))
