"""Which waiting request starts next."""

from types import SimpleNamespace

import pytest
from engine_harness import POLICIES
from prompts import greedy_params, random_prompt, token_prompt
from vllm import SamplingParams

MAX_MODEL_LEN = 4096


def test_requests_start_in_order_of_priority(llada):
    prompts = [token_prompt([1, 9])] * 3
    one_pass = SamplingParams(max_tokens=1, extra_args={"threshold": 0})
    llada.configure(max_num_seqs=1)

    with llada.record_passes() as passes:
        second, third, first = llada.llm.generate(
            prompts, one_pass, priority=[1, 2, 0], use_tqdm=False
        )

    request_ids = [request_id for batch in passes for request_id in batch]
    assert request_ids == [first.request_id, second.request_id, third.request_id]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_stream_of_short_requests_does_not_starve_a_long_one(llada, policy, monkeypatch):
    # The scheduler's clock counts passes here.
    arrival_time = 6
    max_wait = 10
    block_duration = 4
    deadline = arrival_time + max_wait + block_duration
    max_num_seqs = 4
    short_params = greedy_params(128, {"rule": "quota", "steps": block_duration})
    llada.configure(policy, max_num_seqs=max_num_seqs, max_wait=max_wait)

    with llada.record_passes() as passes:
        clock = SimpleNamespace(monotonic=lambda: len(passes))
        monkeypatch.setattr("vllm_blockserve.scheduler.scheduler.time", clock)
        while (now := clock.monotonic()) <= deadline:
            if now == arrival_time:
                # It needs the whole budget, and has a worse priority than the short ones.
                llada.add("long", random_prompt(MAX_MODEL_LEN - 1), greedy_params(1), priority=1)
            if len(llada.scheduler.requests) < max_num_seqs + 2:
                llada.add(f"short{now}", random_prompt(9), short_params)
            llada.step()
    llada.run_to_completion()

    assert any("long" in batch for batch in passes)
