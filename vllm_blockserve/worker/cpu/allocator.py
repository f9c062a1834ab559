"""Keep a busy worker's memory small, and its pages mapped."""

import ctypes
import os
import platform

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
    if (
        platform.libc_ver()[0] == "glibc"
        and not tuned
        and "malloc" not in os.environ.get("GLIBC_TUNABLES", "")
    ):
        for parameter in (M_TRIM_THRESHOLD, M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, KEPT_BYTES)
