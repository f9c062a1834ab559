"""vLLM's paged KV as one pass uses it: our write, and the back end's own two-way attention."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm.forward_context import set_forward_context
from vllm.v1.attention.backend import CommonAttentionMetadata

from vllm_blockserve.cpu import attention


class PagedKV:
    def __init__(self, model_runner: Any, vllm_config: Any) -> None:
        self._config = vllm_config
        ((self._group,),) = model_runner.attn_groups
        self.layers = [block.self_attn.attn for block in model_runner.get_model().model.layers]
        self.last_layer = self.layers[-1]
        self.kernel_page_size = self.last_layer.kv_cache.shape[2]
        self.backend = self._group.backend.get_name()
        # AMX and NEON interleave their pages, which no strides describe, and have fast attention of their own.
        self._plain_cpu = self.backend == "CPU_ATTN" and self.last_layer.isa in ("vec", "vec16")
        # Set during our passes, and so not during vLLM's own dummy runs.
        self._tensors: dict[str, Tensor] | None = None
        self._whole_rows: list[int] = []

    def install(self, write_kv: Callable[..., None]) -> None:
        for impl in (layer.impl for layer in self.layers):
            if self._plain_cpu or self.backend != "CPU_ATTN":
                impl.do_kv_cache_update = partial(self._write, impl.do_kv_cache_update, write_kv)
            if self._plain_cpu:
                impl.forward = partial(self._attend_on_cpu, impl.forward)

    def clear(self, pages: Tensor) -> None:
        """A back end may read past a row's end and weigh it by zero, which would not cancel another request's NaN."""
        if len(pages):
            for layer in self.layers:
                layer.kv_cache.index_fill_(0, pages, 0)

    @contextmanager
    def for_all_tokens(self, arrays: dict[str, np.ndarray], tensors: dict[str, Tensor]) -> Iterator[None]:
        """Within this, each token of the pass writes its KV and attends to its row."""
        starts, num_paged = arrays["query_starts"], len(arrays["widths"])
        if self._plain_cpu:  # Refreshes come last in a pass.
            num_paged = int(np.flatnonzero(np.diff(starts) < arrays["widths"]).max(initial=-1)) + 1
        self._tensors, self._whole_rows = tensors, starts[num_paged:].tolist()
        try:
            slots = dict.fromkeys(self._group.layer_names, tensors["slots"])
            with self._context("query_starts", num_paged, arrays, tensors, slots):
                yield
        finally:
            self._tensors, self._whole_rows = None, []

    def for_proposals(self, arrays: dict[str, np.ndarray], tensors: dict[str, Tensor]) -> Any:
        """Within this, the proposing positions alone attend to their rows, and nothing is written."""
        return self._context("proposal_starts", len(arrays["widths"]), arrays, tensors, {})

    def write_last_layer(self, key: Tensor, value: Tensor, slots: Tensor) -> None:
        layer = self.last_layer
        key, value = (part.unflatten(-1, (-1, layer.head_size)) for part in (key, value))
        layer.impl.do_kv_cache_update(layer, key, value, layer.kv_cache, slots)

    def _context(
        self, starts: str, num_rows: int, arrays: dict[str, np.ndarray], tensors: dict[str, Tensor], slots: dict
    ) -> Any:
        metadata = None  # With none, the back end does nothing.
        if num_rows:
            host_starts, widths = arrays[starts][: num_rows + 1], arrays["widths"][:num_rows]
            common = CommonAttentionMetadata(
                query_start_loc=tensors[starts][: num_rows + 1],
                query_start_loc_cpu=torch.from_numpy(host_starts),
                seq_lens=tensors["widths"][:num_rows],
                seq_lens_cpu_upper_bound=torch.from_numpy(widths),
                num_reqs=num_rows,
                num_actual_tokens=int(host_starts[-1]),
                max_query_len=int(np.diff(host_starts).max()),
                max_seq_len=int(widths.max()),
                block_table_tensor=tensors["page_table"][:num_rows],
                slot_mapping=tensors["slots"][: host_starts[-1]],
                causal=False,
            )
            metadata = dict.fromkeys(self._group.layer_names, self._group.get_metadata_builder().build(0, common))
        return set_forward_context(metadata, self._config, num_tokens=int(arrays[starts][-1]), slot_mapping=slots)

    def _write(
        self, stock: Callable, write_kv: Callable, layer: Any, key: Tensor, value: Tensor, cache: Tensor, slots: Tensor
    ) -> None:
        if (tensors := self._tensors) is None:
            return stock(layer, key, value, cache, slots)
        size = layer.head_size
        caches = attention.cache_views(cache, size) if self._plain_cpu else cache.transpose(1, 2).split(size, -1)
        write_kv(key, value, *caches, tensors["token_rows"], tensors["positions"], tensors["page_table"])

    def _attend_on_cpu(
        self, stock: Callable, layer: Any, query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any
    ) -> Tensor:
        output = stock(layer, query, key, value, *args, **kwargs)
        for start, end in pairwise(self._whole_rows):
            output[start:end] = attention.attend_whole_row(query[start:end], key[start:end], value[start:end])
        return output
