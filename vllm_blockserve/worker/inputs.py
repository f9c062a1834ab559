"""The inputs of every pass, at fixed addresses, so that a CUDA graph can read them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from vllm_blockserve.worker import device_io
from vllm_blockserve.worker.device_io import Mirror, aligned

Array = TypeVar("Array", np.ndarray, Tensor)
Key = TypeVar("Key", bound=Hashable)

# Room for the arrays that only some passes have. More than this goes in a copy of its own.
EXTRA_BYTES = 2**23


class Counts(NamedTuple):
    """The sizes of a pass. A segment is a run of a row's tokens that attend to the same positions."""

    tokens: int
    segments: int
    rows: int
    proposals: int
    block_tokens: int
    pages: int
    longest_segment: int
    widest: int


@dataclass(slots=True)
class Inputs(Generic[Array]):
    # A compiled model has dropped its guards, and misreads ids and positions of other types.
    input_ids: Array  # [token], int32
    positions: Array  # [token], int64
    token_segments: Array  # [token]
    query_starts: Array  # [segment + 1]: its first token
    widths: Array  # [segment]
    first_pages: Array  # [segment]: an index in `pages`
    last_pages: Array  # [segment]
    picks: Array  # [proposal]: the token whose logits it reads
    places: Array  # [proposal]: an index in `blocks`
    temperatures: Array  # [proposal], float32
    noise_keys: Array  # [2 * proposal]
    measures: Array  # [proposal]
    blocks: Array  # [block token]
    proposal_starts: Array  # [row + 1]
    rules: Array  # [row]
    limits: Array  # [row], float32
    pages: (
        Array  # [page]: page 0, then each row's. It is last, so that only the part in use is sent.
    )


def _lengths(counts: Counts) -> list[int]:
    """In the order of the fields."""
    tokens, segments, rows, proposals, block_tokens, pages, *_ = counts
    by_proposal = [proposals, proposals, proposals, 2 * proposals, proposals]
    return [
        *[tokens] * 3,
        segments + 1,
        *[segments] * 3,
        *by_proposal,
        block_tokens,
        rows + 1,
        rows,
        rows,
        pages,
    ]


def _layout(capacity: Counts) -> list[tuple[int, int, np.dtype]]:
    """Each field's first byte, length and type."""
    types, layout, size = (
        {"positions": np.int64, "temperatures": np.float32, "limits": np.float32},
        [],
        0,
    )
    for name, length in zip(Inputs.__dataclass_fields__, _lengths(capacity), strict=True):
        layout.append((size, length, dtype := np.dtype(types.get(name, np.int32))))
        size += aligned(length * dtype.itemsize)
    return layout


class PassBuffers:
    def __init__(self, capacity: Counts, device: torch.device) -> None:
        self.capacity, self._device = capacity, device
        layout = _layout(capacity)
        self._mirror, self._pages_start = Mirror(self.num_bytes(capacity), device), layout[-1][0]
        staged, self._sent = zip(*(self._mirror.views(*field) for field in layout))
        self.host: Inputs[np.ndarray] = Inputs(*staged)

    @staticmethod
    def num_bytes(capacity: Counts) -> int:
        return _layout(capacity)[-1][0] + 4 * capacity.pages + EXTRA_BYTES

    def view(self, counts: Counts) -> Inputs[Tensor]:
        return Inputs(*[field[:length] for field, length in zip(self._sent, _lengths(counts))])

    def pad(self, counts: Counts, padded: Counts) -> None:
        """Spare segments and rows are empty. Spare tokens write to page 0, which vLLM gives to no request."""
        host, tokens = self.host, slice(counts.tokens, padded.tokens)
        segments = slice(counts.segments, padded.segments)
        host.input_ids[tokens] = host.positions[tokens] = 0
        host.token_segments[tokens] = counts.segments
        host.query_starts[counts.segments : padded.segments + 1] = counts.tokens
        host.widths[segments] = host.first_pages[segments] = host.last_pages[segments] = 0
        host.picks[counts.proposals : padded.proposals] = 0
        host.proposal_starts[counts.rows : padded.rows + 1] = counts.proposals

    def send(self, counts: Counts, extras: Mapping[Key, np.ndarray]) -> dict[Key, Tensor]:
        """Copy the inputs to the device, and with them these other arrays of one dimension."""
        mirror, end, tensors = self._mirror, self._pages_start + aligned(4 * counts.pages), {}
        if end + (size := sum(aligned(array.nbytes) for array in extras.values())) > mirror.size:
            device_io.upload(mirror, end)
            mirror, end = Mirror(size, self._device), 0
        for key, array in extras.items():
            staged, tensors[key] = mirror.views(end, len(array), array.dtype)
            staged[:] = array
            end += aligned(array.nbytes)
        device_io.upload(mirror, end)
        return tensors
