"""The token budget, which decides how many requests a batch holds (the paper's section 2.4)."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from vllm_blockserve.scheduler.request import BlockRequest

NO_LORA = 0


class Batch:
    """The requests of one forward pass."""

    def __init__(self, requests: Iterable[BlockRequest] = ()) -> None:
        self.requests = list(requests)
        states = [request.state for request in self.requests]
        # An upper bound. It counts guidance, but not drafts, which take what is left over.
        self.num_tokens = sum([state.max_tokens_per_pass for state in states])
        self.max_padded_len = max([state.padded_len for state in states], default=0)
        self.lora_ids = {state.lora_id for state in states} - {NO_LORA}

    def add(self, request: BlockRequest) -> None:
        state = request.state
        self.requests.append(request)
        self.num_tokens += state.max_tokens_per_pass
        self.max_padded_len = max(self.max_padded_len, state.padded_len)
        if state.lora_id != NO_LORA:
            self.lora_ids.add(state.lora_id)


@dataclass
class Budget(ABC):
    max_tokens: int  # --max-num-batched-tokens
    max_loras: int = 0

    @abstractmethod
    def cost(self, num_requests: int, num_tokens: int, max_padded_len: int) -> int: ...

    def fits(self, batch: Batch, candidate: BlockRequest) -> bool:
        """Whether the batch would be within the budget with the candidate in it."""
        state = candidate.state
        if state.lora_id != NO_LORA and self.exceeds_max_loras(batch, candidate):
            return False
        cost = self.cost(
            num_requests=len(batch.requests) + 1,
            num_tokens=batch.num_tokens + state.max_tokens_per_pass,
            max_padded_len=max(batch.max_padded_len, state.padded_len),
        )
        return cost <= self.max_tokens

    def exceeds_max_loras(self, batch: Batch, candidate: BlockRequest) -> bool:
        return len((batch.lora_ids | {candidate.state.lora_id}) - {NO_LORA}) > self.max_loras

    def utilization(self, batch: Batch) -> float:
        cost = self.cost(len(batch.requests), batch.num_tokens, batch.max_padded_len)
        return cost / self.max_tokens


class BoundingBoxBudget(Budget):
    """The paper's cost: the size of the padded tensor that would hold the batch."""

    def cost(self, num_requests: int, num_tokens: int, max_padded_len: int) -> int:
        return num_requests * max_padded_len


class ComputedTokensBudget(Budget):
    """vLLM's cost: the tokens that the pass computes. The worker packs them without padding."""

    def cost(self, num_requests: int, num_tokens: int, max_padded_len: int) -> int:
        return num_tokens
