"""vLLM's piecewise CUDA graphs, which cover the model between its attention layers.

Attention runs outside them, so they serve any pass up to their largest size, refreshes included.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor
from vllm import envs
from vllm.config import CompilationMode, CUDAGraphMode, VllmConfig

from vllm_blockserve import compat
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.inputs import InputBatch
from vllm_blockserve.worker.sliding_window import WindowQueries

if TYPE_CHECKING:
    from vllm.v1.worker.gpu.model_runner import GPUModelRunner

ATTENTION_OPS = {"vllm::unified_attention_with_output", "vllm::unified_kv_cache_update"}


def unsupported_reason(vllm_config: VllmConfig) -> str | None:
    """Why piecewise graphs can't be used, or None if they can.

    Each of these settings would put vLLM's own KV write inside a graph. There it would read the
    `slot_mapping` buffer of vLLM's runner, which stays empty because BlockServe builds its own
    inputs.
    """
    config = vllm_config.compilation_config
    if envs.VLLM_USE_BREAKABLE_CUDAGRAPH or config.mode != CompilationMode.VLLM_COMPILE:
        return "they need torch.compile, and VLLM_USE_BREAKABLE_CUDAGRAPH=0"
    splits_at_attention = ATTENTION_OPS.issubset(config.splitting_ops or ())
    if config.use_inductor_graph_partition or not splits_at_attention:
        return (
            "they need use_inductor_graph_partition, fuse_attn_quant and splitting_ops at their "
            "defaults"
        )
    if compat.uses_v1_model_runner(vllm_config):
        return "they need vLLM's V2 model runner"
    return None


@dataclass
class PiecewiseBackbone(EagerBackbone):
    """Replays the graphs that vLLM has captured. A pass that is too large for them runs eagerly."""

    model_runner: "GPUModelRunner"

    def __call__(
        self, batch: InputBatch, window_queries: WindowQueries | None, num_active_loras: int
    ) -> Tensor:
        num_tokens = batch.sizes.num_tokens
        graph = self.model_runner.cudagraph_manager.dispatch(
            num_reqs=1,
            num_tokens=num_tokens,
            uniform_token_count=None,
            num_active_loras=num_active_loras,
        )
        if graph.cg_mode != CUDAGraphMode.PIECEWISE:
            return super().__call__(batch, window_queries, num_active_loras)

        # The graphs read the buffers of vLLM's runner, whichever tensors the model is called with.
        buffers = self.model_runner.input_buffers
        num_padded_tokens = graph.num_tokens
        buffers.input_ids[:num_tokens] = batch.device.input_ids
        buffers.positions[:num_tokens] = batch.device.positions
        buffers.is_padding[:num_tokens] = False
        buffers.is_padding[num_tokens:num_padded_tokens] = True

        has_lora = bool(self.model_runner.lora_config)
        descriptor = compat.batch_descriptor(num_padded_tokens, graph.num_active_loras, has_lora)
        with self.attention.forward_context(
            batch,
            window_queries,
            num_tokens=num_padded_tokens,
            cudagraph_runtime_mode=graph.cg_mode,
            batch_descriptor=descriptor,
            is_padding=buffers.is_padding[:num_padded_tokens],
        ):
            hidden_states = self.run_model(
                buffers.input_ids[:num_padded_tokens], buffers.positions[:num_padded_tokens]
            )
        return hidden_states.index_select(0, batch.device.logits_indices)
