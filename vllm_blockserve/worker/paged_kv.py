"""vLLM's paged KV as one pass uses it: our write, and the back end's own two-way attention."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm.forward_context import get_forward_context, set_forward_context
from vllm.v1.attention.backend import CommonAttentionMetadata

PASS_KEY = "blockserve_pass"


class PagedKV:
    def __init__(self, model_runner: Any, vllm_config: Any) -> None:
        self._config = vllm_config
        ((self._group,),) = model_runner.attn_groups
        layers = [block.self_attn.attn for block in model_runner.get_model().model.layers]
        self.layers, self.last_layer = layers, layers[-1]
        self.kernel_page_size = self.last_layer.kv_cache.shape[2]
        self.backend = self._group.backend.get_name()

    def write_with(self, write_kv: Callable[..., None]) -> None:
        for layer in self.layers:
            if caches := self._cache_views(layer):
                layer.impl.do_kv_cache_update = _hooked(layer.impl.do_kv_cache_update, write_kv, caches)

    def _cache_views(self, layer: Any) -> Callable[[Tensor], tuple[Tensor, ...]] | None:
        """How to see a layer's cache as keys and values of [page, slot, head, channel], if strides can say it."""
        size = layer.head_size
        if self.backend != "CPU_ATTN":
            return lambda cache: cache.transpose(1, 2).split(size, -1)
        if layer.isa not in ("vec", "vec16"):  # AMX and NEON interleave their pages.
            return None

        def cpu_views(cache: Tensor) -> tuple[Tensor, ...]:
            keys, values = cache.flatten(2).chunk(2, -1)
            return keys.unflatten(2, (size, -1)).permute(0, 3, 1, 2), values.unflatten(2, (-1, size)).transpose(1, 2)

        return cpu_views

    def clear(self, pages: Tensor) -> None:
        """Some back ends read past a row's end and weigh it by zero, which would not cancel another request's NaN."""
        if len(pages):
            for layer in self.layers:
                layer.kv_cache.index_fill_(0, pages, 0)

    def attend(
        self, starts: str, arrays: dict[str, np.ndarray], tensors: dict[str, Tensor], write: bool
    ) -> AbstractContextManager:
        """The context in which the queries that `arrays[starts]` divides into rows attend to their whole rows."""
        host_starts, widths = arrays[starts], arrays["widths"]
        num_tokens = int(host_starts[-1])
        common = CommonAttentionMetadata(
            query_start_loc=tensors[starts],
            query_start_loc_cpu=torch.from_numpy(host_starts),
            seq_lens=tensors["widths"],
            seq_lens_cpu_upper_bound=torch.from_numpy(widths),
            num_reqs=len(widths),
            num_actual_tokens=num_tokens,
            max_query_len=int(np.diff(host_starts).max()),
            max_seq_len=int(widths.max()),
            block_table_tensor=tensors["page_table"],
            slot_mapping=tensors["slots"][:num_tokens],
            causal=False,
        )
        names = self._group.layer_names
        metadata = dict.fromkeys(names, self._group.get_metadata_builder().build(0, common))
        slot_mapping = dict.fromkeys(names, tensors["slots"]) | {PASS_KEY: tensors} if write else {}
        return set_forward_context(metadata, self._config, num_tokens=num_tokens, slot_mapping=slot_mapping)

    def write_last_layer(self, key: Tensor, value: Tensor, slots: Tensor) -> None:
        layer = self.last_layer
        key, value = (part.unflatten(-1, (-1, layer.head_size)) for part in (key, value))
        layer.impl.do_kv_cache_update(layer, key, value, layer.kv_cache, slots)


def _hooked(stock: Callable[..., None], write_kv: Callable[..., None], views: Callable) -> Callable[..., None]:
    def do_kv_cache_update(layer: Any, key: Tensor, value: Tensor, kv_cache: Tensor, slots: Tensor) -> None:
        if (tensors := get_forward_context().slot_mapping.get(PASS_KEY)) is None:  # One of vLLM's own dummy runs.
            stock(layer, key, value, kv_cache, slots)
        else:
            write_kv(key, value, *views(kv_cache), tensors["token_rows"], tensors["positions"], tensors["page_table"])

    return do_kv_cache_update
