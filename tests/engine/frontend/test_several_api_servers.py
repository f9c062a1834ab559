"""vLLM sends each of an engine's reports to only one API server. The metrics must still be true."""

import functools
from unittest import mock

import pytest
from prometheus_client import CollectorRegistry, Counter, Gauge
from prompts import greedy_params, random_prompt

from vllm_blockserve.frontend import metrics
from vllm_blockserve.scheduler.stats import BlockSchedulerStats

LABELS = {"model_name": "model", "engine": "0"}


class APIServer:
    def __init__(self):
        self._registry = CollectorRegistry()
        with mock.patch.multiple(
            metrics,
            Counter=functools.partial(Counter, registry=self._registry),
            Gauge=functools.partial(Gauge, registry=self._registry),
        ):
            self.metrics = metrics.BlockServeMetrics("model", [0])

    def read(self, name, **labels):
        return self._registry.get_sample_value(metrics.PREFIX + name, LABELS | labels)


@pytest.fixture
def api_servers(llada):
    """Two, after a request of four passes. The second got only the report of the last pass."""
    first = APIServer()
    second = APIServer()
    scheduler = llada.scheduler
    with mock.patch.multiple(scheduler, block_stats=BlockSchedulerStats()):
        llada.add("0", random_prompt(10), greedy_params(32, {"rule": "quota", "steps": 4}))
        for api_server in (first, first, first, second):
            llada.step()
            api_server.metrics.record(scheduler.block_stats.report(), engine_index=0)
    return first, second


def test_the_newest_gauges_cover_the_passes_that_other_servers_were_told_of(api_servers):
    _, newest = api_servers

    assert newest.read("refresh_share") == (10 + 32) / (10 + 32 + 3 * 32)
    assert newest.read("tokens_fixed_per_pass") == 8


def test_the_servers_counters_add_up_to_the_engines(api_servers):
    assert [api_server.read("passes_total") for api_server in api_servers] == [3, 1]


def test_a_preemption_is_counted_once_even_if_its_report_has_no_pass(llada):
    api_servers = [APIServer(), APIServer()]
    stats = llada.scheduler.block_stats
    llada.add("0", random_prompt(10), greedy_params(32, {"rule": "quota", "steps": 4}))
    llada.step()
    stats.report()

    llada.llm.reset_prefix_cache(reset_running_requests=True)
    for api_server in api_servers:
        api_server.metrics.record(stats.report(), engine_index=0)
    llada.run_to_completion()

    assert [each.read("preemptions_total", cause="reset") for each in api_servers] == [1, 0]
