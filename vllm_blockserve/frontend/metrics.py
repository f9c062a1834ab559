"""The `vllm:blockserve_` Prometheus metrics.

The scheduler counts in a `BlockSchedulerStats`, and sends that in the field `kv_connector_stats`
of vLLM's `SchedulerStats`. The field is free, since KV connectors are rejected.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from prometheus_client import Counter, Gauge

from vllm_blockserve.models.family import is_blockserve_model
from vllm_blockserve.patches import patch
from vllm_blockserve.scheduler.stats import PreemptionCause

if TYPE_CHECKING:
    from vllm.config import VllmConfig
    from vllm.v1.metrics.loggers import StatLoggerManager
    from vllm.v1.metrics.stats import SchedulerStats


class Ratio(NamedTuple):
    """A gauge that divides one counter by another."""

    numerator: str
    denominator: str
    help_text: str


PREFIX = "vllm:blockserve_"
LABELS = ["model_name", "engine"]

# Each counter's help text, by its name in `BlockSchedulerStats`.
COUNTERS = {
    "passes": "Number of forward passes.",
    "request_passes": "Number of requests, summed over forward passes.",
    "computed_tokens": "Number of tokens that forward passes computed, drafts included.",
    "refresh_tokens": "Number of tokens computed by refreshes, prefills and commits.",
    "unmasked_tokens": "Number of tokens unmasked, including those after a stop.",
    "budget_used": "Share of the token budget in use, summed over forward passes.",
    "drafts_made": "Number of drafts computed.",
    "drafts_accepted": "Number of drafts that were correct. Each saved its request a pass.",
    "padding_tokens": "Number of end tokens that were output under ignore_eos.",
}
# The counters whose metric was released under another name.
METRIC_NAMES = {
    "request_passes": "row_passes",
    "unmasked_tokens": "fixed_tokens",
    "drafts_accepted": "drafts_taken",
}
RATIOS = {
    "tokens_fixed_per_pass": Ratio(
        numerator="unmasked_tokens",
        denominator="request_passes",
        help_text="Tokens that a forward pass unmasks in one request. Mean since start-up.",
    ),
    "refresh_share": Ratio(
        numerator="refresh_tokens",
        denominator="computed_tokens",
        help_text="Share of computed tokens that goes to refreshes, since start-up.",
    ),
    "budget_use": Ratio(
        numerator="budget_used",
        denominator="passes",
        help_text="Share of the token budget that a forward pass uses. Mean since start-up.",
    ),
}


class BlockServeMetrics:
    """The counters and gauges of all the engines behind one frontend."""

    def __init__(self, model_name: str, engine_indexes: list[int]) -> None:
        metrics: dict[str, Counter | Gauge] = {}
        for name, help_text in COUNTERS.items():
            metrics[name] = Counter(PREFIX + METRIC_NAMES.get(name, name), help_text, LABELS)
        for name, ratio in RATIOS.items():
            metrics[name] = Gauge(
                PREFIX + name, ratio.help_text, LABELS, multiprocess_mode="mostrecent"
            )
        preemptions = Counter(
            PREFIX + "preemptions", "Number of preemptions, by cause.", [*LABELS, "cause"]
        )

        self._metrics: dict[int, dict[str, Any]] = {}  # By engine index, and then by name.
        self._preemptions: dict[int, dict[str, Counter]] = {}  # By engine index, and then by cause.
        for index in engine_indexes:
            self._metrics[index] = {
                name: metric.labels(model_name, str(index)) for name, metric in metrics.items()
            }
            # Each cause starts at 0, or `rate` would miss its first preemption.
            self._preemptions[index] = {
                cause.value: preemptions.labels(model_name, str(index), cause.value)
                for cause in PreemptionCause
            }

    def record(self, report: dict[str, dict[str, float]], engine_index: int) -> None:
        """Take in a `BlockSchedulerStats.report`.

        Over several API servers, Prometheus adds up the counters and shows the newest gauge.
        """
        # A reset preempts between passes, so these may come in a report that has no pass.
        for cause, increase in report["preemptions"].items():
            self._preemptions[engine_index][cause].inc(increase)
        if not report["increases"]["passes"]:
            return

        metrics = self._metrics[engine_index]
        for name, increase in report["increases"].items():
            metrics[name].inc(increase)
        totals = report["totals"]
        for name, ratio in RATIOS.items():
            metrics[name].set(totals[ratio.numerator] / totals[ratio.denominator])


def install() -> None:
    @patch("vllm.v1.metrics.loggers:StatLoggerManager.__init__")
    def register_metrics(
        original: Callable,
        manager: StatLoggerManager,
        vllm_config: VllmConfig,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Register the metrics after vLLM's own logger, which unregisters all `vllm:` metrics."""
        original(manager, vllm_config, *args, **kwargs)
        model_config = vllm_config.model_config
        if is_blockserve_model(model_config):
            manager.blockserve_metrics = BlockServeMetrics(
                model_config.served_model_name, manager.engine_indexes
            )

    @patch("vllm.v1.metrics.loggers:StatLoggerManager.record")
    def record_metrics(
        original: Callable,
        manager: StatLoggerManager,
        scheduler_stats: SchedulerStats | None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """Take the counts out before vLLM's loggers read them as a KV connector's."""
        if scheduler_stats is not None and hasattr(manager, "blockserve_metrics"):
            report = scheduler_stats.kv_connector_stats
            scheduler_stats.kv_connector_stats = None
            if report:
                manager.blockserve_metrics.record(report, kwargs.get("engine_idx") or 0)
        original(manager, scheduler_stats, *args, **kwargs)
