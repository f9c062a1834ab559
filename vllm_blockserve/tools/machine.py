"""This machine's versions, hardware and peak speeds, for benchmark results and bug reports."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import cpuinfo
import psutil
import torch
import torch.nn.functional as F

NUM_MATMUL_TOKENS = 1024
NUM_BANDWIDTH_BYTES = 2**28  # More than any processor cache holds.
MEMORY_HEADROOM = 1.1


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def device_with_room_for(num_bytes: int) -> torch.device:
    """The GPU if it has this much memory free, and otherwise the CPU."""
    if torch.cuda.is_available():
        num_free_bytes, _ = torch.cuda.mem_get_info()
        if num_free_bytes > MEMORY_HEADROOM * num_bytes:
            return torch.device("cuda")
    return torch.device("cpu")


def wait_for_device() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def versions() -> dict[str, str]:
    import vllm

    found = {"python": platform.python_version(), "vllm": vllm.__version__}
    for package in ("vllm-blockserve", "torch", "triton", "transformers"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def hardware() -> dict[str, Any]:
    return {
        "cpu": cpuinfo.get_cpu_info().get("brand_raw", platform.machine()),
        "cpu_vectors": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "gpus": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
    }


def matmul_rate(shapes: list[tuple[int, int]], dtype: torch.dtype, seconds: float) -> float:
    """Measure the FLOP/s of `F.linear`, with weights of these (output size, input size) shapes."""
    operands = []
    num_flops = 0
    for output_size, input_size in shapes:
        inputs = torch.randn(NUM_MATMUL_TOKENS, input_size, dtype=dtype, device=device())
        weight = torch.randn(output_size, input_size, dtype=dtype, device=device())
        operands.append((inputs, weight))
        num_flops += 2 * NUM_MATMUL_TOKENS * output_size * input_size

    def run_matmuls() -> list[torch.Tensor]:
        return [F.linear(inputs, weight) for inputs, weight in operands]

    return num_flops * _calls_per_second(run_matmuls, seconds)


def memory_bandwidth() -> float:
    """Measure how many bytes per second the device reads from its memory."""
    buffer = torch.ones(NUM_BANDWIDTH_BYTES // torch.float32.itemsize, device=device())
    return NUM_BANDWIDTH_BYTES * _calls_per_second(buffer.sum, seconds=0.1)


def _calls_per_second(call: Callable[[], object], seconds: float) -> float:
    call()  # The first call has one-time costs.
    wait_for_device()
    num_calls = 0
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        call()
        wait_for_device()
        num_calls += 1
    return num_calls / (time.perf_counter() - start)
