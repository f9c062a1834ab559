"""From a pass's inputs to the hidden states of its proposals, outside whole graphs."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from vllm.config import CUDAGraphMode

from vllm_blockserve import compat
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.inputs import Counts, Inputs, PassBuffers


@dataclass
class EagerBackbone:
    model: Any
    kv: PagedAttention
    buffers: PassBuffers

    def __call__(self, inputs: Inputs[Tensor], counts: Counts, num_adapters: int) -> Tensor:
        with self.kv.attending(self.buffers.host, inputs, counts):
            return self.run(inputs.input_ids, inputs.positions).index_select(0, inputs.picks)

    def run(self, input_ids: Tensor, positions: Tensor) -> Tensor:
        return self.model(input_ids=input_ids, positions=positions, intermediate_tensors=None)


@dataclass
class PiecewiseBackbone(EagerBackbone):
    """Replays the graphs that vLLM has captured between the attention layers, where one is large enough."""

    runner: Any

    def __call__(self, inputs: Inputs[Tensor], counts: Counts, num_adapters: int) -> Tensor:
        found = self.runner.cudagraph_manager.dispatch(1, counts.tokens, None, num_adapters)
        if found.cg_mode != CUDAGraphMode.PIECEWISE:
            return super().__call__(inputs, counts, num_adapters)
        # The graphs read vLLM's buffers, and nothing would say so if the tokens were anywhere else.
        theirs, size, count = self.runner.input_buffers, found.num_tokens, counts.tokens
        theirs.input_ids[:count], theirs.positions[:count] = inputs.input_ids, inputs.positions
        theirs.is_padding[:count], theirs.is_padding[count:size] = False, True
        context = {
            "num_tokens": size,
            "cudagraph_runtime_mode": found.cg_mode,
            "batch_descriptor": compat.batch_descriptor(
                size, found.num_active_loras, bool(self.runner.lora_config)
            ),
            "is_padding": theirs.is_padding[:size],
        }
        with self.kv.attending(self.buffers.host, inputs, counts, **context):
            return self.run(theirs.input_ids[:size], theirs.positions[:size]).index_select(
                0, inputs.picks
            )
