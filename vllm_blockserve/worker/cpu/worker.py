"""BlockServe's worker on a CPU, where a pass is bound by arithmetic and not by launches."""

from typing import Any

import torch
from torch import Tensor
from vllm.v1.utils import CpuGpuBuffer
from vllm.v1.worker.cpu_worker import CPUWorker
from vllm.v1.worker.worker_base import CompilationTimes

from vllm_blockserve import compat
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.base import BlockWorkerBase
from vllm_blockserve.worker.cpu import allocator, moe
from vllm_blockserve.worker.cpu.attention import CpuPagedAttention
from vllm_blockserve.worker.cpu.backbone import SkippingBackbone
from vllm_blockserve.worker.cpu.model import install_optimizations
from vllm_blockserve.worker.cpu.weight_updates import CpuWeightUpdates
from vllm_blockserve.worker.inputs import InputBuffers


class HostBuffer(CpuGpuBuffer):
    """A buffer whose two sides are the same memory, so that nothing is copied."""

    def __init__(self, num_bytes: int) -> None:
        super().__init__(num_bytes, dtype=torch.uint8, device=torch.device("cpu"), pin_memory=False)
        self.gpu: Tensor = self.cpu

    def copy_to_gpu(self, n: int | None = None) -> Tensor:
        return self.gpu


class CpuInputBuffers(InputBuffers):
    def allocate(self, num_bytes: int) -> CpuGpuBuffer:
        return HostBuffer(num_bytes)


class CpuWorker(BlockWorkerBase, CPUWorker):
    buffers_class = CpuInputBuffers
    weight_updates_class = CpuWeightUpdates
    uses_triton_by_default = False
    cuda_graph_report = "none: this device has no CUDA graphs"

    def load_model(self, *args: Any, **kwargs: Any) -> None:
        allocator.limit_onednn_cache()
        install_optimizations()
        if self.lora_config:
            compat.patch_cpu_lora_leak()
        if self.parallel_config.enable_expert_parallel:
            moe.compute_local_experts_only()
        super().load_model(*args, **kwargs)

    def compile_or_warm_up_model(self) -> CompilationTimes:
        compilation_times = super().compile_or_warm_up_model()
        model = self.model_runner.get_model()
        backbone_class = (
            SkippingBackbone if getattr(model, "skips_last_layer", False) else EagerBackbone
        )
        with torch.inference_mode():
            attention = CpuPagedAttention(self.model_runner, self.vllm_config)
            self.init_block_runner(attention, backbone_class(model, attention))
            # This comes after loading, so that the memory that loading needed is given back.
            allocator.keep_freed_memory()
            self.measure_draft_token_budget()
        return compilation_times
