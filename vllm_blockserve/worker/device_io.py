"""Copies between the host and the device. A forward pass makes one in each direction."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from vllm.utils.gpu_sync_debug import gpu_sync_allowed
from vllm.utils.math_utils import round_up
from vllm.v1.utils import CpuGpuBuffer

# Compiled kernels assume that each input starts at a multiple of this many bytes.
ALIGNMENT = 64
# Room for the arrays that only some passes have, such as logit biases and grammar bitmasks.
EXTRA_BYTES = 2**23
TORCH_DTYPES = {
    np.dtype(np.int32): torch.int32,
    np.dtype(np.int64): torch.int64,
    np.dtype(np.float32): torch.float32,
}


def typed_views(
    buffer: CpuGpuBuffer, offset: int, length: int, dtype: np.dtype
) -> tuple[np.ndarray, Tensor]:
    """View a byte buffer, from `offset` on, as an array on the host and a tensor on the device."""
    span = slice(offset, offset + length * dtype.itemsize)
    return buffer.np[span].view(dtype), buffer.gpu[span].view(TORCH_DTYPES[dtype])


class PendingUpload:
    """One pass's copy to the device: the inputs already in a buffer, and arrays added after."""

    def __init__(
        self, buffer: CpuGpuBuffer, num_bytes_filled: int, allocate: Callable[[int], CpuGpuBuffer]
    ) -> None:
        self._buffer = buffer
        self._num_bytes_filled = num_bytes_filled
        self._allocate = allocate
        self._full_buffers: list[tuple[CpuGpuBuffer, int]] = []

    def add(self, array: np.ndarray) -> Tensor:
        """Return a device tensor that will hold the array's values after `send`."""
        num_bytes = round_up(array.nbytes, ALIGNMENT)
        if self._num_bytes_filled + num_bytes > len(self._buffer.np):
            # This is rare, so a temporary buffer and a further copy will do.
            self._full_buffers.append((self._buffer, self._num_bytes_filled))
            self._buffer = self._allocate(max(num_bytes, EXTRA_BYTES))
            self._num_bytes_filled = 0
        on_host, on_device = typed_views(
            self._buffer, self._num_bytes_filled, array.size, array.dtype
        )
        on_host[:] = array.ravel()
        self._num_bytes_filled += num_bytes
        return on_device if array.ndim == 1 else on_device.view(array.shape)

    def add_optional(self, array: np.ndarray | None) -> Tensor | None:
        return None if array is None else self.add(array)

    def send(self) -> None:
        for buffer, num_bytes in self._full_buffers:
            upload(buffer, num_bytes)
        upload(self._buffer, self._num_bytes_filled)


def upload(buffer: CpuGpuBuffer, num_bytes: int) -> None:
    """Start the copy. The host must not change these bytes before the pass's `download`."""
    buffer.copy_to_gpu(num_bytes)


def pack_results(tensors: Sequence[Tensor]) -> Tensor:
    """Concatenate one-dimensional int32 and float32 tensors, so that one copy fetches them all."""
    return torch.cat(
        [tensor if tensor.dtype == torch.int32 else tensor.view(torch.int32) for tensor in tensors]
    )


def download(packed: Tensor) -> np.ndarray:
    """Copy the results to the host. This is the only place where a pass waits for the device."""
    with gpu_sync_allowed():
        return packed.cpu().numpy()


class ResultReader:
    """Reads back, in order, the tensors that were given to `pack_results`."""

    def __init__(self, packed: np.ndarray) -> None:
        self._packed = packed
        self._offset = 0

    def read_ints(self, length: int) -> np.ndarray:
        start = self._offset
        self._offset += length
        return self._packed[start : self._offset]

    def read_floats(self, length: int) -> np.ndarray:
        return self.read_ints(length).view(np.float32)
