"""The persistent input buffers. Their addresses never change, so CUDA graphs can read them.

A batch's sequences lie end to end, without padding. Attention sees *segments* where vLLM has
requests. A segment is a run of one sequence's tokens that all attend to the same positions. A
bidirectional sequence is one segment, and a block-causal one has a segment for each block.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from vllm.utils.math_utils import round_up
from vllm.v1.utils import CpuGpuBuffer

from vllm_blockserve.worker.device_io import ALIGNMENT, EXTRA_BYTES, PendingUpload, typed_views

Array = TypeVar("Array", np.ndarray, Tensor)


class BatchSizes(NamedTuple):
    num_tokens: int
    num_segments: int
    num_seqs: int
    num_proposals: int
    num_block_tokens: int
    num_pages: int
    max_query_len: int  # The most tokens in one segment.
    max_seq_len: int


@dataclass(slots=True)
class InputArrays(Generic[Array]):
    """The inputs of one forward pass. They are int32, unless `FIELD_DTYPES` says otherwise."""

    # For the model.
    input_ids: Array  # [num_tokens]
    positions: Array  # [num_tokens]

    # For attention.
    segment_indices: Array  # [num_tokens]: each token's segment
    query_start_loc: Array  # [num_segments + 1]
    seq_lens: Array  # [num_segments]
    first_page_indices: Array  # [num_segments]: into page_ids
    last_page_indices: Array  # [num_segments]: into page_ids
    page_ids: Array  # [num_pages]: vLLM's null page, then the pages of each sequence

    # For the `propose` kernel.
    logits_indices: Array  # [num_proposals]: into input_ids
    temperatures: Array  # [num_proposals]
    noise_keys: Array  # [2 * num_proposals]
    confidence_metrics: Array  # [num_proposals]

    # For the `transfer` kernel.
    block_token_ids: Array  # [num_block_tokens]: the block of each sequence
    mask_indices: Array  # [num_proposals]: into block_token_ids
    proposal_start_loc: Array  # [num_seqs + 1]
    unmasking_rules: Array  # [num_seqs]
    thresholds: Array  # [num_seqs]


# A compiled model has dropped its guards, and misreads ids and positions unless they have the
# dtypes that vLLM gives them.
FIELD_DTYPES = {"positions": np.int64, "temperatures": np.float32, "thresholds": np.float32}


def _field_lengths(sizes: BatchSizes) -> dict[str, int]:
    """The length of each field of `InputArrays`, in the order in which they lie in memory."""
    return {
        "input_ids": sizes.num_tokens,
        "positions": sizes.num_tokens,
        "segment_indices": sizes.num_tokens,
        "query_start_loc": sizes.num_segments + 1,
        "seq_lens": sizes.num_segments,
        "first_page_indices": sizes.num_segments,
        "last_page_indices": sizes.num_segments,
        "logits_indices": sizes.num_proposals,
        "temperatures": sizes.num_proposals,
        "noise_keys": 2 * sizes.num_proposals,
        "confidence_metrics": sizes.num_proposals,
        "block_token_ids": sizes.num_block_tokens,
        "mask_indices": sizes.num_proposals,
        "proposal_start_loc": sizes.num_seqs + 1,
        "unmasking_rules": sizes.num_seqs,
        "thresholds": sizes.num_seqs,
        # This can be the largest by far. It is last, so that only the part in use is copied.
        "page_ids": sizes.num_pages,
    }


class _Field(NamedTuple):
    offset: int  # In bytes.
    length: int
    dtype: np.dtype


def _lay_out_fields(capacity: BatchSizes) -> tuple[dict[str, _Field], int]:
    """Return each field's place in one byte buffer, and the bytes that all of them take."""
    fields = {}
    num_bytes = 0
    for name, length in _field_lengths(capacity).items():
        dtype = np.dtype(FIELD_DTYPES.get(name, np.int32))
        fields[name] = _Field(offset=num_bytes, length=length, dtype=dtype)
        num_bytes += round_up(length * dtype.itemsize, ALIGNMENT)
    return fields, num_bytes


class InputBatch(NamedTuple):
    """One pass's view of the buffers."""

    sizes: BatchSizes
    host: InputArrays[np.ndarray]  # Whole, since few are read here.
    device: InputArrays[Tensor]  # Cut to `sizes`.


class InputBuffers:
    """All fields are views of a single `CpuGpuBuffer` of bytes, so one copy uploads them all."""

    def __init__(self, capacity: BatchSizes, device: torch.device) -> None:
        self.capacity = capacity
        self._device = device
        self._buffer = self.allocate(self.num_bytes(capacity))

        fields, _ = _lay_out_fields(capacity)
        self._page_ids_offset = fields["page_ids"].offset
        arrays = {}
        self._tensors = {}
        for name, (offset, length, dtype) in fields.items():
            arrays[name], self._tensors[name] = typed_views(self._buffer, offset, length, dtype)
        self.host: InputArrays[np.ndarray] = InputArrays(**arrays)

    @staticmethod
    def num_bytes(capacity: BatchSizes) -> int:
        _, num_field_bytes = _lay_out_fields(capacity)
        return num_field_bytes + EXTRA_BYTES

    def allocate(self, num_bytes: int) -> CpuGpuBuffer:
        return CpuGpuBuffer(num_bytes, dtype=torch.uint8, device=self._device)

    def view(self, sizes: BatchSizes) -> InputBatch:
        lengths = _field_lengths(sizes)
        tensors = {name: tensor[: lengths[name]] for name, tensor in self._tensors.items()}
        return InputBatch(sizes=sizes, host=self.host, device=InputArrays(**tensors))

    def pad(self, sizes: BatchSizes, padded: BatchSizes) -> None:
        """Extend the host's inputs to the sizes of a CUDA graph.

        The added segments and sequences are empty. The added tokens belong to the first added
        segment, and so write their KV to the null page, which vLLM gives to no request.
        """
        host = self.host
        tokens = slice(sizes.num_tokens, padded.num_tokens)
        host.input_ids[tokens] = 0
        host.positions[tokens] = 0
        host.segment_indices[tokens] = sizes.num_segments

        segments = slice(sizes.num_segments, padded.num_segments)
        host.query_start_loc[sizes.num_segments : padded.num_segments + 1] = sizes.num_tokens
        host.seq_lens[segments] = 0
        host.first_page_indices[segments] = 0
        host.last_page_indices[segments] = 0

        host.logits_indices[sizes.num_proposals : padded.num_proposals] = 0
        host.proposal_start_loc[sizes.num_seqs : padded.num_seqs + 1] = sizes.num_proposals

    def prepare_upload(self, sizes: BatchSizes) -> PendingUpload:
        """The copy of these inputs to the device. The caller may add arrays before it sends it."""
        num_page_bytes = round_up(sizes.num_pages * self.host.page_ids.itemsize, ALIGNMENT)
        return PendingUpload(self._buffer, self._page_ids_offset + num_page_bytes, self.allocate)
