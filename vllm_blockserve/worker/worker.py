"""`BlockWorker`, the class path that vLLM's configuration holds, is this platform's worker."""

from vllm.platforms import current_platform

if current_platform.is_cpu():
    from vllm_blockserve.worker.cpu.worker import CpuWorker as BlockWorker
else:
    from vllm_blockserve.worker.gpu.worker import GpuWorker as BlockWorker  # type: ignore[assignment]

__all__ = ["BlockWorker"]
