"""The block-causal and MoE families give their authors' tokens, however requests are batched.

LLaDA and Dream are tested in tests/engine/decoding.
"""

import re

import pytest
from checks import failed_checks
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt
from toys import TEST_ONLY_FAMILIES, reference_outputs
from vllm import SamplingParams
from vllm.sampling_params import StructuredOutputsParams

PAGE_SIZE = 32
# With these options a step reuses stale KV, which a recompute after preemption can't restore.
STALE_KV_OPTIONS = {"sub_block_cache", "refresh_interval"}


@pytest.fixture(params=TEST_ONLY_FAMILIES)
def engine(request, engines):
    yield from engines(request.param).lend()


@pytest.fixture
def cases(engine):
    """The reference outputs of the engine's family."""
    if engine.family == "llada2":
        return reference_outputs("llada2") + reference_outputs("llada21")
    return reference_outputs(engine.family)


def assert_reference_outputs(engine, cases):
    """Run the cases in one batch. A failure lists the options of those that differ."""
    replies = engine.generate_cases(cases)
    wrong = [case["options"] for case, reply in zip(cases, replies) if reply != case["tokens"]]
    assert wrong == []


def test_each_request_alone_gives_the_reference_output(engine, cases):
    for case in cases:
        assert_reference_outputs(engine, [case])


@pytest.mark.parametrize("policy", POLICIES)
def test_one_batch_gives_the_reference_outputs_with_a_cold_and_a_warm_cache(engine, cases, policy):
    engine.configure(policy)

    assert_reference_outputs(engine, cases)
    assert_reference_outputs(engine, cases)


@pytest.mark.parametrize("policy", POLICIES)
def test_preemption_and_drafts_do_not_change_the_outputs(engine, cases, policy):
    engine.configure(policy, drafts=3)
    max_seq_len = max(len(case["prompt"]) + case["max_tokens"] for case in cases)
    num_pages = max_seq_len // PAGE_SIZE + 4

    with engine.limit_kv_cache(num_pages), engine.record_preemptions() as preemptions:
        assert_reference_outputs(engine, cases)

    assert preemptions


def test_small_prefill_chunks_and_losing_all_kv_do_not_change_the_outputs(engine, cases):
    cases_by_id = {
        str(index): case
        for index, case in enumerate(cases)
        if not case["options"].keys() & STALE_KV_OPTIONS
    }
    with engine.limit_prefill_chunk(24):
        for request_id, case in cases_by_id.items():
            params = greedy_params(case["max_tokens"], case["options"])
            engine.add(request_id, case["prompt"], params)

    replies = {}
    for num_steps in range(1, 28):
        for output in engine.step():
            if output.finished:
                replies[output.request_id] = list(output.outputs[0].token_ids)
        if num_steps % 9 == 0:
            assert engine.llm.reset_prefix_cache(reset_running_requests=True)
    replies |= engine.run_to_completion()

    assert replies == {request_id: case["tokens"] for request_id, case in cases_by_id.items()}


def test_a_sampled_and_a_constrained_request_can_share_a_batch(engine):
    sampled_prompt = random_prompt(37)
    sampled_params = greedy_params(
        40, {"decode_order": True}, temperature=0.8, seed=2, logprobs=2, frequency_penalty=0.3
    )
    regex = r"( [1-9]){20}"
    constrained_prompt = [*random_prompt(63, seed=1), 7]
    constrained_params = SamplingParams(
        max_tokens=40, structured_outputs=StructuredOutputsParams(regex=regex)
    )

    sampled, constrained = engine.generate_outputs(
        [sampled_prompt, constrained_prompt], [sampled_params, constrained_params]
    )

    assert list(sampled.token_ids) == engine.generate_one(sampled_prompt, sampled_params)
    assert len(sampled.decode_order) == 40
    assert len(sampled.logprobs) == 40
    constrained_alone = engine.generate_one(constrained_prompt, constrained_params)
    assert list(constrained.token_ids) == constrained_alone
    assert re.fullmatch(regex, constrained.text)


def test_it_passes_blockserve_check(engine):
    assert failed_checks(engine) == []


def test_with_editing_no_token_is_streamed_until_its_block_is_done(engines):
    engine = engines("llada2")
    engine.configure()
    case = reference_outputs("llada21")[1]
    block_length = case["options"].get("block_length", 32)
    engine.add("a", case["prompt"], greedy_params(case["max_tokens"], case["options"], logprobs=0))

    streamed = []
    while engine.llm.llm_engine.has_unfinished_requests():
        for output in engine.step():
            reply = output.outputs[0]
            streamed.append(list(reply.token_ids))

    *partial_replies, token_ids = streamed
    assert token_ids == case["tokens"]
    assert [next(iter(logprobs)) for logprobs in reply.logprobs] == token_ids
    for partial_reply in partial_replies:
        assert (len(case["prompt"]) + len(partial_reply)) % block_length == 0
        assert partial_reply == token_ids[: len(partial_reply)]


@pytest.mark.parametrize(
    ("family", "options", "message"),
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
def test_an_option_that_does_not_apply_to_a_family_is_rejected(engines, family, options, message):
    with pytest.raises(ValueError, match=message):
        engines(family).generate_one([1], greedy_params(4, options))
