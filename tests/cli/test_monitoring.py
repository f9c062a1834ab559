"""The dashboard's and the docs' queries, on a real Prometheus that scrapes two API servers."""

import json
import math
import os
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
import yaml
from prometheus_harness import PROMETHEUS, Prometheus, start_prometheus, wait_until
from prompts import random_prompt, user_message
from server_harness import Server
from toys import END_OF_TEXT, END_OF_TURN, ROOT, toy_path

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (PROMETHEUS or os.environ.get("CI")), reason="needs Prometheus"),
]

REFERENCE = (ROOT / "docs/reference/metrics.md").read_text()
(RULES,) = re.findall(r"```yaml\n(.*?)```", REFERENCE, re.DOTALL)
ALERTS = {rule["alert"]: rule["expr"] for rule in yaml.safe_load(RULES)["groups"][0]["rules"]}
SCALING_QUERY = re.search(r"```promql\n(.*?)```", REFERENCE, re.DOTALL)[1]
DASHBOARD = json.loads((ROOT / "deploy/grafana-dashboard.json").read_text())
QUERIES = {
    (panel["title"], target["legendFormat"]): target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}

MAX_NUM_SEQS = 4
FLAGS = [
    "--api-server-count=2",
    "--dtype=float32",
    "--enforce-eager",
    "--max-model-len=512",
    f"--max-num-seqs={MAX_NUM_SEQS}",
    "--block-size=32",
    "--num-gpu-blocks-override=17",  # One sequence of max_model_len, and vLLM's null block.
    '--additional-config={"blockserve": {"drafts": 2, "max_wait": 3600}}',
]
# The overload. Four of these requests start in the KV cache, and then outgrow it.
NUM_REQUESTS = 12
PROMPT_LEN = 64
MAX_TOKENS = 256
ENGINE = "{{instance}} engine {{engine}}"


class History(NamedTuple):
    """What Prometheus saw of a server that was healthy, then overloaded and hung, then idle."""

    prometheus: Prometheus
    healthy: float  # A Unix time, as are the next two.
    hung: float
    idle: float
    num_healthy_tokens: int
    overload_token_ids: list[int]
    metrics: dict[str, float]  # Straight from the server, at the end.
    log: str

    def panel(self, title, legend, at):
        """Each line's value by its name in the legend, as Grafana would fill those in."""
        query = QUERIES[title, legend].replace("$model_name", "model")
        series = self.prometheus.query(query.replace("$__rate_interval", "5m"), at)
        return {fill_legend(legend, labels): value for labels, value in series}

    def value(self, title, legend, at):
        (value,) = self.panel(title, legend, at).values()
        return value

    def alerts(self, at):
        return {name for name, query in ALERTS.items() if self.prometheus.query(query, at)}


def fill_legend(legend, labels):
    return re.sub(r"{{(\w+)}}", lambda match: labels[match[1]], legend)


def ask(server, question):
    options = {"rule": "quota"}  # One token a pass, which drafts can guess.
    response = server.post(
        "chat/completions", messages=user_message(question), max_tokens=128, vllm_xargs=options
    )
    return response.json()["usage"]["completion_tokens"]


def overload_and_hang(server, prometheus):
    """Return a time at which the engine hung with every request in flight, and their tokens."""
    (engine,) = [
        process
        for process in server.process.children(recursive=True)
        if "EngineCore" in " ".join(process.cmdline())
    ]

    def num_in_flight():
        metrics = server.metrics()
        return metrics["num_requests_running"] + metrics["num_requests_waiting"]

    # One call, so that the requests arrive together.
    prompts = [random_prompt(PROMPT_LEN, seed) for seed in range(NUM_REQUESTS)]
    body = {"max_tokens": MAX_TOKENS, "ignore_eos": True, "return_token_ids": True}
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(server.post, prompt=prompts, **body)
        wait_until(lambda: num_in_flight() > MAX_NUM_SEQS, "a queue")
        engine.suspend()
        try:
            prometheus.wait_for_scrapes()  # The engine's last report may still be on its way.
            hung = prometheus.wait_for_scrapes()
        finally:
            engine.resume()
    choices = call.result().json()["choices"]
    return hung, [token_id for choice in choices for token_id in choice["token_ids"]]


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    assert PROMETHEUS, "CI must install Prometheus"
    folder = tmp_path_factory.mktemp("monitoring")
    with (
        Server(toy_path("llada"), *FLAGS, log=folder / "server.log") as server,
        start_prometheus(server.url, RULES, folder) as prometheus,
    ):
        prometheus.wait_for_scrapes()
        # Each has a connection of its own, which either API server may accept.
        questions = [f"Count up from {first} to {first + 40}." for first in range(4)]
        with ThreadPoolExecutor(2) as pool:
            num_healthy_tokens = sum(pool.map(lambda each: ask(server, each), questions))
        healthy = prometheus.wait_for_scrapes()

        hung, token_ids = overload_and_hang(server, prometheus)
        server.post(prompt="a", structured_outputs={"grammar": "root ::= root"})  # It fails.
        idle = prometheus.wait_for_scrapes()

        yield History(
            prometheus=prometheus,
            healthy=healthy,
            hung=hung,
            idle=idle,
            num_healthy_tokens=num_healthy_tokens,
            overload_token_ids=token_ids,
            metrics=server.metrics(),
            log=server.log.read_text(),
        )


def num_padding_tokens(history):
    return sum(token_id in (END_OF_TEXT, END_OF_TURN) for token_id in history.overload_token_ids)


@pytest.mark.parametrize(("title", "legend"), QUERIES)
def test_each_query_of_the_dashboard_has_data(history, title, legend):
    at = history.hung if title in ("Requests in flight", "KV cache in use") else history.idle

    values = history.panel(title, legend, at).values()

    assert all(0 <= value < math.inf for value in values)
    assert max(values) > 0


def test_the_dashboard_finds_the_model(history):
    _, variable = DASHBOARD["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()

    assert history.prometheus.get(f"label/{label}/values", **{"match[]": metric}) == ["model"]


@pytest.mark.parametrize(
    ("title", "legend", "upper_bound"),
    [
        ("Requests in flight", "running", MAX_NUM_SEQS),
        ("Requests in flight", "waiting", NUM_REQUESTS),
        ("Requests per pass", "requests", MAX_NUM_SEQS),
        ("Token budget in use", ENGINE, 1),
        ("KV cache in use", ENGINE, 1),
        ("Correct drafts", "correct", 1),
        ("Tokens unmasked per pass", "tokens", 32),
    ],
)
def test_a_panel_stays_within_its_limit(history, title, legend, upper_bound):
    assert 0 < history.value(title, legend, history.hung) <= upper_bound


@pytest.mark.parametrize(
    "title", ["Time to first token", "Time between chunks", "End-to-end latency"]
)
def test_a_latencys_median_is_below_its_tail(history, title):
    assert history.value(title, "p50", history.idle) < history.value(title, "p95", history.idle)


def test_the_dashboard_tells_padding_from_other_output(history):
    padding = history.value("Output tokens", "padding", history.idle)
    other = history.value("Output tokens", "without padding", history.idle)

    num_tokens = history.num_healthy_tokens + NUM_REQUESTS * MAX_TOKENS
    assert padding / (padding + other) == pytest.approx(num_padding_tokens(history) / num_tokens)


def test_the_dashboard_names_the_cause_of_the_preemptions(history):
    rates = history.panel("Preemptions", "{{cause}}", history.idle)

    assert [cause for cause, rate in rates.items() if rate] == ["kv_cache"]


def test_the_dashboard_names_the_finish_reasons(history):
    rates = history.panel("Finished requests", "{{finished_reason}}", history.idle)

    assert {reason for reason, rate in rates.items() if rate} == {"stop", "length", "error"}


def test_the_scaling_query_counts_the_requests_in_flight(history):
    ((_, when_hung),) = history.prometheus.query(SCALING_QUERY, history.hung)
    ((_, when_idle),) = history.prometheus.query(SCALING_QUERY, history.idle)

    assert MAX_NUM_SEQS < when_hung <= NUM_REQUESTS
    assert when_idle == 0


def test_prometheus_loads_the_alerts(history):
    (group,) = history.prometheus.get("rules")["groups"]

    assert [rule["name"] for rule in group["rules"]] == list(ALERTS)


def test_a_healthy_server_meets_no_alerts_condition(history):
    assert history.alerts(history.healthy) == set()


def test_a_hung_engine_meets_the_conditions_of_a_stall_and_a_queue(history):
    assert history.alerts(history.hung) >= {"EngineStalled", "QueueNotDraining"}


def test_an_overload_and_a_failure_meet_the_other_conditions(history):
    assert history.alerts(history.idle) == ALERTS.keys() - {"EngineStalled", "QueueNotDraining"}


def test_the_api_servers_count_each_padding_token_once(history):
    assert history.metrics["blockserve_padding_tokens_total"] == num_padding_tokens(history)


def test_the_preemptions_by_cause_add_up_to_vllms(history):
    metrics = history.metrics

    assert metrics["blockserve_preemptions_total"] == metrics["num_preemptions_total"]


def test_the_log_warns_once_of_padding(history):
    assert history.log.count("end-of-text padding") == 1


def test_the_reference_lists_each_of_our_metrics(history):
    names = {name for name in history.metrics if name.startswith("blockserve_")}
    listed = {f"blockserve_{name}" for name in re.findall(r"^\| `(\w+)` \|", REFERENCE, re.M)}

    assert "blockserve_preemptions_total" in names
    assert names <= listed
