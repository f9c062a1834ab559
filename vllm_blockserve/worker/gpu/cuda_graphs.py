"""Full CUDA graphs, for passes in which every sequence computes few tokens, as when all denoise.

A *segment* is a run of one sequence's tokens that the attention backend takes for a request.

vLLM's own full graphs have causal attention, so BlockServe captures these. A pass replays two: one
of the backbone, chosen by the number of tokens, and one of the LM head and the sampler, chosen by
the number of proposals. So the second shrinks as the blocks run out of masks.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from vllm import envs
from vllm.compilation.cudagraph_pool import capture_pool
from vllm.config import VllmConfig
from vllm.distributed.parallel_state import graph_capture
from vllm.forward_context import get_forward_context
from vllm.model_executor.offloader.base import get_offloader
from vllm.platforms import current_platform
from vllm.utils.math_utils import round_up_to

from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.inputs import BatchSizes, InputBuffers
from vllm_blockserve.worker.sampler import MAX_PROPOSALS_PER_CHUNK, Sampler

Output = TypeVar("Output")

# FlashInfer is missing because it plans each bidirectional pass on the host.
SUPPORTED_BACKENDS = ("FLASH_ATTN", "TRITON_ATTN")
# A graph is sized for segments in this range, extended to the server's default block length.
MIN_QUERY_LEN = 8
MAX_QUERY_LEN = 64
# FlashAttention 3 can split a sequence's keys, at the cost of a copy of the output for each split.
# A pass with more tokens than this fills the GPU without splitting.
MAX_TOKENS_FOR_SPLITS = 256
# An estimate of what the driver stores for one layer in one graph.
BYTES_PER_GRAPH_LAYER = 2**17

EMPTY_BATCH = BatchSizes(
    num_tokens=0,
    num_segments=0,
    num_seqs=0,
    num_proposals=0,
    num_block_tokens=0,
    num_pages=1,  # The null page.
    max_query_len=0,
    max_seq_len=0,
)


def memory_bytes(vllm_config: VllmConfig) -> int:
    """An upper bound on the graphs' memory: their pool, at the largest size, and the graphs."""
    model_config = vllm_config.model_config
    hf_config = model_config.hf_config
    hidden_size = model_config.get_hidden_size()
    itemsize = model_config.dtype.itemsize
    capture_sizes = vllm_config.compilation_config.cudagraph_capture_sizes

    expert_size = getattr(hf_config, "moe_intermediate_size", 0) + hidden_size
    moe_size = getattr(hf_config, "num_experts_per_tok", 0) * expert_size
    mlp_size = max(hf_config.intermediate_size, moe_size)
    activation_bytes = max(capture_sizes) * (12 * hidden_size + 4 * mlp_size) * itemsize

    max_num_splits = vllm_config.attention_config.flash_attn_max_num_splits_for_cuda_graph
    split_bytes = max_num_splits * MAX_TOKENS_FOR_SPLITS * hidden_size * torch.float32.itemsize
    logits_bytes = 3 * MAX_PROPOSALS_PER_CHUNK * model_config.get_vocab_size() * itemsize
    num_layers = hf_config.num_hidden_layers + 1  # The sampler counts as one.
    graph_bytes = len(capture_sizes) * num_layers * BYTES_PER_GRAPH_LAYER
    return activation_bytes + split_bytes + logits_bytes + graph_bytes


class CapturedGraph(NamedTuple, Generic[Output]):
    graph: torch.cuda.CUDAGraph
    output: Output  # Each replay overwrites it.


class FullCudaGraphs:
    def __init__(
        self,
        backbone: EagerBackbone,
        buffers: InputBuffers,
        vllm_config: VllmConfig,
        block_length: int,
        device: torch.device,
    ) -> None:
        self._backbone = backbone
        self._buffers = buffers
        self._vllm_config = vllm_config
        self._device = device
        self._min_query_len = min(block_length, MIN_QUERY_LEN)
        self._max_query_len = max(block_length, MAX_QUERY_LEN)
        self._capture_sizes = sorted(vllm_config.compilation_config.cudagraph_capture_sizes)
        self._max_size = self._capture_sizes[-1]

        # Any backbone graph writes to this, and any sampler graph reads it.
        model_config = vllm_config.model_config
        self._hidden_states = torch.zeros(
            self._max_size, model_config.get_hidden_size(), dtype=model_config.dtype, device=device
        )
        self._token_indices = torch.arange(self._max_size, device=device)

        self.backbone_graphs: dict[int, CapturedGraph[None]] = {}  # By num_tokens.
        self.sampler_graphs: dict[int, CapturedGraph[Tensor]] = {}  # By num_proposals.

    def capture(self, sampler: Sampler | None) -> None:
        """Capture every size. Without a sampler, only the backbone is captured."""
        with graph_capture(self._device):
            # The largest goes first, so that the others can reuse its memory.
            for size in reversed(self._capture_sizes):
                sizes = self._graph_sizes(num_tokens=size, num_proposals=size)
                self._buffers.pad(EMPTY_BATCH, sizes)
                self._buffers.prepare_upload(EMPTY_BATCH).send()
                self.backbone_graphs[size] = self._capture(partial(self._run_backbone, sizes))
                if sampler:
                    run_sampler = partial(self._run_sampler, sampler, sizes)
                    self.sampler_graphs[size] = self._capture(run_sampler)

    def padded_sizes(self, sizes: BatchSizes) -> BatchSizes | None:
        """The sizes of the smallest graphs that can run this pass, or None if none can."""
        if sizes.max_query_len > self._max_query_len:
            return None
        num_tokens = round_up_to(self._capture_sizes, sizes.num_tokens)
        # A sampler graph has room for as many sequences as proposals.
        num_proposals = round_up_to(self._capture_sizes, max(sizes.num_proposals, sizes.num_seqs))
        if num_tokens is None or num_proposals is None:
            return None
        padded = self._graph_sizes(num_tokens, num_proposals)
        # At least one empty segment must follow the real ones.
        if sizes.num_segments >= padded.num_segments:
            return None
        if sizes.num_block_tokens > padded.num_block_tokens:
            return None
        return padded

    def replay_backbone(self, padded: BatchSizes) -> Tensor:
        """Return the hidden states of all tokens."""
        get_offloader().sync_prev_onload()
        self.backbone_graphs[padded.num_tokens].graph.replay()
        return self._hidden_states

    def replay_sampler(self, padded: BatchSizes) -> Tensor:
        """Return the sampler's results for the hidden states of the last `replay_backbone`."""
        captured = self.sampler_graphs[padded.num_proposals]
        captured.graph.replay()
        return captured.output

    def _graph_sizes(self, num_tokens: int, num_proposals: int) -> BatchSizes:
        capacity = self._buffers.capacity
        return BatchSizes(
            num_tokens=num_tokens,
            # One more for the remainder, and one that stays empty.
            num_segments=num_tokens // self._min_query_len + 2,
            num_seqs=min(num_proposals, capacity.num_seqs),
            num_proposals=num_proposals,
            # Blocks don't shrink with their proposals, so every graph has room for the most. With
            # editing, each block is there twice.
            num_block_tokens=2 * self._max_size,
            num_pages=capacity.num_pages,
            max_query_len=min(self._max_query_len, num_tokens),
            max_seq_len=capacity.max_seq_len,
        )

    def _capture(self, run: Callable[[], Output]) -> CapturedGraph[Output]:
        run()  # Whatever compiles or allocates on first use must do so outside the capture.
        graph = torch.cuda.CUDAGraph()
        get_offloader().sync_prev_onload()
        with (
            capture_pool(current_platform.get_global_graph_pool(), self._vllm_config) as pool,
            torch.cuda.graph(graph, pool),
        ):
            output = run()
            get_offloader().join_after_forward()
        return CapturedGraph(graph, output)

    def _run_backbone(self, sizes: BatchSizes) -> None:
        batch = self._buffers.view(sizes)
        inputs = batch.device
        num_real_tokens = inputs.query_start_loc[-1:]  # The padding's segments are empty.
        is_padding = self._token_indices[: sizes.num_tokens] >= num_real_tokens
        with self._backbone.attention.forward_context(batch, is_padding=is_padding):
            self._set_max_num_splits(sizes.num_tokens)
            hidden_states = self._backbone.run_model(inputs.input_ids, inputs.positions)
        self._hidden_states[: sizes.num_tokens] = hidden_states

    def _run_sampler(self, sampler: Sampler, sizes: BatchSizes) -> Tensor:
        inputs = self._buffers.view(sizes).device
        return sampler(self._hidden_states.index_select(0, inputs.logits_indices), inputs)

    def _set_max_num_splits(self, num_tokens: int) -> None:
        """By default, FlashAttention 3 sizes its buffers for the batch that it is captured with."""
        impl = self._backbone.attention.last_layer.impl
        if getattr(impl, "vllm_flash_attn_version", None) != 3 or envs.VLLM_BATCH_INVARIANT:
            return
        max_num_splits = 1
        if num_tokens <= MAX_TOKENS_FOR_SPLITS:
            attention_config = self._vllm_config.attention_config
            max_num_splits = attention_config.flash_attn_max_num_splits_for_cuda_graph
        for metadata in get_forward_context().attn_metadata.values():
            metadata.max_num_splits = max_num_splits
