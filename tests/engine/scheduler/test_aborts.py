"""An abort, whenever it arrives, frees the request's pages and leaves the others as they were."""

from unittest import mock

import pytest
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt
from vllm import SamplingParams
from vllm.sampling_params import StructuredOutputsParams

from vllm_blockserve.tools.internals import external_request_id

ONE_TOKEN_PER_STEP = {"rule": "quota"}
NUM_PASSES_BEFORE_DRAFTS = 2  # Drafts need proposals to guess from, and Dream's first pass has one.


def step_and_abort_during_the_pass(engine, request_id):
    """Abort where vLLM's engine loop does: after the model has run, before `update_from_output`.

    Returns the roles of the request's sequences in that pass.
    """
    update_from_output = engine.scheduler.update_from_output
    roles = set()

    def abort_and_update(scheduler_output, runner_output):
        for sequence in scheduler_output.batch_input.sequences:
            if external_request_id(sequence) == request_id:
                roles.add(sequence.role)
        engine.llm.llm_engine.abort_request([request_id])
        return update_from_output(scheduler_output, runner_output)

    with mock.patch.object(engine.scheduler, "update_from_output", abort_and_update):
        engine.step()
    return roles


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("drafts", "expected_roles"), [(0, {"main"}), (7, {"main", "draft"})])
def test_an_abort_during_a_pass_changes_no_other_request(engine, policy, drafts, expected_roles):
    prompts = {
        "before": random_prompt(9),
        "aborted": random_prompt(40, seed=1),
        "after": random_prompt(21, seed=2),
    }
    params = greedy_params(40, ONE_TOKEN_PER_STEP)
    expected = {name: engine.generate_one(prompts[name], params) for name in ("before", "after")}
    engine.configure(policy, drafts=drafts)
    for request_id, prompt in prompts.items():
        engine.add(request_id, prompt, params)
    for _ in range(NUM_PASSES_BEFORE_DRAFTS):
        engine.step()

    assert step_and_abort_during_the_pass(engine, "aborted") == expected_roles

    before_pages, after_pages = engine.page_ids_in_use()
    num_pages_in_use = engine.num_pages - engine.pool.get_num_free_blocks()
    assert num_pages_in_use == len(before_pages) + len(after_pages)
    assert engine.run_to_completion() == expected
    engine.assert_idle()


@pytest.mark.parametrize(
    ("drafts", "options", "expected_roles"),
    [
        pytest.param(0, {}, {"main"}, id="plain"),
        pytest.param(7, {}, {"main", "draft"}, id="drafts"),
        pytest.param(0, {"guidance": 1}, {"main", "unconditional"}, id="guidance"),
    ],
)
def test_an_abort_of_the_only_request_during_a_pass_frees_every_page(
    llada, drafts, options, expected_roles
):
    llada.configure(drafts=drafts)
    llada.add("aborted", random_prompt(9), greedy_params(32, ONE_TOKEN_PER_STEP | options))
    for _ in range(NUM_PASSES_BEFORE_DRAFTS):
        llada.step()

    assert step_and_abort_during_the_pass(llada, "aborted") == expected_roles

    llada.assert_idle()


def test_an_abort_of_a_request_that_waits_for_the_next_block_cycle(llada):
    llada.configure("cycle")
    # One finishes a block in a single pass, and then waits while the other takes four.
    llada.add("waiting", random_prompt(9), greedy_params(96, {"threshold": 0}))
    llada.add("busy", random_prompt(9), greedy_params(64, {"rule": "quota", "steps": 4}))

    with llada.record_passes() as passes:
        llada.step()
        llada.step()
        llada.llm.llm_engine.abort_request(["waiting"])
        outputs = llada.run_to_completion()

    assert list(outputs) == ["busy"]
    assert [set(batch) for batch in passes] == [{"busy", "waiting"}] + [{"busy"}] * 7


def test_an_abort_while_the_grammar_compiles(llada):
    params = SamplingParams(max_tokens=96, structured_outputs=StructuredOutputsParams(choice=["a"]))
    llada.add("aborted", [1], params)

    llada.llm.llm_engine.abort_request(["aborted"])

    assert llada.run_to_completion() == {}
    llada.assert_idle()
