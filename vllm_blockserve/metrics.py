"""Our Prometheus metrics: counted in the scheduler, published by the front end beside vLLM's."""

from dataclasses import asdict, dataclass
from typing import Any

from prometheus_client import Counter, Gauge

from vllm_blockserve.batch import Row

PREFIX = "vllm:blockserve_"
COUNTERS = {
    "passes": "Forward passes.",
    "row_passes": "Rows, summed over passes.",
    "computed_tokens": "Tokens that passes computed.",
    "refresh_tokens": "Tokens computed by the first pass of a block, or with cache=none.",
    "fixed_tokens": "Positions fixed, including those after a stop.",
    "budget_used": "Share of the token budget used, summed over passes.",
}
RATIOS = {
    "tokens_fixed_per_pass": ("fixed_tokens", "row_passes", "Tokens that a pass fixes in one row"),
    "refresh_share": ("refresh_tokens", "computed_tokens", "Share of the computed tokens spent on refreshes"),
    "budget_use": ("budget_used", "passes", "Share of the token budget that a pass uses"),
}


@dataclass(slots=True)
class Work:
    passes: int = 0
    row_passes: int = 0
    computed_tokens: int = 0
    refresh_tokens: int = 0
    fixed_tokens: int = 0
    budget_used: float = 0.0

    def count_pass(self, rows: list[Row], budget_used: float) -> None:
        self.passes += bool(rows)
        self.row_passes += len(rows)
        self.computed_tokens += sum(len(row.query) for row in rows)
        self.refresh_tokens += sum(len(row.query) for row in rows if row.first < row.start)
        self.budget_used += budget_used


def attach_work(scheduler_stats: Any, work: Work) -> None:
    # vLLM's stats have no field for plugins. This one is free, as KV connectors are refused.
    scheduler_stats.kv_connector_stats = asdict(work)


class WorkPublisher:
    def __init__(self, model_name: str, engines: list[int]) -> None:
        labels = ["model_name", "engine"]
        metrics: dict[str, Any] = {name: Counter(PREFIX + name, text, labels) for name, text in COUNTERS.items()}
        for name, (_, _, text) in RATIOS.items():
            metrics[name] = Gauge(PREFIX + name, f"{text}: mean since start.", labels, multiprocess_mode="mostrecent")
        self._metrics = {
            engine: {name: metric.labels(model_name, str(engine)) for name, metric in metrics.items()}
            for engine in engines
        }
        self._totals = {engine: dict.fromkeys(COUNTERS, 0.0) for engine in engines}

    def take_work(self, scheduler_stats: Any, engine: int) -> None:
        """Publish what `attach_work` sent, and remove it before vLLM's loggers misread it."""
        work, scheduler_stats.kv_connector_stats = scheduler_stats.kv_connector_stats, None
        if not work or not work["passes"]:
            return
        metrics, totals = self._metrics[engine], self._totals[engine]
        for name, amount in work.items():
            metrics[name].inc(amount)
            totals[name] += amount
        for name, (part, whole, _) in RATIOS.items():
            metrics[name].set(totals[part] / totals[whole])
