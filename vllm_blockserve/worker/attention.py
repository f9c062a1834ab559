"""Bidirectional attention over vLLM's paged KV cache.

BlockServe's `write_kv` kernel stores each layer's keys and values. The attention itself is the
backend's own, with `causal=False` and a segment in the place of each request.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.forward_context import set_forward_context
from vllm.model_executor.layers.attention import Attention
from vllm.utils.math_utils import cdiv, round_up
from vllm.v1.attention.backend import AttentionMetadata, CommonAttentionMetadata

from vllm_blockserve.models.family import ATTENTION_BACKENDS
from vllm_blockserve.worker import sliding_window
from vllm_blockserve.worker.inputs import InputBatch
from vllm_blockserve.worker.sliding_window import WindowQueries

if TYPE_CHECKING:
    from vllm.v1.worker.gpu.model_runner import GPUModelRunner

# Triton would compile a kernel again for a block table whose stride is no multiple of this.
BLOCK_TABLE_ALIGNMENT = 16


class KVAddresses(NamedTuple):
    block_table: Tensor  # [num_segments, max_num_pages]
    slot_mapping: Tensor  # [num_tokens]


class CurrentPass(NamedTuple):
    """What the wrappers around each layer's backend need to know about the pass under way."""

    batch: InputBatch
    addresses: KVAddresses
    window_queries: WindowQueries | None


class PagedAttention:
    """The model's attention layers and their KV caches."""

    def __init__(self, model_runner: "GPUModelRunner", vllm_config: VllmConfig) -> None:
        self.vllm_config = vllm_config
        # Every supported model has one KV cache group, with one backend.
        ((self._group,),) = model_runner.attn_groups
        self.backend_name: str = self._group.backend.get_name()
        layers_by_name = vllm_config.compilation_config.static_forward_context
        self.layers: list[Attention] = [layers_by_name[name] for name in self._group.layer_names]
        self.last_layer = self.layers[-1]
        self.windowed_layers = [
            layer for layer in self.layers if getattr(layer, "window_radius", None)
        ]
        self._validate_backend()

        self.kernel_page_size: int = self.last_layer.kv_cache.shape[2]
        self._stacked_caches = _stack_layers([layer.kv_cache for layer in self.layers])
        max_num_columns = self._num_table_columns(vllm_config.model_config.max_model_len)
        self._column_indices = torch.arange(
            max_num_columns, dtype=torch.int32, device=model_runner.device
        )
        # None between passes, and so during vLLM's own dummy runs.
        self.current_pass: CurrentPass | None = None

    @property
    def supports_write_kv_kernel(self) -> bool:
        """An FP8 cache keeps vLLM's write, which scales and converts."""
        return self.last_layer.kv_cache.dtype == self.vllm_config.model_config.dtype

    def wrap_layers(self, write_kv: Callable[..., None]) -> None:
        """Wrap methods of this model's backend objects. vLLM's classes are left as they are."""
        if self.supports_write_kv_kernel:
            for layer in self.layers:
                impl = layer.impl
                impl.do_kv_cache_update = partial(self._write_kv, impl.do_kv_cache_update, write_kv)
        for layer in self.windowed_layers:
            layer.impl.forward = partial(self._attend_in_window, layer.impl.forward)

    def zero_pages(self, page_ids: Tensor) -> None:
        """Clear new pages. A backend may read their unused slots, and a NaN there would spread."""
        for caches in self._stacked_caches:
            caches.index_fill_(1, page_ids, 0)

    def copy_pages(self, sources: Tensor, destinations: Tensor) -> None:
        for caches in self._stacked_caches:
            caches.index_copy_(1, destinations, caches.index_select(1, sources))

    def compute_addresses(self, batch: InputBatch) -> KVAddresses:
        """This runs on the device, so that the host copies each page id once and no more."""
        inputs = batch.device
        page_size = self.kernel_page_size
        columns = self._column_indices[: self._num_table_columns(batch.sizes.max_seq_len)]
        # A backend may read past a segment's last page. The table repeats that page, so that it
        # never meets another request's.
        page_indices = inputs.first_page_indices[:, None] + columns
        block_table = inputs.page_ids[page_indices.minimum(inputs.last_page_indices[:, None])]
        token_page_ids = block_table[inputs.segment_indices, inputs.positions // page_size]
        slot_mapping = (inputs.positions % page_size).add_(token_page_ids, alpha=page_size)
        return KVAddresses(block_table, slot_mapping)

    @contextmanager
    def forward_context(
        self, batch: InputBatch, window_queries: WindowQueries | None = None, **context: Any
    ) -> Iterator[KVAddresses]:
        """vLLM's forward context for one pass. `context` goes to `set_forward_context`."""
        layer_names = self._group.layer_names
        addresses = self.compute_addresses(batch)
        metadata = self.layer_metadata(batch, addresses)
        if self.windowed_layers:
            windowed = self._windowed_layer_metadata(batch, addresses, window_queries)
            metadata = (metadata or dict.fromkeys(layer_names)) | windowed
        context.setdefault("num_tokens", batch.sizes.num_tokens)
        context["slot_mapping"] = dict.fromkeys(layer_names, addresses.slot_mapping)

        self.current_pass = CurrentPass(batch, addresses, window_queries)
        try:
            with set_forward_context(metadata, self.vllm_config, **context):
                yield addresses
        finally:
            self.current_pass = None

    def layer_metadata(
        self, batch: InputBatch, addresses: KVAddresses
    ) -> dict[str, AttentionMetadata] | None:
        """The backend's metadata by layer name, or None if the backend has nothing to do."""
        return self.build_metadata(common_metadata(batch, addresses))

    def build_metadata(self, common: CommonAttentionMetadata) -> dict[str, AttentionMetadata]:
        # Without fast_build, FlashAttention 3 schedules its work ahead of time, in a new tensor
        # that a CUDA graph would not read.
        builder = self._group.get_metadata_builder()
        metadata = builder.build(common_prefix_len=0, common_attn_metadata=common, fast_build=True)
        return dict.fromkeys(self._group.layer_names, metadata)

    def split_kv_cache(self, kv_cache: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
        """Views of the keys and the values, each [num_pages, page_size, num_heads, head_size]."""
        key_cache, value_cache = kv_cache.transpose(1, 2).split(head_size, -1)
        return key_cache, value_cache

    def _validate_backend(self) -> None:
        """The config has checked a backend given by flag, but vLLM may have chosen one since."""
        if self.backend_name not in ATTENTION_BACKENDS:
            raise ValueError(
                f"the attention backend {self.backend_name} is not supported for diffusion "
                "models; use --attention-backend TRITON_ATTN"
            )
        if self.windowed_layers:
            sliding_window.validate_backend(self.backend_name)

    def _num_table_columns(self, seq_len: int) -> int:
        return round_up(cdiv(seq_len, self.kernel_page_size), BLOCK_TABLE_ALIGNMENT)

    def _windowed_layer_metadata(
        self, batch: InputBatch, addresses: KVAddresses, padded: WindowQueries | None
    ) -> dict[str, AttentionMetadata]:
        common = common_metadata(batch, addresses)
        if padded is not None:
            common.query_start_loc = padded.query_start_loc
            common.query_start_loc_cpu = torch.from_numpy(padded.query_start_loc_np)
            common.seq_lens = padded.seq_lens
            common.seq_lens_cpu_upper_bound = torch.from_numpy(padded.seq_lens_np)
            common.num_actual_tokens = len(padded.query_indices)
            common.max_query_len = int(np.diff(padded.query_start_loc_np).max())
        metadata = self.build_metadata(common)
        return {layer.layer_name: metadata[layer.layer_name] for layer in self.windowed_layers}

    def _write_kv(
        self,
        original: Callable[..., None],
        write_kv: Callable[..., None],
        layer: Attention,
        key: Tensor,
        value: Tensor,
        kv_cache: Tensor,
        slot_mapping: Tensor,
    ) -> None:
        if self.current_pass is None:
            original(layer, key, value, kv_cache, slot_mapping)
            return
        num_tokens = len(slot_mapping)
        if len(key) > num_tokens:  # A piecewise CUDA graph has padded them.
            key = key[:num_tokens]
            value = value[:num_tokens]
        key_cache, value_cache = self.split_kv_cache(kv_cache, layer.head_size)
        inputs = self.current_pass.batch.device
        block_table = self.current_pass.addresses.block_table
        write_kv(
            key,
            value,
            key_cache,
            value_cache,
            inputs.segment_indices,
            inputs.positions,
            block_table,
        )

    def _attend_in_window(
        self,
        original: Callable[..., Tensor],
        layer: Attention,
        query: Tensor,
        *args: Any,
        output: Tensor,
        **kwargs: Any,
    ) -> Tensor:
        def attend(query: Tensor, output: Tensor) -> Tensor:
            return original(layer, query, *args, output=output, **kwargs)

        if self.current_pass is None or self.current_pass.window_queries is None:
            return attend(query, output)
        padded = self.current_pass.window_queries
        return sliding_window.attend_with_padding(attend, padded, query, output)


def common_metadata(batch: InputBatch, addresses: KVAddresses) -> CommonAttentionMetadata:
    """Describe the pass to vLLM, with each segment as a request."""
    sizes = batch.sizes
    return CommonAttentionMetadata(
        query_start_loc=batch.device.query_start_loc,
        query_start_loc_cpu=torch.from_numpy(batch.host.query_start_loc[: sizes.num_segments + 1]),
        seq_lens=batch.device.seq_lens,
        seq_lens_cpu_upper_bound=torch.from_numpy(batch.host.seq_lens[: sizes.num_segments]),
        num_reqs=sizes.num_segments,
        num_actual_tokens=sizes.num_tokens,
        max_query_len=sizes.max_query_len,
        max_seq_len=sizes.max_seq_len,
        block_table_tensor=addresses.block_table,
        slot_mapping=addresses.slot_mapping,
        causal=False,
    )


def _stack_layers(kv_caches: list[Tensor]) -> list[Tensor]:
    """View the caches as [num_layers, num_pages, ...], in as few tensors as possible.

    Where vLLM has spaced the layers evenly in one allocation, a single launch can then zero or
    copy a page in all of them.
    """
    ordered = sorted(kv_caches, key=Tensor.data_ptr)
    allocations = {cache.untyped_storage().data_ptr() for cache in kv_caches}
    strides = {
        after.storage_offset() - before.storage_offset() for before, after in pairwise(ordered)
    }
    if len(allocations) == 1 and len(strides) == 1:
        first = ordered[0]
        return [first.as_strided((len(kv_caches), *first.shape), (*strides, *first.stride()))]
    return [cache[None] for cache in kv_caches]
