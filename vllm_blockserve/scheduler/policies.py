"""The two scheduling policies: the paper's block-cycle scheduler, and `step`."""

import itertools

from vllm_blockserve.scheduler.admission import Policy
from vllm_blockserve.scheduler.budget import Batch, BoundingBoxBudget, ComputedTokensBudget
from vllm_blockserve.scheduler.request import BlockRequest
from vllm_blockserve.scheduler.stats import PreemptionCause

# Sand filling looks no further down the queue, so that a pass costs the same however long that is.
SAND_FILLING_LOOKAHEAD = 64


class CyclePolicy(Policy):
    """Algorithm 1 of the paper: admit requests, run one block-cycle, evict the finished ones.

    A block-cycle lasts until every request in the batch has finished its current block. vLLM's
    engine loop is the `while` of line 2, and calls `schedule` once for each forward pass.
    """

    budget_class = BoundingBoxBudget

    def queue_order(self, request: BlockRequest) -> tuple[int, ...]:
        # Line 1: the pending queue is sorted by prompt length. Preempted requests come first.
        prompt_len = request.state.prompt_len if self.sort_by_length else 0
        return request.priority, not request.has_started, prompt_len, request.arrival_index

    def schedule(self, now: float, admit_new: bool = True) -> Batch:
        # Lines 4 to 7: the block-cycle goes on while any request is within its block.
        batch = Batch(self.requests_within_time_slice())
        if batch.requests:
            return batch

        # Line 8: the cycle is over, and vLLM has evicted the finished requests through `remove`.
        # Line 3: admit requests while the bounding box is within the budget.
        left_out = self.admit(batch, now, admit_new)

        # The box grows with every block, so it may no longer hold all the running requests.
        cause = PreemptionCause.TOKEN_BUDGET
        if left_out.first and self.budget.exceeds_max_loras(batch, left_out.first):
            cause = PreemptionCause.MAX_LORAS
        for request in left_out.ready:
            if request.is_preemptible:
                self.preempt(request, cause)
        return batch

    def next_waiting(self, batch: Batch) -> BlockRequest:
        """Sand filling: a request that fits in the present box goes before one that widens it."""
        head = self.waiting.peek()
        for request in itertools.islice(self.waiting, SAND_FILLING_LOOKAHEAD):
            fits_in_box = request.state.padded_len <= batch.max_padded_len
            if fits_in_box and request.priority == head.priority:
                return request
        return head


class StepPolicy(Policy):
    """Continuous batching at every denoising step. This is the default.

    A request that finishes a block starts the next without waiting for the others, and new
    requests join any pass that has room.
    """

    budget_class = ComputedTokensBudget

    def queue_order(self, request: BlockRequest) -> tuple[int, ...]:
        return request.priority, request.arrival_index

    def schedule(self, now: float, admit_new: bool = True) -> Batch:
        batch = Batch(self.requests_within_time_slice())
        self.admit(batch, now, admit_new)
        return batch

    def next_waiting(self, batch: Batch) -> BlockRequest:
        return self.waiting.peek()


POLICIES: dict[str, type[Policy]] = {"step": StepPolicy, "cycle": CyclePolicy}
