"""BlockServe's worker on a GPU. It uses each kind of CUDA graph only after checking it."""

from collections.abc import Callable

import torch
from vllm.config import CUDAGraphMode
from vllm.logger import init_logger
from vllm.platforms import current_platform
from vllm.v1.worker.gpu_worker import Worker

from blockserve_kernels.selection import Kernels
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.base import BlockWorkerBase
from vllm_blockserve.worker.dummy_runs import max_across_ranks
from vllm_blockserve.worker.gpu import cuda_graphs, graph_check, piecewise_graphs
from vllm_blockserve.worker.gpu.piecewise_graphs import PiecewiseBackbone

logger = init_logger("vllm.blockserve")

BLACKWELL = 100  # Its compute capability, as vLLM writes it.


class GpuWorker(BlockWorkerBase, Worker):
    def init_device(self) -> None:
        mode = self.compilation_config.cudagraph_mode
        self._wants_full_graphs = mode.has_full_cudagraphs()
        self._wants_piecewise_graphs = mode.has_piecewise_cudagraphs()
        if self._wants_piecewise_graphs and (
            reason := piecewise_graphs.unsupported_reason(self.vllm_config)
        ):
            logger.warning("Refreshes and prefills run without piecewise CUDA graphs: %s", reason)
            self._wants_piecewise_graphs = False

        # vLLM's full graphs are causal, so it captures only piecewise ones. BlockServe has its own.
        if self._wants_piecewise_graphs:
            self.compilation_config.cudagraph_mode = CUDAGraphMode.PIECEWISE
        else:
            self.compilation_config.cudagraph_mode = CUDAGraphMode.NONE
        super().init_device()

    def reserved_bytes(self) -> int:
        num_bytes = super().reserved_bytes()
        if self._wants_full_graphs:
            num_bytes += cuda_graphs.memory_bytes(self.vllm_config)
        return num_bytes

    @torch.inference_mode()
    def time_pass(self, num_seqs: int) -> dict[str, float]:
        runner = self.block_runner
        times = {}
        if runner.full_graphs or isinstance(runner.backbone, PiecewiseBackbone):
            times["with graphs"] = self.dummy_runs.time_pass(num_seqs)
        with graph_check.without_graphs(runner):
            return times | super().time_pass(num_seqs)

    def _maybe_activate_jit_monitor(self) -> None:
        """vLLM calls this at the end of its warm-up, and reports any kernel that compiles later.

        So this is the one point that is after vLLM's graph capture and still allows compiling.
        """
        with torch.inference_mode():
            attention = PagedAttention(self.model_runner, self.vllm_config)
            is_blackwell = current_platform.is_device_capability_family(BLACKWELL)
            if attention.backend_name == "FLASHINFER" and is_blackwell:
                logger.warning(
                    "FlashInfer's bidirectional attention has known errors on this GPU; "
                    "use --attention-backend FLASH_ATTN"
                )
            backbone = EagerBackbone(self.model_runner.get_model(), attention)
            self.init_block_runner(attention, backbone)
            self.dummy_runs.warm_up()
            self._set_up_graphs()
            self.measure_draft_token_budget()
        super()._maybe_activate_jit_monitor()

    def _set_up_graphs(self) -> None:
        piecewise_status = "off"
        if self._wants_piecewise_graphs:
            piecewise_status = self._enable_and_check("piecewise", self._enable_piecewise_graphs)

        backend_name = self.block_runner.attention.backend_name
        if not self._wants_full_graphs:
            full_status = "off"
        elif backend_name in cuda_graphs.SUPPORTED_BACKENDS:
            full_status = self._enable_and_check("full", self._enable_full_graphs)
        else:
            full_status = f"off, since {backend_name} cannot run in them"
            logger.warning("Full CUDA graphs are %s", full_status)

        self.cuda_graph_report = f"piecewise: {piecewise_status}; full: {full_status}"
        logger.info("CUDA graphs: %s", self.cuda_graph_report)

    def _enable_and_check(self, kind: str, enable: Callable[[], None]) -> str:
        """Enable one kind of graph, and undo that if it fails on any rank. Return its status."""
        runner = self.block_runner
        previous_backbone = runner.backbone
        previous_full_graphs = runner.full_graphs
        try:
            enable()
            error = graph_check.find_mismatch(
                self.dummy_runs,
                self.model_config.dtype,
                self.compilation_config.max_cudagraph_capture_size,
            )
        except Exception as exception:  # Drivers and kernels raise all kinds.
            error = f"{type(exception).__name__}: {exception}"
        if not max_across_ranks(error is not None):
            return "on, and equal to the eager pass"

        runner.backbone = previous_backbone
        runner.full_graphs = previous_full_graphs
        error = error or "the check failed on another rank"
        logger.warning("The %s CUDA graphs failed their check and are not used: %s", kind, error)
        return f"FAILED, and not used ({error})"

    def _enable_piecewise_graphs(self) -> None:
        runner = self.block_runner
        runner.backbone = PiecewiseBackbone(runner.model, runner.attention, self.model_runner)

    def _enable_full_graphs(self) -> None:
        runner = self.block_runner
        graphs = cuda_graphs.FullCudaGraphs(
            backbone=EagerBackbone(runner.model, runner.attention),
            buffers=runner.buffers,
            vllm_config=self.vllm_config,
            block_length=self.options.defaults.block_length,
            device=self.device,
        )
        graphs.capture(runner.sampler if self._can_capture_sampler() else None)
        runner.full_graphs = graphs

    def _can_capture_sampler(self) -> bool:
        if self.lora_config:  # The LM head's LoRA mapping is set on the host, for each chunk.
            return False
        # The reference implementations branch on the values of their inputs.
        kernels = self.block_runner.sampler.kernels
        return kernels.propose is not Kernels.propose and kernels.transfer is not Kernels.transfer
