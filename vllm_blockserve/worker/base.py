"""What our worker does on any device: the platform's own worker, with our pass in place of its model runner's."""

from typing import Any

import torch
from vllm.logger import init_logger
from vllm.v1.worker.worker_base import WorkerBase

from blockserve_kernels.selection import Kernels, KernelShape, select_kernels
from vllm_blockserve.decoding.protocol import MAX_DRAFTS_PER_BATCH
from vllm_blockserve.messages import BlockRunnerOutput
from vllm_blockserve.models.family import ATTENTION_BACKENDS, get_server_options
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.dummy_runs import DummyRuns
from vllm_blockserve.worker.input_builder import Packer
from vllm_blockserve.worker.inputs import Counts, PassBuffers
from vllm_blockserve.worker.lora import Adapters
from vllm_blockserve.worker.runner import BlockRunner
from vllm_blockserve.worker.sampler import Sampler, workspace_bytes

logger = init_logger("vllm.blockserve")

SMALLEST_KERNEL_PAGE = 16


class BlockWorkerBase(WorkerBase):
    graph_report = "none: this device has no CUDA graphs"

    def load_model(self, *args: Any, **kwargs: Any) -> None:
        super().load_model(*args, **kwargs)
        self.model_runner.get_model().loading = False

    def determine_available_memory(self) -> int:
        available = super().determine_available_memory()
        return (
            available
            if self.cache_config.kv_cache_memory_bytes
            else available - self.reserved_bytes()
        )

    def reserved_bytes(self) -> int:
        """What our passes need beyond vLLM's profile, which samples one position of a request, and we a block."""
        model, layers = self.model_config, self.model_config.hf_config.num_hidden_layers
        token_bytes = (
            2 * layers * model.get_num_kv_heads(self.parallel_config) * model.get_head_size()
        )
        copied_pages = (
            2
            * MAX_DRAFTS_PER_BATCH
            * self.cache_config.block_size
            * token_bytes
            * model.dtype.itemsize
        )
        # Pages are copied before the logits exist, so the two share their room.
        passing = max(workspace_bytes(model.get_vocab_size()), copied_pages)
        return passing + PassBuffers.num_bytes(self._capacity(SMALLEST_KERNEL_PAGE))

    @torch.inference_mode()
    def execute_model(self, batch: Any) -> Any:
        if (work := getattr(batch, "batch_input", None)) is None:  # vLLM's own warm-up.
            return super().execute_model(batch)
        if self.profiler is not None:
            self.profiler.step()
        self.block_runner.forget(batch.finished_req_ids)
        return BlockRunnerOutput.carrying(self.block_runner(work) if work.sequences else None)

    def describe_runner(self) -> dict[str, Any]:
        kernels = vars(self.block_runner.sampler.kernels)
        in_use = {
            name: "twin" if kernel is getattr(Kernels, name) else "Triton"
            for name, kernel in kernels.items()
        }
        return {
            "attention": self.block_runner.attention.backend,
            "kernels in use": in_use
            | ({} if self.block_runner.attention.takes_our_write else {"write_kv": "vLLM's"}),
            "CUDA graphs": self.graph_report,
            "tokens that cost as one block": self.block_runner.draft_token_budget,
        }

    @torch.inference_mode()
    def time_pass(self, num_rows: int) -> dict[str, float]:
        """Seconds for a denoising pass, by the way in which it runs. No request may be running."""
        return {"without graphs": self.dummy_runs.seconds(num_rows)}

    def build_pass(
        self, kv: PagedAttention, trunk: type[EagerBackbone], triton_by_default: bool
    ) -> None:
        if kv.backend not in ATTENTION_BACKENDS:
            raise ValueError(
                f"attention back end {kv.backend} is not supported; use --attention-backend TRITON_ATTN"
            )
        self.options, model = get_server_options(self.vllm_config), self.model_runner.get_model()
        mask_id, choice, page_size = (
            model.config.mask_token_id,
            self.options.kernels,
            self.cache_config.block_size,
        )
        use_triton = choice == "triton" or (choice == "auto" and triton_by_default)
        kernels = (
            self._triton_kernels(kv, mask_id, must_work=choice == "triton")
            if use_triton
            else Kernels()
        )
        kv.install(kernels.write_kv)
        buffers = PassBuffers(self._capacity(kv.kernel_page_size), self.device)
        self.block_runner = BlockRunner(
            model,
            kv,
            buffers,
            Packer(buffers.host, mask_id, kv.kernel_page_size, page_size // kv.kernel_page_size),
            trunk(model, kv, buffers),
            Sampler(model.compute_logits, kernels, mask_id, self.model_config.logprobs_mode),
            self.model_config.get_vocab_size(),
            Adapters(self.model_runner) if self.lora_config else None,
        )
        num_pages = self.model_runner.kv_cache_config.num_blocks
        self.dummy_runs = DummyRuns(
            self.block_runner, page_size, num_pages, self.options.defaults.block_length
        )

    def measure_room_for_drafts(self) -> None:
        if self.options.drafts == "auto":
            self.block_runner.draft_token_budget = self.dummy_runs.draft_token_budget()
            logger.info(
                "Drafts may fill a pass up to %d tokens, which is nearly free",
                self.block_runner.draft_token_budget,
            )

    def _capacity(self, kernel_page_size: int) -> Counts:
        """A request has at most two rows beside its drafts, and a second row may hold the first one's block again."""
        tokens, length = (
            self.scheduler_config.max_num_batched_tokens,
            self.model_config.max_model_len,
        )
        rows = 2 * self.scheduler_config.max_num_seqs + MAX_DRAFTS_PER_BATCH
        pages = 1 + rows * -(-(length + self.cache_config.block_size) // kernel_page_size)
        return Counts(tokens, tokens + 2, rows, tokens, 2 * tokens, pages, tokens, length)

    def _triton_kernels(self, kv: PagedAttention, mask_id: int, must_work: bool) -> Kernels:
        config, layer = self.model_config, kv.last_layer
        sizes = config.get_vocab_size(), layer.num_kv_heads, layer.head_size, kv.kernel_page_size
        kernels, faults = select_kernels(KernelShape(self.device, config.dtype, *sizes, mask_id))
        for name, fault in faults.items():
            if must_work:
                raise RuntimeError(
                    f"kernels='triton', but the {name} kernel failed its check: {fault}"
                )
            logger.warning(
                "The Triton kernel %s failed its check, so its PyTorch twin takes over: %s",
                name,
                fault,
            )
        return kernels
