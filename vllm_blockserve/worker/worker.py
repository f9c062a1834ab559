"""The worker of this machine's platform, under the one name that vLLM's configuration holds."""

from vllm.platforms import current_platform

if current_platform.is_cpu():
    from vllm_blockserve.worker.on_cpu import CpuWorker as BlockWorker
else:
    from vllm_blockserve.worker.on_gpu import GpuWorker as BlockWorker  # type: ignore[assignment]

__all__ = ["BlockWorker"]
