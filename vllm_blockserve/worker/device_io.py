"""Many arrays in one copy to the device, and many tensors in one copy back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from vllm.utils.gpu_sync_debug import gpu_sync_allowed
from vllm.utils.platform_utils import is_pin_memory_available

# Compiled kernels assume that their inputs start on such a boundary.
ALIGNMENT = 64
TORCH_TYPES = {
    np.dtype(np.int32): torch.int32,
    np.dtype(np.int64): torch.int64,
    np.dtype(np.float32): torch.float32,
}


class Mirror:
    """Bytes on the host and as many on the device. On a CPU they are the same bytes."""

    def __init__(self, size: int, device: torch.device) -> None:
        apart = device.type != "cpu"
        self.size = aligned(size)
        self.staged = torch.zeros(
            self.size, dtype=torch.uint8, pin_memory=apart and is_pin_memory_available()
        )
        self.sent = (
            torch.zeros(self.size, dtype=torch.uint8, device=device) if apart else self.staged
        )
        self._bytes = self.staged.numpy()

    def views(self, start: int, length: int, dtype: np.dtype) -> tuple[np.ndarray, Tensor]:
        own = slice(start, start + length * dtype.itemsize)
        return self._bytes[own].view(dtype), self.sent[own].view(TORCH_TYPES[dtype])


def aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def upload(mirror: Mirror, size: int) -> None:
    """The host must leave these bytes alone until it has waited for the device."""
    if mirror.sent is not mirror.staged:
        mirror.sent[:size].copy_(mirror.staged[:size], non_blocking=True)


def join(tensors: Sequence[Tensor]) -> Tensor:
    """Each tensor is int32 or float32, and has one dimension."""
    return torch.cat(
        [tensor if tensor.dtype == torch.int32 else tensor.view(torch.int32) for tensor in tensors]
    )


def download(joined: Tensor) -> np.ndarray:
    """The one place where a pass waits for the device."""
    with gpu_sync_allowed():
        return joined.cpu().numpy()
