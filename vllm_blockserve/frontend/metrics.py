"""Our Prometheus metrics: counted in the scheduler, published by the front end beside vLLM's."""

import functools
from collections.abc import Callable
from typing import Any

from prometheus_client import Counter, Gauge

from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import wraps

PREFIX = "vllm:blockserve_"
COUNTERS = {
    "passes": "Forward passes.",
    "row_passes": "Rows, summed over passes.",
    "computed_tokens": "Tokens that passes computed.",
    "refresh_tokens": "Tokens computed by passes that begin before the open block: refreshes, prefills and commits.",
    "fixed_tokens": "Positions fixed, including those after a stop.",
    "budget_used": "Share of the token budget used, summed over passes.",
    "drafts_made": "Guessed states that were computed.",
    "drafts_taken": "Guessed states that proved true, each of which saved a pass.",
}
RATIOS = {
    "tokens_fixed_per_pass": ("fixed_tokens", "row_passes", "Tokens that a pass fixes in one row"),
    "refresh_share": (
        "refresh_tokens",
        "computed_tokens",
        "Share of the computed tokens spent on refreshes",
    ),
    "budget_use": ("budget_used", "passes", "Share of the token budget that a pass uses"),
}


class WorkPublisher:
    def __init__(self, model_name: str, engines: list[int]) -> None:
        labels = ["model_name", "engine"]
        metrics: dict[str, Any] = {
            name: Counter(PREFIX + name, text, labels) for name, text in COUNTERS.items()
        }
        for name, (_, _, text) in RATIOS.items():
            metrics[name] = Gauge(
                PREFIX + name, f"{text}: mean since start.", labels, multiprocess_mode="mostrecent"
            )
        self._metrics = {
            engine: {
                name: metric.labels(model_name, str(engine)) for name, metric in metrics.items()
            }
            for engine in engines
        }
        self._totals = {engine: dict.fromkeys(COUNTERS, 0.0) for engine in engines}

    def take_work(self, scheduler_stats: Any, engine: int) -> None:
        """Publish what the scheduler sent, and remove it before vLLM's loggers misread it."""
        work, scheduler_stats.kv_connector_stats = scheduler_stats.kv_connector_stats, None
        if not work or not work["passes"]:
            return
        metrics, totals = self._metrics[engine], self._totals[engine]
        for name, amount in work.items():
            metrics[name].inc(amount)
            totals[name] += amount
        for name, (part, whole, _) in RATIOS.items():
            metrics[name].set(totals[part] / totals[whole])


@functools.cache
def install() -> None:
    from vllm.v1.metrics.loggers import StatLoggerManager

    @wraps(StatLoggerManager, "__init__")
    def add_publisher(
        stock: Callable, manager: Any, vllm_config: Any, *args: Any, **kwargs: Any
    ) -> None:
        stock(manager, vllm_config, *args, **kwargs)
        if is_blockserve_model(vllm_config.model_config):
            manager.blockserve = WorkPublisher(
                vllm_config.model_config.served_model_name, manager.engine_indexes
            )

    @wraps(StatLoggerManager, "record")
    def publish(
        stock: Callable, manager: Any, scheduler_stats: Any, *args: Any, **kwargs: Any
    ) -> None:
        if scheduler_stats is not None and hasattr(manager, "blockserve"):
            manager.blockserve.take_work(scheduler_stats, kwargs.get("engine_idx") or 0)
        stock(manager, scheduler_stats, *args, **kwargs)
