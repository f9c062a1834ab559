"""Our worker on a GPU, with CUDA graphs that check themselves."""

from collections.abc import Callable
from typing import Any

import torch
from vllm import envs
from vllm.config import CompilationMode, CUDAGraphMode
from vllm.logger import init_logger
from vllm.platforms import current_platform
from vllm.v1.worker.gpu_worker import Worker

from blockserve_kernels.selection import Kernels
from vllm_blockserve import compat
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone, PiecewiseBackbone
from vllm_blockserve.worker.base import BlockWorkerBase
from vllm_blockserve.worker.dummy_runs import worst_of_ranks
from vllm_blockserve.worker.gpu import cuda_graphs, graph_check

logger = init_logger("vllm.blockserve")

ATTENTION_OPS = {"vllm::unified_attention_with_output", "vllm::unified_kv_cache_update"}


class GpuWorker(BlockWorkerBase, Worker):
    def init_device(self) -> None:
        """vLLM is left to capture piecewise graphs alone, since its whole ones are causal."""
        mode = self.compilation_config.cudagraph_mode
        self._whole, self._piecewise = mode.has_full_cudagraphs(), mode.has_piecewise_cudagraphs()
        if self._piecewise and (obstacle := _against_piecewise(self.vllm_config)):
            logger.warning("Passes that open a block run without CUDA graphs: %s", obstacle)
            self._piecewise = False
        self.compilation_config.cudagraph_mode = (
            CUDAGraphMode.PIECEWISE if self._piecewise else CUDAGraphMode.NONE
        )
        super().init_device()

    def reserved_bytes(self) -> int:
        return super().reserved_bytes() + (
            cuda_graphs.memory_bytes(self.vllm_config) if self._whole else 0
        )

    @torch.inference_mode()
    def time_pass(self, num_rows: int) -> dict[str, float]:
        times = (
            {"with graphs": self.dummy_runs.seconds(num_rows)}
            if self.block_runner.has_graphs
            else {}
        )
        with self.block_runner.without_graphs():
            return times | super().time_pass(num_rows)

    def _maybe_activate_jit_monitor(self) -> None:
        """vLLM calls this when its own warm-up is done, and from here on nothing may compile."""
        with torch.inference_mode():
            self.build_pass(
                kv := PagedAttention(self.model_runner, self.vllm_config),
                EagerBackbone,
                triton_by_default=True,
            )
            if kv.backend == "FLASHINFER" and current_platform.is_device_capability_family(100):
                logger.warning(
                    "vLLM knows of faults in FlashInfer's two-way attention on this GPU; use FLASH_ATTN"
                )
            self._eager = self.block_runner.backbone
            self.dummy_runs.warm_up()
            self._set_up_graphs(kv)
            self.measure_room_for_drafts()
        super()._maybe_activate_jit_monitor()

    def _set_up_graphs(self, kv: PagedAttention) -> None:
        verdicts = {"piecewise": "off", "full": "off"}
        if self._piecewise:
            verdicts["piecewise"] = self._try("piecewise", self._use_piecewise)
        if self._whole and kv.backend not in cuda_graphs.BACKENDS:
            verdicts["full"] = f"off, since {kv.backend} cannot run in them"
            logger.warning("Whole CUDA graphs are %s", verdicts["full"])
        elif self._whole:
            verdicts["full"] = self._try("full", self._use_whole)
        self.graph_report = "; ".join(f"{kind}: {verdict}" for kind, verdict in verdicts.items())
        logger.info("CUDA graphs: %s", self.graph_report)

    def _try(self, kind: str, turn_on: Callable[[], None]) -> str:
        block_runner, before = (
            self.block_runner,
            (self.block_runner.backbone, self.block_runner.full_graphs),
        )
        try:
            turn_on()
            fault = graph_check.mismatch(
                self.dummy_runs,
                self.model_config.dtype,
                self.compilation_config.max_cudagraph_capture_size,
            )
        except Exception as error:  # Drivers and kernels raise all kinds.
            fault = f"{type(error).__name__}: {error}"
        if not worst_of_ranks(fault is not None):
            return "on, and equal to the eager pass"
        block_runner.backbone, block_runner.full_graphs = before
        logger.warning(
            "The %s CUDA graphs failed their check, so they are not used: %s",
            kind,
            fault or "another rank",
        )
        return f"FAILED, and not used ({fault or 'on another rank'})"

    def _use_piecewise(self) -> None:
        eager = self._eager
        self.block_runner.backbone = PiecewiseBackbone(
            eager.model, eager.kv, eager.buffers, self.model_runner
        )

    def _use_whole(self) -> None:
        whole = cuda_graphs.FullCudaGraphs(
            self._eager, self.vllm_config, self.options.defaults.block_length, self.device
        )
        sampler, adapters = self.block_runner.sampler, self.block_runner.adapters
        # The twins look at their inputs on the host, and an adapted head needs its mapping for each chunk.
        twins = (
            sampler.kernels.propose is Kernels.propose
            or sampler.kernels.transfer is Kernels.transfer
        )
        whole.capture(None if twins or adapters else sampler)
        self.block_runner.full_graphs = whole


def _against_piecewise(config: Any) -> str | None:
    """Each of these would put vLLM's own KV write inside a graph, where it reads slots that we never fill."""
    compilation = config.compilation_config
    if envs.VLLM_USE_BREAKABLE_CUDAGRAPH or compilation.mode != CompilationMode.VLLM_COMPILE:
        return "they need torch.compile, and VLLM_USE_BREAKABLE_CUDAGRAPH=0"
    if (
        compilation.use_inductor_graph_partition
        or not set(compilation.splitting_ops or ()) >= ATTENTION_OPS
    ):
        return "use_inductor_graph_partition, fuse_attn_quant and splitting_ops must be left as they are"
    return "they need vLLM's V2 model runner" if compat.uses_first_model_runner(config) else None
