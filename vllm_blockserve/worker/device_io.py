"""Many arrays in one copy to the device, and many tensors in one copy back."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Key = TypeVar("Key", bound=Hashable)

# Compiled kernels assume that their inputs start on such a boundary.
ALIGNMENT = 64
TORCH_TYPES = {np.dtype(np.int32): torch.int32, np.dtype(np.int64): torch.int64, np.dtype(np.float32): torch.float32}


def upload(arrays: Mapping[Key, np.ndarray], device: torch.device) -> dict[Key, Tensor]:
    """Each array has one or two dimensions."""
    starts, size = [], 0
    for array in arrays.values():
        starts.append(size)
        size += -(-array.nbytes // ALIGNMENT) * ALIGNMENT
    staging = torch.empty(size, dtype=torch.uint8, pin_memory=device.type == "cuda")
    staged_bytes = staging.numpy()
    for start, array in zip(starts, arrays.values()):
        staged_bytes[start : start + array.nbytes] = array.ravel().view(np.uint8)
    sent = staging.to(device, non_blocking=True)
    typed = {numpy_type: sent.view(torch_type) for numpy_type, torch_type in TORCH_TYPES.items()}
    # One PyTorch call for each array, where slicing and two views would be three.
    return {
        key: typed[array.dtype].as_strided(array.shape, (*array.shape[1:], 1), start // array.itemsize)
        for start, (key, array) in zip(starts, arrays.items())
    }


def download(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Each tensor is int32 or float32."""
    received = torch.cat([tensor.flatten().view(torch.int32) for tensor in tensors]).cpu()
    pieces = received.split([tensor.numel() for tensor in tensors])
    return [piece.view(tensor.dtype).view(tensor.shape).numpy() for piece, tensor in zip(pieces, tensors)]
