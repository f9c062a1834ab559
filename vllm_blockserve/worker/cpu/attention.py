"""Attention on a CPU, where PyTorch's dense kernel is faster than vLLM's paged one.

A refresh computes every position of its sequence, so it has all its keys at hand and needs no
pages to attend. Such segments (runs of tokens that attend alike) use the dense kernel, and the
others use the backend.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor
from vllm.config import VllmConfig
from vllm.forward_context import set_forward_context
from vllm.model_executor.layers.attention import Attention
from vllm.v1.attention.backend import AttentionMetadata

from vllm_blockserve.worker.attention import KVAddresses, PagedAttention, common_metadata
from vllm_blockserve.worker.inputs import InputBatch

if TYPE_CHECKING:
    from vllm.v1.worker.gpu.model_runner import GPUModelRunner

# The other instruction sets, AMX and NEON, have fast paged attention. They also interleave the
# contents of a page in a way that no strides describe.
GENERIC_ISAS = ("vec", "vec16")


class CpuPagedAttention(PagedAttention):
    def __init__(self, model_runner: "GPUModelRunner", vllm_config: VllmConfig) -> None:
        super().__init__(model_runner, vllm_config)
        self._has_generic_layout = (
            self.backend_name == "CPU_ATTN"
            and self.last_layer.isa in GENERIC_ISAS
            and super().supports_write_kv_kernel
        )
        # The part of the current pass's query_start_loc that bounds its dense segments.
        self._dense_start_loc: list[int] = []

    @property
    def supports_write_kv_kernel(self) -> bool:
        if self.backend_name == "CPU_ATTN":
            return self._has_generic_layout
        return super().supports_write_kv_kernel

    def wrap_layers(self, write_kv: Callable[..., None]) -> None:
        super().wrap_layers(write_kv)
        if not self._has_generic_layout:
            return
        for layer in self.layers:
            if layer not in self.windowed_layers:
                layer.impl.forward = partial(self._attend, layer.impl.forward)

    def split_kv_cache(self, kv_cache: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
        if not self._has_generic_layout:
            return super().split_kv_cache(kv_cache, head_size)
        # For each head, a page has its keys as [head_size, page_size], and then its values as
        # [page_size, head_size].
        keys, values = kv_cache.flatten(2).chunk(2, -1)
        key_cache = keys.unflatten(2, (head_size, -1)).permute(0, 3, 1, 2)
        value_cache = values.unflatten(2, (-1, head_size)).transpose(1, 2)
        return key_cache, value_cache

    def layer_metadata(
        self, batch: InputBatch, addresses: KVAddresses
    ) -> dict[str, AttentionMetadata] | None:
        """Leave the dense segments out of what the backend sees."""
        num_segments = batch.sizes.num_segments
        num_paged = self._num_paged_segments(batch)
        self._dense_start_loc = batch.host.query_start_loc[num_paged : num_segments + 1].tolist()
        if num_paged == 0:
            return None

        common = common_metadata(batch, addresses)
        if num_paged < num_segments:
            common.query_start_loc = common.query_start_loc[: num_paged + 1]
            common.query_start_loc_cpu = common.query_start_loc_cpu[: num_paged + 1]
            common.seq_lens = common.seq_lens[:num_paged]
            common.seq_lens_cpu_upper_bound = common.seq_lens_cpu_upper_bound[:num_paged]
            common.block_table_tensor = common.block_table_tensor[:num_paged]
            common.num_reqs = num_paged
            common.num_actual_tokens = self._dense_start_loc[0]
        return self.build_metadata(common)

    def write_last_layer(self, key: Tensor, value: Tensor, slot_mapping: Tensor) -> None:
        """Write the last layer's KV without running its attention."""
        layer = self.last_layer
        key = key.unflatten(-1, (-1, layer.head_size))
        value = value.unflatten(-1, (-1, layer.head_size))
        layer.impl.do_kv_cache_update(layer, key, value, layer.kv_cache, slot_mapping)

    @contextmanager
    def proposals_context(self, batch: InputBatch, addresses: KVAddresses) -> Iterator[None]:
        """A forward context in which the proposals are the only queries, and no KV is written.

        It is for the last layer, of which only the masks' outputs are read. Each sequence must be
        one segment, as it is in a bidirectional model.
        """
        sizes = batch.sizes
        proposal_start_loc = batch.host.proposal_start_loc[: sizes.num_seqs + 1]
        common = common_metadata(batch, addresses)
        common.query_start_loc = batch.device.proposal_start_loc
        common.query_start_loc_cpu = torch.from_numpy(proposal_start_loc)
        common.num_actual_tokens = sizes.num_proposals
        metadata = self.build_metadata(common)
        with set_forward_context(
            metadata, self.vllm_config, num_tokens=sizes.num_proposals, slot_mapping={}
        ):
            yield

    def _num_paged_segments(self, batch: InputBatch) -> int:
        """Dense segments are looked for from the end, where the requests that start a block are."""
        num_paged = batch.sizes.num_segments
        if not self._has_generic_layout:
            return num_paged
        query_start_loc = batch.host.query_start_loc
        while num_paged > 0:
            query_len = query_start_loc[num_paged] - query_start_loc[num_paged - 1]
            if query_len != batch.host.seq_lens[num_paged - 1]:
                break
            num_paged -= 1
        return num_paged

    def _attend(
        self,
        original: Callable[..., Tensor],
        layer: Attention,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        *args: Any,
        **kwargs: Any,
    ) -> Tensor:
        output = original(layer, query, key, value, *args, **kwargs)
        if self.current_pass is not None:  # None under `proposals_context`, which is all paged.
            for start, end in pairwise(self._dense_start_loc):
                tokens = slice(start, end)
                output[tokens] = _dense_attention(
                    query[tokens], key[tokens], value[tokens], layer.impl.scale
                )
        return output


def _dense_attention(query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
    """Bidirectional attention over one sequence. Each tensor is [seq_len, num_heads, head_size]."""
    query, key, value = (tensor.transpose(0, 1)[None] for tensor in (query, key, value))
    output = F.scaled_dot_product_attention(query, key, value, scale=scale, enable_gqa=True)
    return output[0].transpose(0, 1)
