"""A slow grammar delays only its own request, and changes none of its tokens."""

import itertools
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from unittest import mock

import pytest
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt
from vllm.sampling_params import StructuredOutputsParams
from vllm.v1.core.sched.interface import PauseState

from vllm_blockserve.scheduler.grammar import MAX_INLINE_TOKENS

PROMPT = random_prompt(9)


class ManualExecutor(Executor):
    """A background thread that makes progress only when the test says so."""

    def __init__(self):
        self.jobs = []

    def submit(self, function, *args):
        future = Future()
        self.jobs.append((future, function, args))
        return future

    def finish_jobs(self):
        while self.jobs:
            future, function, args = self.jobs.pop()
            if future.set_running_or_notify_cancel():
                future.set_result(function(*args))


@contextmanager
def grammar_jobs_taking(engine, seconds):
    executor = ManualExecutor()
    clock = itertools.count(step=seconds).__next__
    with mock.patch.multiple(engine.scheduler.grammars, clock=clock, executor=executor):
        yield executor


def constrained_params(max_tokens=24, options=None, **params):
    regex = StructuredOutputsParams(regex=r"[a-z0-9 ]{999}")
    options = options or {"rule": "quota", "steps": 4}
    return greedy_params(max_tokens, options, structured_outputs=regex, **params)


def step_until_suspended(engine, executor):
    while not executor.jobs:
        assert not any(output.finished for output in engine.step())


def finish(engine, executor):
    """The final output of the one request that is left."""
    for _ in range(1000):
        executor.finish_jobs()
        for output in engine.step():
            if output.finished:
                return output.outputs[0]
    raise AssertionError("the request makes no progress")


@pytest.fixture(params=["llada", pytest.param("nemotron-diffusion", marks=pytest.mark.slow)])
def engine(request, engines):
    yield from engines(request.param).lend()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("num_pages", [2, 64], ids=["it is preempted", "it keeps its pages"])
def test_a_neighbour_finishes_while_a_slow_grammar_is_at_work(engine, policy, num_pages):
    expected = engine.generate_one(PROMPT, constrained_params())
    engine.configure(policy)

    with grammar_jobs_taking(engine, seconds=1) as executor, engine.limit_kv_cache(num_pages):
        engine.add("slow", PROMPT, constrained_params())
        step_until_suspended(engine, executor)
        engine.add("neighbour", random_prompt(9, seed=1), greedy_params(16, {"threshold": 0}))
        outputs = [output for _ in range(8) for output in engine.step()]
        slow = finish(engine, executor)

    assert [output.request_id for output in outputs if output.finished] == ["neighbour"]
    assert list(slow.token_ids) == expected


def test_a_slow_grammar_gives_the_same_samples_and_logprobs(engine):
    params = constrained_params(temperature=1, seed=3, logprobs=1)
    (expected,) = engine.generate_outputs([PROMPT], params)

    with grammar_jobs_taking(engine, seconds=1) as executor:
        engine.add("slow", PROMPT, params)
        slow = finish(engine, executor)

    assert slow.token_ids == expected.token_ids
    assert slow.cumulative_logprob == pytest.approx(expected.cumulative_logprob, abs=1e-3)


def test_a_quick_grammar_needs_no_thread(llada):
    with grammar_jobs_taking(llada, seconds=0.001) as executor:
        executor.submit = mock.Mock(side_effect=AssertionError)
        assert len(llada.generate_one(PROMPT, constrained_params())) == 24


def test_a_long_run_is_checked_in_the_background_from_the_first(llada):
    block_length = 2 * MAX_INLINE_TOKENS
    params = constrained_params(block_length, {"block_length": block_length, "threshold": 0})

    with grammar_jobs_taking(llada, seconds=0) as executor:
        llada.add("long", PROMPT, params)
        with llada.record_passes() as passes:
            step_until_suspended(llada, executor)
        llada.llm.llm_engine.abort_request(["long"])

    assert len(passes) == 1


def test_a_draining_pause_waits_for_a_suspended_request_that_was_preempted(llada):
    with grammar_jobs_taking(llada, seconds=1) as executor:
        llada.add("slow", PROMPT, constrained_params())
        step_until_suspended(llada, executor)
        llada.llm.reset_prefix_cache(reset_running_requests=True)

        with mock.patch.object(llada.scheduler, "_pause_state", PauseState.PAUSED_NEW):
            assert llada.scheduler.has_unfinished_requests()
            assert len(finish(llada, executor).token_ids) == 24
