"""Stored runs as the figures that tables and plots show."""

from collections.abc import Callable, Hashable, Iterable
from statistics import median
from typing import Any

import numpy as np

Record = dict[str, Any]

NAMES = {
    "vanilla": "Vanilla",
    "static": "Fast-dLLM (static)",
    "paper": "BlockServe as published",
    "authors": "The authors' sampler",
    "fixed": "BlockServe Fixed",
    "budget": "BlockServe Budget",
    "cycle": "cycle",
    "step": "step",
}


def label(system: str, settings: dict[str, Any]) -> str:
    return " ".join([system, *(f"{name}={value}" for name, value in settings.items())])


def rate_text(rate: float, decimals: int = 1) -> str:
    """With two figures at least: a large model on a CPU makes far less than a token a second."""
    return f"{rate:.2g}" if rate < 1 else f"{rate:.{decimals if rate >= 10 else 1}f}"


def grouped(
    records: Iterable[Record], key: Callable[[Record], Hashable]
) -> dict[Any, list[Record]]:
    groups: dict[Any, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def by_case(records: Iterable[Record]) -> dict[tuple[str, str], list[Record]]:
    return grouped(records, lambda record: (record["model"], record["workload"]))


def typical_runs(records: Iterable[Record]) -> list[Record]:
    """Of each run's repeats, the one that took the median time."""
    repeats = grouped(
        records, lambda r: (r["model"], r["workload"], label(r["system"], r["settings"]))
    )
    return [
        sorted(runs, key=lambda r: r.get("seconds") or r["host_ms"])[len(runs) // 2]
        for runs in repeats.values()
    ]


def speed(record: Record) -> float:
    return record["tokens"] / record["seconds"]


def best(records: Iterable[Record], system: str) -> Record | None:
    """The system's fastest exact run."""
    exact = (
        r for r in records if r["system"] == system and "refresh_interval" not in r["settings"]
    )
    return max(exact, key=speed, default=None)


def product_share(record: Record, records: Iterable[Record]) -> float:
    """Of the model's median rate, since one sample of a few seconds moves with the machine's load."""
    rates = (r.get("product_flops_per_second") for r in records if r["model"] == record["model"])
    return record["flops"] / record["seconds"] / median(filter(None, rates))


def service_times(record: Record) -> list[float]:
    """From a request's first pass to its reply, as the paper measures latency."""
    return [request["finished"] - request["started"] for request in record["requests"]]


def latencies(record: Record, until: str) -> tuple[float, float]:
    """Median and 99th percentile of the time from arrival."""
    times = [request[until] - request["arrived"] for request in record["requests"]]
    return median(times), float(np.percentile(times, 99))


def compute_ratio(record: Record) -> float:
    """The paper's R: unfinished requests in a block-cycle, over the batch size."""
    return record["active_rows"] / record["settings"]["batch"]


def share_equal(record: Record, reference: Record) -> float:
    """The share of holes that two runs filled with the same token."""
    return float(np.mean(np.equal(record["filled"], reference["filled"])))


def infill_change(record: Record, reference: Record) -> str:
    """How a run of `infill` differs from the reference run."""
    settings = record["settings"]
    changed = [name for name in settings if settings[name] != reference["settings"].get(name)]
    shown = [f"{name}={settings[name]}" for name in changed if name not in ("rule", "seats")]
    return ", ".join(shown) or "cache=none, one token a pass"


def ablated(record: Record) -> tuple[str, Any]:
    return next((name, value) for name, value in record["settings"].items() if name != "batch")
