"""The counters behind the `vllm:blockserve_` metrics."""

from dataclasses import dataclass, field


@dataclass
class BlockSchedulerStats:
    """Counts since start-up. `frontend/metrics.py` exports them."""

    passes: int = 0
    request_passes: int = 0  # Requests, summed over the passes.
    computed_tokens: int = 0
    refresh_tokens: int = 0  # Computed by refreshes, prefills and commits.
    unmasked_tokens: int = 0
    budget_used: float = 0.0  # The budget's utilization, summed over the passes.
    drafts_made: int = 0
    drafts_accepted: int = 0

    _reported: dict[str, float] = field(default_factory=dict, repr=False)

    def report(self) -> dict[str, dict[str, float]]:
        """Each count's total, and its increase since the last report.

        vLLM sends a report to only one of the API servers, so none can add up the totals itself.
        """
        totals = {name: count for name, count in vars(self).items() if name != "_reported"}
        increases = {name: count - self._reported.get(name, 0) for name, count in totals.items()}
        self._reported = totals
        return {"totals": totals, "increases": increases}
