"""The part of BlockServe's worker that is the same on every device."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from vllm.logger import init_logger
from vllm.lora.request import LoRARequest
from vllm.utils.math_utils import cdiv
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.worker.worker_base import WorkerBase

from blockserve_kernels.selection import Kernels, KernelShape, select_kernels
from vllm_blockserve.decoding.protocol import MAX_DRAFTS_PER_BATCH, BatchInput, BatchOutput
from vllm_blockserve.messages import BlockRunnerOutput, BlockSchedulerOutput
from vllm_blockserve.models.family import get_server_options
from vllm_blockserve.worker import sampler
from vllm_blockserve.worker.attention import PagedAttention
from vllm_blockserve.worker.backbone import EagerBackbone
from vllm_blockserve.worker.dummy_runs import DummyRuns
from vllm_blockserve.worker.input_builder import InputBuilder
from vllm_blockserve.worker.inputs import BatchSizes, InputBuffers
from vllm_blockserve.worker.lora import LoRAState, add_lora
from vllm_blockserve.worker.lora_loading import install_lora_loading
from vllm_blockserve.worker.runner import BlockRunner
from vllm_blockserve.worker.weight_updates import Weights, WeightUpdates

logger = init_logger("vllm.blockserve")

# Memory is reserved before the attention backend has chosen its page size, so it assumes this.
MIN_KERNEL_PAGE_SIZE = 16


class BlockWorkerBase(WorkerBase):
    """A mixin for one of vLLM's workers, which sends each scheduled batch to a `BlockRunner`.

    A subclass calls `init_block_runner` once vLLM has allocated the KV cache and warmed up.
    """

    buffers_class: ClassVar[type[InputBuffers]] = InputBuffers
    weight_updates_class: ClassVar[type[WeightUpdates]] = WeightUpdates
    uses_triton_by_default: ClassVar[bool] = True
    cuda_graph_report: str

    def load_model(self, *args: Any, **kwargs: Any) -> None:
        if self.lora_config:
            install_lora_loading(self.model_runner)
        super().load_model(*args, **kwargs)
        model = self.model_runner.get_model()
        # Weights that arrive from here on are updates, which need not be a whole checkpoint.
        model.is_first_load = False
        self.weight_updates = self.weight_updates_class(model, self.vllm_config)

    def reload_weights(
        self,
        weights_iterator: Weights | None = None,
        weights_path: str | None = None,
        is_checkpoint_format: bool = True,
    ) -> None:
        reload = partial(
            super().reload_weights,  # type: ignore[misc]
            weights_iterator,
            weights_path,
            is_checkpoint_format,
        )
        if is_checkpoint_format:
            self.weight_updates.reload_weights(reload, weights_iterator, weights_path)
        else:
            self.weight_updates.accept_kernel_format()
            reload()

    def start_weight_update(self, *args: Any, **kwargs: Any) -> None:
        super().start_weight_update(*args, **kwargs)  # type: ignore[misc]
        self.weight_updates.start_reload()

    def finish_weight_update(self, *args: Any, **kwargs: Any) -> None:
        self.weight_updates.restore_incomplete_layers()
        super().finish_weight_update(*args, **kwargs)  # type: ignore[misc]
        self.weight_updates.finish_reload()

    def add_lora(self, lora_request: LoRARequest) -> bool:
        return add_lora(self.model_runner, lora_request)

    def call_and_catch(self, method: str, args: tuple, kwargs: dict) -> tuple[Any, str | None]:
        """Return a method's result or its error. `scheduler/worker_errors.py` says why."""
        try:
            return getattr(self, method)(*args, **kwargs), None
        except Exception as error:
            logger.exception("%s failed", method)
            return None, f"{type(error).__name__}: {error}"

    def determine_available_memory(self) -> int:
        num_bytes = super().determine_available_memory()
        if self.cache_config.kv_cache_memory_bytes:
            return num_bytes
        return num_bytes - self.reserved_bytes()

    def reserved_bytes(self) -> int:
        """The memory that vLLM's profile run misses, as it samples one position of a request."""
        model_config = self.model_config
        num_layers = model_config.hf_config.num_hidden_layers
        kv_size = model_config.get_num_kv_heads(self.parallel_config) * model_config.get_head_size()
        token_bytes = 2 * num_layers * kv_size * model_config.dtype.itemsize
        # A draft copies the first and the last page that it writes to.
        page_copy_bytes = 2 * MAX_DRAFTS_PER_BATCH * self.cache_config.block_size * token_bytes
        logits_bytes = sampler.workspace_bytes(model_config.get_vocab_size())
        input_bytes = InputBuffers.num_bytes(self._buffer_capacity(MIN_KERNEL_PAGE_SIZE))
        # Pages are copied before any logits exist, so the two never need memory at once.
        return max(page_copy_bytes, logits_bytes) + input_bytes

    @torch.inference_mode()
    def execute_model(self, scheduler_output: SchedulerOutput) -> ModelRunnerOutput | None:
        if not isinstance(scheduler_output, BlockSchedulerOutput):  # vLLM's own warm-up.
            return super().execute_model(scheduler_output)
        if self.profiler is not None:
            self.profiler.step()
        self.block_runner.remove_requests(scheduler_output.finished_req_ids)
        if not scheduler_output.batch_input.sequences:
            return BlockRunnerOutput.carrying(None)
        return BlockRunnerOutput.carrying(self._execute(scheduler_output.batch_input))

    def describe_runner(self) -> dict[str, Any]:
        """What start-up chose, for the report of `blockserve check`."""
        runner = self.block_runner
        reference_kernels = vars(Kernels())
        kernels = {
            name: "PyTorch" if kernel is reference_kernels[name] else "Triton"
            for name, kernel in vars(runner.sampler.kernels).items()
        }
        if not runner.attention.supports_write_kv_kernel:
            kernels["write_kv"] = "vLLM's"
        return {
            "attention": runner.attention.backend_name,
            "kernels in use": kernels,
            "CUDA graphs": self.cuda_graph_report,
            "draft token budget": runner.draft_token_budget,
        }

    @torch.inference_mode()
    def time_pass(self, num_seqs: int) -> dict[str, float]:
        """The seconds of a denoising pass, for each way to run it. No request may be running."""
        return {"without graphs": self.dummy_runs.time_pass(num_seqs)}

    def init_block_runner(self, attention: PagedAttention, backbone: EagerBackbone) -> None:
        self.options = get_server_options(self.vllm_config)
        model = self.model_runner.get_model()
        mask_id = model.config.mask_token_id
        page_size = self.cache_config.block_size

        kernels = self._select_kernels(attention, mask_id)
        attention.wrap_layers(kernels.write_kv)
        buffers = self.buffers_class(self._buffer_capacity(attention.kernel_page_size), self.device)
        self.block_runner = BlockRunner(
            model=model,
            attention=attention,
            buffers=buffers,
            input_builder=InputBuilder(
                host=buffers.host,
                mask_id=mask_id,
                page_size=page_size,
                kernel_page_size=attention.kernel_page_size,
            ),
            backbone=backbone,
            sampler=sampler.Sampler(
                compute_logits=model.compute_logits,
                kernels=kernels,
                mask_id=mask_id,
                logprobs_mode=self.model_config.logprobs_mode,
            ),
            vocab_size=self.model_config.get_vocab_size(),
            lora_state=LoRAState(self.model_runner) if self.lora_config else None,
        )
        self.dummy_runs = DummyRuns(
            runner=self.block_runner,
            page_size=page_size,
            num_pages=self.model_runner.kv_cache_config.num_blocks,
            block_length=self.options.defaults.block_length,
        )

    def measure_draft_token_budget(self) -> None:
        if self.options.drafts != "auto":
            return
        budget = self.dummy_runs.draft_token_budget()
        self.block_runner.draft_token_budget = budget
        if budget:
            logger.info("Drafts may fill a forward pass up to %d tokens", budget)
        else:
            logger.info("Drafts are off: a forward pass has no spare capacity for them")

    def _execute(self, batch_input: BatchInput) -> BatchOutput:
        if problem := self.weight_updates.prepare_for_pass():
            return BatchOutput(
                blocks=[],
                proposal_start_loc=[0],
                proposed_token_ids=np.empty(0, np.int32),
                confidences=np.empty(0, np.float32),
                errors={seq.request_id: problem for seq in batch_input.sequences},
            )
        output = self.block_runner.execute(batch_input)
        if lora_state := self.block_runner.lora_state:
            output.lora_checksums = lora_state.checksums
        return output

    def _buffer_capacity(self, kernel_page_size: int) -> BatchSizes:
        """Upper bounds on the sizes of any batch that the scheduler can send."""
        max_num_tokens = self.scheduler_config.max_num_batched_tokens
        max_model_len = self.model_config.max_model_len
        # Apart from drafts, a request has its main sequence and one for guidance or editing.
        max_num_seqs = 2 * self.scheduler_config.max_num_seqs + MAX_DRAFTS_PER_BATCH
        max_pages_per_seq = cdiv(max_model_len + self.cache_config.block_size, kernel_page_size)
        return BatchSizes(
            num_tokens=max_num_tokens,
            num_segments=max_num_tokens + 2,  # A CUDA graph pads with up to two more.
            num_seqs=max_num_seqs,
            num_proposals=max_num_tokens,
            num_block_tokens=2 * max_num_tokens,  # An edit sequence has a block but no input.
            num_pages=1 + max_num_seqs * max_pages_per_seq,
            max_query_len=max_num_tokens,
            max_seq_len=max_model_len,
        )

    def _select_kernels(self, attention: PagedAttention, mask_id: int) -> Kernels:
        choice = self.options.kernels
        if choice == "torch" or (choice == "auto" and not self.uses_triton_by_default):
            return Kernels()
        shape = KernelShape(
            device=self.device,
            dtype=self.model_config.dtype,
            vocab_size=self.model_config.get_vocab_size(),
            num_kv_heads=attention.last_layer.num_kv_heads,
            head_size=attention.last_layer.head_size,
            page_size=attention.kernel_page_size,
            mask_id=mask_id,
        )
        kernels, errors = select_kernels(shape)
        for name, error in errors.items():
            if choice == "triton":
                raise RuntimeError(
                    f"kernels='triton', but the {name} kernel failed its check: {error}. With "
                    "kernels='auto', its PyTorch reference implementation would be used"
                )
            logger.warning(
                "The Triton kernel %s failed its check, so its PyTorch reference implementation "
                "is used: %s",
                name,
                error,
            )
        return kernels
