"""The backbone is the model without its LM head. It turns a pass's tokens into hidden states."""

from dataclasses import dataclass

from torch import Tensor, nn

from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.inputs import InputBatch
from vllm_blockserve.worker.sliding_window import WindowQueries


@dataclass
class EagerBackbone:
    """Runs the backbone without CUDA graphs."""

    model: nn.Module
    attention: PagedAttention

    def __call__(
        self, batch: InputBatch, window_queries: WindowQueries | None, num_active_loras: int
    ) -> Tensor:
        """Write every token's KV, and return the [num_proposals, hidden_size] hidden states."""
        inputs = batch.device
        with self.attention.forward_context(batch, window_queries):
            hidden_states = self.run_model(inputs.input_ids, inputs.positions)
        return hidden_states.index_select(0, inputs.logits_indices)

    def run_model(self, input_ids: Tensor, positions: Tensor) -> Tensor:
        return self.model(input_ids=input_ids, positions=positions, intermediate_tensors=None)
