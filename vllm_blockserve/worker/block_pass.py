"""One forward pass over rows in any mix of states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from vllm_blockserve.decoding.rows import PassResult, Row
from vllm_blockserve.worker import device_io, packing
from vllm_blockserve.worker.paged_kv import PagedKV
from vllm_blockserve.worker.sampler import Sampler, row_arrays


@dataclass
class BlockPass:
    model: Any
    kv: PagedKV
    sampler: Sampler
    device: torch.device
    page_size: int

    def __call__(self, rows: Sequence[Row]) -> PassResult:
        arrays = packing.pack(rows, self.page_size, self.kv.kernel_page_size, self.model.config.logit_shift)
        tensors, row_tensors = self._upload(arrays, row_arrays(rows))
        self.kv.clear(tensors["ragged_pages"])
        with self.kv.for_all_tokens(arrays, tensors):
            picked = self.run_trunk(tensors)
        # Two-way attention doesn't ask where a query stands, so the masked positions can go on alone.
        with self.kv.for_proposals(arrays, tensors):
            hidden = self.model.finish(*picked)
        return self.sampler(hidden, rows, tensors, row_tensors)

    def run_trunk(self, tensors: dict[str, torch.Tensor]) -> list[torch.Tensor]:
        """Write every layer's KV, and give what the last layer needs of the proposing positions."""
        query, key, value, residual = self.model.model(tensors["input_ids"], tensors["positions"])
        self.kv.write_last_layer(key, value, tensors["slots"])
        return [part.index_select(0, tensors["picks"]) for part in (query, key, value, residual)]

    def _upload(
        self, arrays: dict[str, np.ndarray], by_row: dict[int, dict[str, np.ndarray]]
    ) -> tuple[dict[str, torch.Tensor], dict[int, dict[str, torch.Tensor]]]:
        everything: dict[Any, np.ndarray] = dict(arrays)
        everything |= {(index, name): array for index, own in by_row.items() for name, array in own.items()}
        sent = device_io.upload(everything, self.device)
        return sent, {index: {name: sent[index, name] for name in own} for index, own in by_row.items()}
