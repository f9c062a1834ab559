"""Memory settings for a CPU worker's process."""

import ctypes
import os
import platform

ONEDNN_CACHE_CAPACITY = 32

# Parameters of glibc's mallopt.
M_TRIM_THRESHOLD = -1
M_MMAP_THRESHOLD = -3
MAX_KEPT_BYTES = 512 * 2**20


def limit_onednn_cache() -> None:
    """Limit oneDNN's cache of compiled kernels. This must be called before its first use.

    oneDNN compiles a kernel for each number of tokens, and nearly every forward pass has a new
    one. With the default of 1,024 entries, a busy worker grows by hundreds of megabytes.
    """
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", str(ONEDNN_CACHE_CAPACITY))


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, unless the user has tuned its allocator.

    By default it returns large activations to the system at once, so every layer pays for their
    page faults again.
    """
    if platform.libc_ver()[0] != "glibc" or _user_tuned_malloc():
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(M_TRIM_THRESHOLD, MAX_KEPT_BYTES)
    libc.mallopt(M_MMAP_THRESHOLD, MAX_KEPT_BYTES)


def _user_tuned_malloc() -> bool:
    if "malloc" in os.environ.get("GLIBC_TUNABLES", ""):
        return True
    return any(name.startswith("MALLOC_") and "THRESHOLD" in name for name in os.environ)
