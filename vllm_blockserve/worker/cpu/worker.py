"""Our worker on a CPU, where a pass is bound by arithmetic and each product saved counts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from vllm.forward_context import set_forward_context
from vllm.v1.worker.cpu_worker import CPUWorker

from vllm_blockserve import compat
from vllm_blockserve.worker.attention import Addresses, PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.base import BlockWorkerBase
from vllm_blockserve.worker.cpu import allocator, dense_attention, moe
from vllm_blockserve.worker.inputs import Counts, Inputs


class CpuWorker(BlockWorkerBase, CPUWorker):
    def load_model(self, *args: Any, **kwargs: Any) -> None:
        allocator.bound_kernel_cache()
        if self.lora_config:
            compat.keep_cpu_lora_to_its_tokens()
        if self.parallel_config.enable_expert_parallel:
            moe.keep_to_own_experts()
        super().load_model(*args, **kwargs)

    def compile_or_warm_up_model(self) -> Any:
        times = super().compile_or_warm_up_model()
        trunk = (
            SkippingBackbone
            if getattr(self.model_runner.get_model(), "skips", False)
            else EagerBackbone
        )
        with torch.inference_mode():
            self.build_pass(
                CpuPagedAttention(self.model_runner, self.vllm_config),
                trunk,
                triton_by_default=False,
            )
            allocator.keep_freed_memory()  # Only now, so that what loading needed is given back.
            self.measure_room_for_drafts()
        return times


class CpuPagedAttention(PagedAttention):
    """Rows that compute all their positions attend densely."""

    def __init__(self, model_runner: Any, vllm_config: Any) -> None:
        super().__init__(model_runner, vllm_config)
        # AMX and NEON interleave their pages, which no strides describe, and have fast attention of their own.
        self._plain = (
            self.backend == "CPU_ATTN"
            and self.last_layer.isa in ("vec", "vec16")
            and super().takes_our_write
        )
        self._whole_rows: list[int] = []

    @property
    def takes_our_write(self) -> bool:
        return self._plain or (self.backend != "CPU_ATTN" and super().takes_our_write)

    def install(self, write_kv: Callable[..., None]) -> None:
        super().install(write_kv)
        for layer in self.layers:
            if self._plain and layer not in self.windowed_layers:
                layer.impl.forward = partial(self._attend, layer.impl.forward)

    def write_last_layer(self, key: Tensor, value: Tensor, slots: Tensor) -> None:
        layer = self.last_layer
        key, value = (part.unflatten(-1, (-1, layer.head_size)) for part in (key, value))
        layer.impl.do_kv_cache_update(layer, key, value, layer.kv_cache, slots)

    @contextmanager
    def for_proposals(
        self, host: Inputs[np.ndarray], inputs: Inputs[Tensor], counts: Counts, addresses: Addresses
    ) -> Iterator[None]:
        """Within this, the proposing positions alone attend to their rows, and nothing is written."""
        starts, counts = (
            (host.proposal_starts, inputs.proposal_starts),
            counts._replace(tokens=counts.proposals),
        )
        metadata = self._metadata(starts, (host.widths, inputs.widths), counts, addresses)
        with set_forward_context(metadata, self._config, num_tokens=counts.tokens, slot_mapping={}):
            yield

    def _all_tokens_metadata(
        self, host: Inputs[np.ndarray], inputs: Inputs[Tensor], counts: Counts, addresses: Addresses
    ) -> dict[str, Any] | None:
        starts, paged = host.query_starts[: counts.segments + 1], counts.segments
        while self._plain and paged and starts[paged] - starts[paged - 1] == host.widths[paged - 1]:
            paged -= 1  # Refreshes come last in a pass.
        self._whole_rows = starts[paged:].tolist()
        if paged == counts.segments:
            return super()._all_tokens_metadata(host, inputs, counts, addresses)
        if not paged:
            return None  # With none, the back end does nothing.
        return self._metadata(
            (starts, inputs.query_starts[: paged + 1]),
            (host.widths, inputs.widths[:paged]),
            counts._replace(tokens=self._whole_rows[0], segments=paged),
            addresses._replace(page_table=addresses.page_table[:paged]),
        )

    def _keys_and_values(self, cache: Tensor, head_size: int) -> tuple[Tensor, ...]:
        return (
            dense_attention.cache_views(cache, head_size)
            if self._plain
            else super()._keys_and_values(cache, head_size)
        )

    def _attend(
        self,
        stock: Callable,
        layer: Any,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        *args: Any,
        **kwargs: Any,
    ) -> Tensor:
        output = stock(layer, query, key, value, *args, **kwargs)
        for start, end in pairwise(self._whole_rows if self._writing else ()):
            output[start:end] = dense_attention.attend_whole_row(
                query[start:end], key[start:end], value[start:end]
            )
        return output


class SkippingBackbone(EagerBackbone):
    """Two-way attention doesn't ask where a query stands, so in the last layer the masked positions go on alone."""

    kv: CpuPagedAttention

    def __call__(self, inputs: Inputs[Tensor], counts: Counts, num_adapters: int) -> Tensor:
        with self.kv.attending(self.buffers.host, inputs, counts) as addresses:
            picked = self.run_to_last_layer(inputs, addresses)
        if not counts.proposals:
            return picked[0]
        with self.kv.for_proposals(self.buffers.host, inputs, counts, addresses):
            return self.model.finish(*picked)

    def run_to_last_layer(self, inputs: Inputs[Tensor], addresses: Addresses) -> list[Tensor]:
        """Write every layer's KV, and give what the last layer needs of the proposing positions."""
        query, key, value, residual = self.model.model(inputs.input_ids, inputs.positions)
        self.kv.write_last_layer(key, value, addresses.slots)
        return [part.index_select(0, inputs.picks) for part in (query, key, value, residual)]
