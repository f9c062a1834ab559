"""Groups the runs of a results file, and computes the figures that tables and plots show."""

from collections.abc import Callable, Iterable
from statistics import median
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from vllm_blockserve.bench.labels import run_label
from vllm_blockserve.bench.results import RunRecord

Key = TypeVar("Key")
RequestEvent = Literal["first_token", "finished"]


class Percentiles(NamedTuple):
    median: float
    p99: float


def group_by(
    runs: Iterable[RunRecord], key: Callable[[RunRecord], Key]
) -> dict[Key, list[RunRecord]]:
    groups: dict[Key, list[RunRecord]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def by_model_and_workload(runs: Iterable[RunRecord]) -> dict[tuple[str, str], list[RunRecord]]:
    return group_by(runs, lambda run: (run["model"], run["workload"]))


def median_repeats(runs: Iterable[RunRecord]) -> list[RunRecord]:
    """Of each run's repeats, the one that took the median time."""

    def identity(run: RunRecord) -> tuple[str, str, str]:
        return run["model"], run["workload"], run_label(run["system"], run["settings"])

    def duration(run: RunRecord) -> float:
        return run.get("seconds") or run["host_ms"]

    return [
        sorted(repeats, key=duration)[len(repeats) // 2]
        for repeats in group_by(runs, identity).values()
    ]


def throughput(run: RunRecord) -> float:
    """Output tokens a second. Tokens after the stop token don't count."""
    return run["tokens"] / run["seconds"]


def is_approximate(run: RunRecord) -> bool:
    """Whether a run of `speed` skips refreshes, and so may differ from the baselines' tokens."""
    return "refresh_interval" in run["settings"]


def fastest_exact_run(runs: Iterable[RunRecord], system: str) -> RunRecord | None:
    """The system's fastest run among those that are not `is_approximate`."""
    exact_runs = [run for run in runs if run["system"] == system and not is_approximate(run)]
    return max(exact_runs, key=throughput, default=None)


def matmul_utilization(run: RunRecord, all_runs: Iterable[RunRecord]) -> float:
    """The run's FLOPs a second, as a share of the device's matmul rate.

    That rate is the median over the model's runs, since one sample of a few seconds moves with
    the machine's load.
    """
    matmul_rates = [
        other["product_flops_per_second"]
        for other in all_runs
        if other["model"] == run["model"] and other.get("product_flops_per_second")
    ]
    return run["flops"] / run["seconds"] / median(matmul_rates)


def service_latencies(run: RunRecord) -> list[float]:
    """Seconds from each request's first forward pass to its end: the paper's latency."""
    return [request["finished"] - request["started"] for request in run["requests"]]


def latency_from_arrival(run: RunRecord, until: RequestEvent) -> Percentiles:
    seconds = [request[until] - request["arrived"] for request in run["requests"]]
    return Percentiles(median=median(seconds), p99=float(np.percentile(seconds, 99)))


def effective_compute_ratio(run: RunRecord) -> float:
    """The paper's R: unfinished requests in a block-cycle, on average, over the batch size."""
    return run["active_rows"] / run["settings"]["batch"]


def agreement(run: RunRecord, baseline: RunRecord) -> float:
    """The share of holes that two runs filled with the same token."""
    return float(np.mean(np.equal(run["filled"], baseline["filled"])))


def ablated_option(run: RunRecord) -> tuple[str, Any]:
    """The name and the value of the option that a run of RQ5 varies."""
    return next((name, value) for name, value in run["settings"].items() if name != "batch")
