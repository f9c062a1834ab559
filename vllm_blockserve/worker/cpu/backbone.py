"""The backbone on a CPU, for models whose last layer can skip tokens."""

from typing import TYPE_CHECKING

from torch import Tensor

from vllm_blockserve.worker.attention import KVAddresses
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.cpu.attention import CpuPagedAttention
from vllm_blockserve.worker.inputs import InputBatch
from vllm_blockserve.worker.sliding_window import WindowQueries

if TYPE_CHECKING:
    from vllm_blockserve.worker.cpu.last_layer import SkippingLlama


class SkippingBackbone(EagerBackbone):
    """Runs the last layer for the proposals alone, once every token has written its KV.

    Bidirectional attention doesn't depend on where in its sequence a query stands, so any subset
    of the queries can be run.
    """

    model: "SkippingLlama"
    attention: CpuPagedAttention

    def __call__(
        self, batch: InputBatch, window_queries: WindowQueries | None, num_active_loras: int
    ) -> Tensor:
        with self.attention.forward_context(batch) as addresses:
            query, key, value, residual = self.run_to_last_layer(batch, addresses)
        if not batch.sizes.num_proposals:
            return residual  # It is empty, as the hidden states would be.
        with self.attention.proposals_context(batch, addresses):
            return self.model.finish(query, key, value, residual)

    def run_to_last_layer(self, batch: InputBatch, addresses: KVAddresses) -> list[Tensor]:
        """Write every layer's KV. Return the proposals' query, key, value and residual."""
        inputs = batch.device
        query, key, value, residual = self.model.model(inputs.input_ids, inputs.positions)
        self.attention.write_last_layer(key, value, addresses.slot_mapping)
        tensors = (query, key, value, residual)
        return [tensor.index_select(0, inputs.logits_indices) for tensor in tensors]
