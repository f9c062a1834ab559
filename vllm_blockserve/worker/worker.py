"""The platform's own worker, with our pass in place of its model runner's."""

from typing import Any

import torch
from vllm.logger import init_logger
from vllm.platforms import current_platform

from blockserve_kernels.selection import Kernels, Shape, checked_kernels
from vllm_blockserve import compat
from vllm_blockserve.cpu import allocator
from vllm_blockserve.decoding.options import read_server_options
from vllm_blockserve.models.family import ATTENTION_BACKENDS
from vllm_blockserve.worker.block_pass import BlockPass
from vllm_blockserve.worker.paged_kv import PagedKV
from vllm_blockserve.worker.sampler import Sampler, workspace_bytes

if current_platform.is_cpu():
    from vllm.v1.worker.cpu_worker import CPUWorker as PlatformWorker
else:
    from vllm.v1.worker.gpu_worker import Worker as PlatformWorker

logger = init_logger("vllm.blockserve")


class BlockWorker(PlatformWorker):
    def load_model(self, *args: Any, **kwargs: Any) -> None:
        if self.device.type == "cpu":
            allocator.bound_kernel_cache()
        super().load_model(*args, **kwargs)

    def determine_available_memory(self) -> int:
        available = super().determine_available_memory()
        if self.cache_config.kv_cache_memory_bytes:
            return available
        # vLLM's profile samples one position of a request, and we a block.
        return available - workspace_bytes(self.model_config.get_vocab_size())

    def compile_or_warm_up_model(self) -> Any:
        times = super().compile_or_warm_up_model()
        model, kv = self.model_runner.get_model(), PagedKV(self.model_runner, self.vllm_config)
        if kv.backend not in ATTENTION_BACKENDS:
            raise ValueError(f"attention back end {kv.backend} is not supported; use --attention-backend TRITON_ATTN")
        choice = read_server_options(self.vllm_config.additional_config).kernels
        use_triton = choice == "triton" or (choice == "auto" and self.device.type != "cpu")
        kernels = self._triton_kernels(kv, must_work=choice == "triton") if use_triton else Kernels()
        kv.install(kernels.write_kv)
        sampler = Sampler(model.compute_logits, kernels, model.config.mask_token_id, self.model_config.logprobs_mode)
        self.block_pass = BlockPass(model, kv, sampler, self.device, self.cache_config.block_size)
        if self.device.type == "cpu":  # Only now, so that what loading needed is given back.
            allocator.keep_freed_memory()
        return times

    @torch.inference_mode()
    def execute_model(self, batch: Any) -> Any:
        if not hasattr(batch, "rows"):  # vLLM's own warm-up.
            return super().execute_model(batch)
        if self.profiler is not None:
            self.profiler.step()
        blocks, logprobs = self.block_pass(batch.rows) if batch.rows else ([], {})
        return compat.runner_output(list(batch.num_scheduled_tokens), blocks, logprobs)

    def describe_pass(self) -> tuple[str, dict[str, str]]:
        """The attention back end, and what runs each kernel."""
        kernels = vars(self.block_pass.sampler.kernels)
        return self.block_pass.kv.backend, {
            name: "twin" if kernel is getattr(Kernels, name) else "Triton" for name, kernel in kernels.items()
        }

    def _triton_kernels(self, kv: PagedKV, must_work: bool) -> Kernels:
        config, layer = self.model_config, kv.last_layer
        kernels, faults = checked_kernels(
            Shape(
                self.device, config.dtype, config.get_vocab_size(), layer.num_kv_heads, layer.head_size,
                kv.kernel_page_size,
            )
        )  # fmt: skip
        for name, fault in faults.items():
            if must_work:
                raise RuntimeError(f"kernels='triton', but the {name} kernel failed its check: {fault}")
            logger.warning("The Triton kernel %s failed its check, so its PyTorch twin takes over: %s", name, fault)
        return kernels
