"""vLLM's paged KV as one pass uses it: our write, and the back end's own two-way attention."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from vllm.forward_context import set_forward_context
from vllm.v1.attention.backend import CommonAttentionMetadata

from vllm_blockserve.worker.inputs import Counts, Inputs
from vllm_blockserve.worker.sliding_window import PaddedQueries, attend_with_padding

# Triton compiles a kernel anew for a stride that is no multiple of this.
TABLE_STEP = 16


class Addresses(NamedTuple):
    page_table: Tensor  # [segment, page of the row]
    slots: Tensor  # [token]


class PagedAttention:
    def __init__(self, model_runner: Any, vllm_config: Any) -> None:
        self._config = vllm_config
        ((self._group,),) = model_runner.attn_groups
        self.layers = [
            vllm_config.compilation_config.static_forward_context[name]
            for name in self._group.layer_names
        ]
        self.last_layer = self.layers[-1]
        self.kernel_page_size = self.last_layer.kv_cache.shape[2]
        self.backend = self._group.backend.get_name()
        self._caches = _stacked([layer.kv_cache for layer in self.layers])
        most_columns = self._columns(vllm_config.model_config.max_model_len)
        self._column_numbers = torch.arange(
            most_columns, dtype=torch.int32, device=model_runner.device
        )
        self.windowed_layers = [
            layer for layer in self.layers if getattr(layer, "window_radius", None)
        ]
        # Set for a pass whose windowed layers need dummy queries: on the host, and on the device.
        self.padding: tuple[PaddedQueries[np.ndarray], PaddedQueries[Tensor]] | None = None
        # Set during our passes, and so not during vLLM's own dummy runs.
        self._writing: tuple[Tensor, Tensor, Tensor] | None = None

    @property
    def takes_our_write(self) -> bool:
        """Only vLLM's write scales and converts for an FP8 cache."""
        return self.last_layer.kv_cache.dtype == self._config.model_config.dtype

    def install(self, write_kv: Callable[..., None]) -> None:
        for impl in (layer.impl for layer in self.layers if self.takes_our_write):
            impl.do_kv_cache_update = partial(self._write, impl.do_kv_cache_update, write_kv)
        for layer in self.windowed_layers:
            layer.impl.forward = partial(self._attend_in_window, layer.impl.forward)

    def prepare(
        self, clears: Tensor | None, sources: Tensor | None, targets: Tensor | None
    ) -> None:
        for caches in self._caches:
            if clears is not None:
                caches.index_fill_(1, clears, 0)
            if sources is not None and targets is not None:
                caches.index_copy_(1, targets, caches.index_select(1, sources))

    def address(self, inputs: Inputs[Tensor], counts: Counts) -> Addresses:
        """Past its end, a row's table repeats its last page, so that no back end can read another request's."""
        columns, size = self._column_numbers[: self._columns(counts.widest)], self.kernel_page_size
        table = inputs.pages[
            (inputs.first_pages[:, None] + columns).minimum(inputs.last_pages[:, None])
        ]
        pages = table[inputs.token_segments, inputs.positions // size]
        return Addresses(table, (inputs.positions % size).add_(pages, alpha=size))

    @contextmanager
    def attending(
        self, host: Inputs[np.ndarray], inputs: Inputs[Tensor], counts: Counts, **context: Any
    ) -> Iterator[Addresses]:
        """Within this, each token writes its KV and attends to its segment's positions."""
        addresses, names = self.address(inputs, counts), self._group.layer_names
        metadata = self._all_tokens_metadata(host, inputs, counts, addresses)
        if self.windowed_layers:
            windowed = self._windowed_metadata(host, inputs, counts, addresses)
            metadata = (metadata or dict.fromkeys(names)) | windowed
        context = {
            "num_tokens": counts.tokens,
            "slot_mapping": dict.fromkeys(names, addresses.slots),
        } | context
        self._writing = inputs.token_segments, inputs.positions, addresses.page_table
        try:
            with set_forward_context(metadata, self._config, **context):
                yield addresses
        finally:
            self._writing = self.padding = None

    def _all_tokens_metadata(
        self, host: Inputs[np.ndarray], inputs: Inputs[Tensor], counts: Counts, addresses: Addresses
    ) -> dict[str, Any] | None:
        return self._metadata(
            (host.query_starts, inputs.query_starts),
            (host.widths, inputs.widths),
            counts,
            addresses,
        )

    def _windowed_metadata(
        self, host: Inputs[np.ndarray], inputs: Inputs[Tensor], counts: Counts, addresses: Addresses
    ) -> dict[str, Any]:
        starts = host.query_starts, inputs.query_starts
        widths = host.widths, inputs.widths
        if self.padding:
            on_host, on_device = self.padding
            starts = on_host.query_start_loc, on_device.query_start_loc
            widths = on_host.seq_lens, on_device.seq_lens
            longest_segment = int(np.diff(on_host.query_start_loc).max())
            counts = counts._replace(
                tokens=len(on_host.query_indices), longest_segment=longest_segment
            )
        metadata = self._metadata(starts, widths, counts, addresses)
        return {layer.layer_name: metadata[layer.layer_name] for layer in self.windowed_layers}

    def _attend_in_window(
        self, stock: Callable, layer: Any, query: Tensor, *args: Any, output: Tensor, **kwargs: Any
    ) -> Tensor:
        def attend(query: Tensor, output: Tensor) -> Tensor:
            return stock(layer, query, *args, output=output, **kwargs)

        if self.padding is None:
            return attend(query, output)
        return attend_with_padding(attend, self.padding[1], query, output)

    def _metadata(
        self,
        starts: tuple[np.ndarray, Tensor],
        widths: tuple[np.ndarray, Tensor],
        counts: Counts,
        addresses: Addresses,
    ) -> dict[str, Any]:
        common = CommonAttentionMetadata(
            query_start_loc=starts[1],
            query_start_loc_cpu=torch.from_numpy(starts[0][: counts.segments + 1]),
            seq_lens=widths[1],
            seq_lens_cpu_upper_bound=torch.from_numpy(widths[0][: counts.segments]),
            num_reqs=counts.segments,
            num_actual_tokens=counts.tokens,
            max_query_len=counts.longest_segment,
            max_seq_len=counts.widest,
            block_table_tensor=addresses.page_table,
            slot_mapping=addresses.slots,
            causal=False,
        )
        # A full build would make FlashAttention 3 a plan, in a new tensor that no graph would read.
        built = self._group.get_metadata_builder().build(0, common, fast_build=True)
        return dict.fromkeys(self._group.layer_names, built)

    def _columns(self, width: int) -> int:
        return -(-width // (self.kernel_page_size * TABLE_STEP)) * TABLE_STEP

    def _keys_and_values(self, cache: Tensor, head_size: int) -> tuple[Tensor, ...]:
        """Each as [page, slot, head, channel]."""
        return cache.transpose(1, 2).split(head_size, -1)

    def _write(
        self,
        stock: Callable,
        write_kv: Callable,
        layer: Any,
        key: Tensor,
        value: Tensor,
        cache: Tensor,
        slots: Tensor,
    ) -> None:
        if self._writing is None:
            return stock(layer, key, value, cache, slots)
        if len(key) > len(slots):  # A piecewise graph has padded them.
            key, value = key[: len(slots)], value[: len(slots)]
        write_kv(key, value, *self._keys_and_values(cache, layer.head_size), *self._writing)


def _stacked(caches: list[Tensor]) -> list[Tensor]:
    """As [layer, page, ...], and as one tensor where vLLM has laid the layers out evenly in one allocation."""
    ordered = sorted(caches, key=Tensor.data_ptr)
    first, steps = (
        ordered[0],
        {b.storage_offset() - a.storage_offset() for a, b in zip(ordered, ordered[1:])},
    )  # noqa: RUF007
    if len(steps) == 1 and len({cache.untyped_storage().data_ptr() for cache in caches}) == 1:
        return [first.as_strided((len(caches), *first.shape), (*steps, *first.stride()))]
    return [cache[None] for cache in caches]
