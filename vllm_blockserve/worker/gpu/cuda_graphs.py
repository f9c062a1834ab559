"""Whole CUDA graphs, for passes of short segments: one for each size of the trunk, and one for each of the head.

vLLM's own whole graphs are causal. Two in a row let the head shrink as a block's masks run out.
"""

import bisect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from vllm import envs
from vllm.compilation.cudagraph_pool import capture_pool
from vllm.distributed.parallel_state import graph_capture
from vllm.forward_context import get_forward_context
from vllm.model_executor.offloader.base import get_offloader
from vllm.platforms import current_platform

from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.inputs import Counts
from vllm_blockserve.worker.sampler import CHUNK_POSITIONS, Sampler

# FlashInfer plans each two-way pass on the host.
BACKENDS = ("FLASH_ATTN", "TRITON_ATTN")
# A graph has room for segments of these sizes, and for those of the server's own block length.
SHORTEST_SEGMENT, LONGEST_SEGMENT = 8, 64
# A larger pass fills the device without splitting its keys, and each split needs a copy of the output.
MOST_TOKENS_TO_SPLIT = 256
BYTES_PER_GRAPH_LAYER = 2**17
NOTHING = Counts(0, 0, 0, 0, 0, 1, 0, 0)


def memory_bytes(vllm_config: Any) -> int:
    """A bound on what our graphs keep: their pool at the largest size, and the graphs themselves."""
    model, sizes = vllm_config.model_config, vllm_config.compilation_config.cudagraph_capture_sizes
    config, width = model.hf_config, model.get_hidden_size()
    experts = getattr(config, "num_experts_per_tok", 0) * (
        getattr(config, "moe_intermediate_size", 0) + width
    )
    activations = (
        max(sizes)
        * (12 * width + 4 * max(config.intermediate_size, experts))
        * model.dtype.itemsize
    )
    splits = (
        vllm_config.attention_config.flash_attn_max_num_splits_for_cuda_graph
        * MOST_TOKENS_TO_SPLIT
        * width
        * 4
    )
    logits = 3 * CHUNK_POSITIONS * model.get_vocab_size() * model.dtype.itemsize
    return (
        activations
        + splits
        + logits
        + len(sizes) * (config.num_hidden_layers + 1) * BYTES_PER_GRAPH_LAYER
    )


class FullCudaGraphs:
    def __init__(
        self, trunk: EagerBackbone, vllm_config: Any, block_length: int, device: torch.device
    ) -> None:
        self._trunk, self._buffers, self._config, self._device = (
            trunk,
            trunk.buffers,
            vllm_config,
            device,
        )
        self._sizes = sorted(vllm_config.compilation_config.cudagraph_capture_sizes)
        self._shortest, self._longest = (
            min(block_length, SHORTEST_SEGMENT),
            max(block_length, LONGEST_SEGMENT),
        )
        model, largest = vllm_config.model_config, self._sizes[-1]
        self._hidden = torch.zeros(
            largest, model.get_hidden_size(), dtype=model.dtype, device=device
        )
        self._token_numbers = torch.arange(largest, device=device)
        self.trunks: dict[int, torch.cuda.CUDAGraph] = {}
        self.heads: dict[int, tuple[torch.cuda.CUDAGraph, Tensor]] = {}

    def capture(self, sampler: Sampler | None) -> None:
        """Without a sampler, the trunks alone."""
        with graph_capture(self._device):
            for size in reversed(
                self._sizes
            ):  # The smaller ones then reuse the largest one's memory.
                padded = self._padded(size, size)
                self._buffers.pad(NOTHING, padded)
                self._buffers.send(NOTHING, {})
                self.trunks[size], _ = self._capture(partial(self._run_trunk, padded))
                if sampler:
                    self.heads[size] = self._capture(partial(self._run_head, padded, sampler))

    def fit(self, counts: Counts) -> Counts | None:
        """The sizes of the graphs that can run this pass."""
        sizes, for_head = self._sizes, max(counts.proposals, counts.rows)
        if max(counts.tokens, for_head) > sizes[-1] or counts.longest_segment > self._longest:
            return None
        padded = self._padded(
            *(sizes[bisect.bisect_left(sizes, size)] for size in (counts.tokens, for_head))
        )
        return (
            padded
            if counts.segments < padded.segments and counts.block_tokens <= padded.block_tokens
            else None
        )

    def replay(self, padded: Counts) -> Tensor:
        """Every token's hidden state."""
        get_offloader().sync_prev_onload()
        self.trunks[padded.tokens].replay()
        return self._hidden

    def replay_with_head(self, padded: Counts) -> Tensor:
        """What the sampler gives. Another replay may overwrite it."""
        self.replay(padded)
        graph, output = self.heads[padded.proposals]
        graph.replay()
        return output

    def _padded(self, tokens: int, proposals: int) -> Counts:
        capacity = self._buffers.capacity
        return Counts(
            tokens, tokens // self._shortest + 2, min(proposals, capacity.rows), proposals, 2 * self._sizes[-1],
            capacity.pages, min(self._longest, tokens), capacity.widest,
        )  # fmt: skip

    def _capture(self, run: Callable[[], Any]) -> tuple[torch.cuda.CUDAGraph, Any]:
        run()  # Whatever compiles or allocates on first use must do so outside the capture.
        graph = torch.cuda.CUDAGraph()
        get_offloader().sync_prev_onload()
        with (
            capture_pool(current_platform.get_global_graph_pool(), self._config) as pool,
            torch.cuda.graph(graph, pool),
        ):
            output = run()
            get_offloader().join_after_forward()
        return graph, output

    def _run_trunk(self, padded: Counts) -> None:
        inputs = self._buffers.view(padded)
        is_padding = self._token_numbers[: padded.tokens] >= inputs.query_starts[-1:]
        with self._trunk.kv.attending(self._buffers.host, inputs, padded, is_padding=is_padding):
            self._fix_splits(padded)
            self._hidden[: padded.tokens] = self._trunk.run(inputs.input_ids, inputs.positions)

    def _run_head(self, padded: Counts, sampler: Sampler) -> Tensor:
        inputs = self._buffers.view(padded)
        return sampler(self._hidden.index_select(0, inputs.picks), inputs)

    def _fix_splits(self, padded: Counts) -> None:
        """Left to itself, FlashAttention 3 sizes its buffers for the very rows that it is captured with."""
        version = getattr(self._trunk.kv.last_layer.impl, "vllm_flash_attn_version", None)
        if version == 3 and not envs.VLLM_BATCH_INVARIANT:
            most = self._config.attention_config.flash_attn_max_num_splits_for_cuda_graph
            for metadata in get_forward_context().attn_metadata.values():
                metadata.max_num_splits = most if padded.tokens <= MOST_TOKENS_TO_SPLIT else 1
