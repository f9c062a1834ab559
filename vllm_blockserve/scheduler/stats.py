"""The counters behind the `vllm:blockserve_` metrics."""

from dataclasses import dataclass


@dataclass
class BlockSchedulerStats:
    """Counts since the last report to the frontend. `frontend/metrics.py` exports them."""

    passes: int = 0
    request_passes: int = 0  # Requests, summed over the passes.
    computed_tokens: int = 0
    refresh_tokens: int = 0  # Computed by refreshes, prefills and commits.
    unmasked_tokens: int = 0  # Unmasked.
    budget_used: float = 0.0  # The budget's utilization, summed over the passes.
    drafts_made: int = 0
    drafts_accepted: int = 0
