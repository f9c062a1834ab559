"""The counters behind the `vllm:blockserve_` metrics."""

from dataclasses import dataclass, field
from enum import StrEnum


class PreemptionCause(StrEnum):
    """Why a request lost its KV pages. The values are those of the metric's label `cause`."""

    KV_CACHE = "kv_cache"  # Too few pages were free.
    MAX_NUM_SEQS = "max_num_seqs"  # A waiting request took its sequence slot.
    TOKEN_BUDGET = "token_budget"  # The next block-cycle's bounding box had no room for it.
    MAX_LORAS = "max_loras"  # The next block-cycle had no room for another adapter.
    RESET = "reset"  # The prefix cache was reset, with the running requests.
    LORA_UPDATE = "lora_update"  # Its adapter's weights changed.
    FAILED_PREFIX = "failed_prefix"  # The request that was to write their shared prefix failed.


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
    padding_tokens: int = 0  # End tokens that were output under `ignore_eos`.

    _reported: dict[str, float] = field(default_factory=dict, repr=False)
    _new_preemptions: dict[str, float] = field(default_factory=dict, repr=False)  # By cause.

    def count_preemption(self, cause: PreemptionCause) -> None:
        self._new_preemptions[cause.value] = self._new_preemptions.get(cause.value, 0) + 1

    def report(self) -> dict[str, dict[str, float]]:
        """Each count's total, and the increases and the preemptions since the last report.

        vLLM sends a report to only one of the API servers, so none can add up the totals itself.
        """
        totals = {name: count for name, count in vars(self).items() if name[0] != "_"}
        increases = {name: count - self._reported.get(name, 0) for name, count in totals.items()}
        self._reported = totals
        preemptions = self._new_preemptions
        self._new_preemptions = {}
        return {"totals": totals, "increases": increases, "preemptions": preemptions}
