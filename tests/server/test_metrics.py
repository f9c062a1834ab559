"""vLLM's metrics and BlockServe's count what the reference says."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from prompts import random_prompt
from toys import reference_outputs

CASES = reference_outputs("llada")


class Burst(NamedTuple):
    """What the server did when it got every case at once."""

    outputs: list[list[int]]
    metrics_during: list[dict[str, float]]
    metrics_after: dict[str, float]
    increase: dict[str, float]


def increase(before, after):
    return {name: value - before.get(name, 0) for name, value in after.items()}


@pytest.fixture(scope="module")
def burst(server):
    def generate(case):
        return server.generate(
            case["prompt"], max_tokens=case["max_tokens"], vllm_xargs=case["options"]
        )

    before = server.metrics()
    during = []
    with ThreadPoolExecutor(len(CASES)) as pool:
        futures = [pool.submit(generate, case) for case in CASES]
        while not all(future.done() for future in futures):
            during.append(server.metrics())
            time.sleep(0.1)
    after = server.metrics()
    return Burst(
        outputs=[future.result() for future in futures],
        metrics_during=during,
        metrics_after=after,
        increase=increase(before, after),
    )


def test_a_burst_on_a_small_kv_cache_gives_the_reference_outputs(burst):
    assert burst.outputs == [case["tokens"] for case in CASES]


def test_the_token_counters_match_the_requests(burst):
    num_prompt_tokens = sum(len(case["prompt"]) for case in CASES)
    num_output_tokens = sum(case["max_tokens"] for case in CASES)

    assert burst.increase["prompt_tokens_total"] == num_prompt_tokens
    assert burst.increase["generation_tokens_total"] == num_output_tokens
    assert burst.increase["blockserve_fixed_tokens_total"] == num_output_tokens


def test_each_request_has_a_queue_time_within_its_time_to_first_token(burst):
    assert burst.increase["request_queue_time_seconds_count"] == len(CASES)
    assert burst.increase["time_to_first_token_seconds_count"] == len(CASES)
    queue_time = burst.increase["request_queue_time_seconds_sum"]
    assert 0 < queue_time < burst.increase["time_to_first_token_seconds_sum"]


def test_each_request_counts_in_every_pass_that_it_takes(burst):
    num_recorded_passes = sum(case.get("passes", 0) for case in CASES)  # Not all cases have them.

    assert burst.increase["blockserve_row_passes_total"] > num_recorded_passes


@pytest.mark.parametrize(
    ("gauge", "upper_bound"),
    [
        ("num_requests_running", len(CASES)),
        ("num_requests_waiting", len(CASES)),
        ("kv_cache_usage_perc", 1),
    ],
)
def test_a_gauge_rises_under_load_and_returns_to_zero(burst, gauge, upper_bound):
    peak = max(metrics[gauge] for metrics in burst.metrics_during)

    assert 0 < peak <= upper_bound
    assert burst.metrics_after[gauge] == 0


def test_budget_use_is_a_fraction(burst):
    assert 0 < burst.metrics_after["blockserve_budget_use"] <= 1


def test_the_counters_count_one_request_exactly(server):
    before = server.metrics()

    server.generate(random_prompt(10), max_tokens=32, vllm_xargs={"rule": "quota", "steps": 4})

    # The first pass refreshes the prompt and the block. The other three compute the block alone.
    counts = increase(before, server.metrics())
    assert counts["blockserve_passes_total"] == 4
    assert counts["blockserve_fixed_tokens_total"] == 32
    assert counts["blockserve_refresh_tokens_total"] == 10 + 32
    assert counts["blockserve_computed_tokens_total"] == 10 + 32 + 3 * 32


@pytest.mark.parametrize(
    ("gauge", "numerator", "denominator"),
    [
        ("refresh_share", "refresh_tokens_total", "computed_tokens_total"),
        ("tokens_fixed_per_pass", "fixed_tokens_total", "row_passes_total"),
    ],
)
def test_a_ratio_divides_its_two_counters(server, gauge, numerator, denominator):
    server.generate(random_prompt(10), max_tokens=32, vllm_xargs={"rule": "quota", "steps": 4})

    metrics = server.metrics()

    expected = metrics[f"blockserve_{numerator}"] / metrics[f"blockserve_{denominator}"]
    assert metrics[f"blockserve_{gauge}"] == expected


def test_the_preemptions_by_cause_add_up_to_vllms(burst):
    assert burst.increase["blockserve_preemptions_total"] == burst.increase["num_preemptions_total"]


@pytest.fixture(scope="module")
def two_passes(server):
    """How the metrics rose for a prompt of 10 tokens, and two blocks of one pass each."""
    before = server.metrics()
    server.generate(random_prompt(10), max_tokens=64, vllm_xargs={"threshold": 0})
    return increase(before, server.metrics())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("blockserve_computed_tokens_total", (10 + 32) + (10 + 64)),
        ("iteration_tokens_total_sum", 10 + 64),
        ("prompt_tokens_total", 10),
        ("request_prefill_kv_computed_tokens_sum", 10),
        ("inter_token_latency_seconds_count", 1),
        ("prefix_cache_queries_total", 0),
    ],
)
def test_vllm_counts_a_prompt_once_and_times_chunks(two_passes, name, expected):
    assert two_passes[name] == expected


def test_a_reply_of_one_chunk_has_no_time_per_output_token(server):
    before = server.metrics()

    server.generate(random_prompt(10), max_tokens=32, vllm_xargs={"threshold": 0})

    counts = increase(before, server.metrics())
    assert counts["request_time_per_output_token_seconds_count"] == 1
    assert counts["request_time_per_output_token_seconds_sum"] == 0


def test_vllm_has_no_metrics_of_speculative_decoding(server):
    assert [name for name in server.metrics() if name.startswith("spec_decode")] == []
