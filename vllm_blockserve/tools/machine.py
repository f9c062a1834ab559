"""What a measurement or a bug report says of where it was made."""

import platform
from importlib import metadata
from typing import Any

import cpuinfo
import psutil
import torch


def device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def wait_for_device() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def versions() -> dict[str, str]:
    import vllm

    found = {"python": platform.python_version(), "vllm": vllm.__version__}
    for package in ("vllm-blockserve", "torch", "triton", "transformers"):
        found[package] = next((each.version for each in metadata.distributions(name=package)), "not installed")
    return found


def hardware() -> dict[str, Any]:
    return {
        "cpu": cpuinfo.get_cpu_info().get("brand_raw", platform.machine()),
        "cpu_vectors": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "gpus": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
    }
