"""What makes a pass faster on a CPU."""

import ctypes
import os
import platform

import torch.nn.functional as F
from torch import Tensor

# The parameters of glibc's mallopt.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
KEPT_BYTES = 2**29


def bound_kernel_cache() -> None:
    """oneDNN keeps a kernel for each number of tokens, and nearly every pass has a new one. Call before its first use.

    With its default of 1,024 entries, a busy worker grows by hundreds of megabytes.
    """
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "32")


def keep_freed_memory() -> None:
    """glibc gives large activations back to the system at once, so every layer would fault their pages in again."""
    tuned = any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned and "malloc" not in os.environ.get("GLIBC_TUNABLES", ""):
        for parameter in (M_TRIM_THRESHOLD, M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, KEPT_BYTES)


def cache_views(cache: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
    """Keys and values as [page, slot, head, channel]. The CPU back end keeps each page's keys transposed."""
    keys, values = cache.flatten(2).chunk(2, -1)
    return keys.unflatten(2, (head_size, -1)).permute(0, 3, 1, 2), values.unflatten(2, (-1, head_size)).transpose(1, 2)


def attend_whole_row(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    """A refresh has all its keys at hand, and PyTorch's dense attention is faster than the paged one."""
    query, key, value = (part.transpose(0, 1)[None] for part in (query, key, value))
    return F.scaled_dot_product_attention(query, key, value, enable_gqa=True)[0].transpose(0, 1)
