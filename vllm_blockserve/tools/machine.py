"""What a measurement or a bug report says of where it was made, and that device's own limits."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import cpuinfo
import psutil
import torch

PRODUCT_ROWS = 1024
READ_BYTES = 2**28  # More than any cache holds.


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def device_for_a_copy(num_bytes: int) -> torch.device:
    """The GPU, if it has room for this much beside the engine."""
    return (
        device()
        if torch.cuda.is_available() and torch.cuda.mem_get_info()[0] > 1.1 * num_bytes
        else torch.device("cpu")
    )


def wait_for_device() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def versions() -> dict[str, str]:
    import vllm

    found = {"python": platform.python_version(), "vllm": vllm.__version__}
    for package in ("vllm-blockserve", "torch", "triton", "transformers"):
        found[package] = next(
            (each.version for each in metadata.distributions(name=package)), "not installed"
        )
    return found


def hardware() -> dict[str, Any]:
    return {
        "cpu": cpuinfo.get_cpu_info().get("brand_raw", platform.machine()),
        "cpu_vectors": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "gpus": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
    }


def product_rate(shapes: list[tuple[int, int]], dtype: torch.dtype, seconds: float) -> float:
    """FLOPs a second of F.linear with weights of these shapes."""
    sizes = [((PRODUCT_ROWS, shape[1]), shape) for shape in shapes]
    pairs = [[torch.randn(size, dtype=dtype, device=device()) for size in pair] for pair in sizes]
    calls = _calls_a_second(lambda: [torch.nn.functional.linear(*pair) for pair in pairs], seconds)
    return calls * sum(2 * PRODUCT_ROWS * outputs * inputs for outputs, inputs in shapes)


def reading_rate() -> float:
    """Bytes a second from the device's memory."""
    return READ_BYTES * _calls_a_second(torch.ones(READ_BYTES // 4, device=device()).sum, 0.1)


def _calls_a_second(call: Callable[[], Any], seconds: float) -> float:
    call()
    wait_for_device()
    count, began = 0, time.perf_counter()
    while time.perf_counter() - began < seconds:
        call()
        wait_for_device()
        count += 1
    return count / (time.perf_counter() - began)
