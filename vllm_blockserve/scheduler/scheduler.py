"""BlockServe's scheduler, a subclass of vLLM's.

An autoregressive request gains one token in each pass. A diffusion request denoises a block over
several passes, each of which finalizes any number of tokens, or none. So this class replaces
`schedule`, and translates each pass's output into finalized tokens. vLLM's inherited code still
finds stops, frees pages and builds the outputs.

The policy (`policies.py`) chooses the requests, and each request's `DecodeState` says what to
compute for it.
"""

import random
import time
from typing import Any

from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.engine import EngineCoreEventType, EngineCoreOutputs
from vllm.v1.metrics.stats import SchedulerStats
from vllm.v1.request import Request, RequestStatus
from vllm.v1.structured_output import StructuredOutputManager

from vllm_blockserve import compat, patches
from vllm_blockserve.decoding.options import MAX_DRAFTS, ServerOptions
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.messages import BlockRunnerOutput, BlockSchedulerOutput
from vllm_blockserve.models.family import get_model_spec, get_server_options
from vllm_blockserve.scheduler.budget import Batch
from vllm_blockserve.scheduler.grammar import Grammars
from vllm_blockserve.scheduler.output_builder import OutputBuilder
from vllm_blockserve.scheduler.padding import PaddingMonitor
from vllm_blockserve.scheduler.pages import PageManager
from vllm_blockserve.scheduler.policies import POLICIES
from vllm_blockserve.scheduler.request import BlockRequest
from vllm_blockserve.scheduler.request_builder import RequestBuilder
from vllm_blockserve.scheduler.startup_log import log_settings
from vllm_blockserve.scheduler.stats import BlockSchedulerStats, PreemptionCause
from vllm_blockserve.scheduler.step import ScheduledStep
from vllm_blockserve.scheduler.waiting_set import WaitingSet
from vllm_blockserve.scheduler.worker_errors import read_every_workers_reply

logger = init_logger("vllm.blockserve")


class BlockScheduler(Scheduler):
    finished_req_ids: set[str]
    structured_output_manager: StructuredOutputManager | Grammars

    def __init__(self, vllm_config: VllmConfig, *args: Any, **kwargs: Any) -> None:
        patches.check_config_patches_ran(vllm_config.model_config)
        super().__init__(vllm_config, *args, **kwargs)
        read_every_workers_reply()
        model_config = self.vllm_config.model_config
        self.model_spec = get_model_spec(self.vllm_config)
        self.waiting = WaitingSet()  # For vLLM's inherited code. The real queue is the policy's.
        self.block_requests: dict[str, BlockRequest] = {}  # The same ids as vLLM's self.requests.
        self.block_stats = BlockSchedulerStats()
        self.padding_monitor = PaddingMonitor()
        self.pages = PageManager(
            self.kv_cache_manager, self.block_size, self.requests, self._preempt_vllm_request
        )
        # By request id, why it must fail. The next `update_from_output` tells its client.
        self._errors: dict[str, str] = {}
        self.grammars = Grammars(self.structured_output_manager, model_config.get_vocab_size())
        self.structured_output_manager = self.grammars
        seed = f"{model_config.seed} {self.parallel_config.data_parallel_index}"
        self.request_builder = RequestBuilder(
            spec=self.model_spec,
            vocab_size=model_config.get_vocab_size(),
            grammars=self.grammars,
            seed_generator=random.Random(seed),
        )
        # These reach the policy once their grammars have compiled.
        self.waiting_for_grammar: dict[str, Request] = {}
        self._step_in_flight: ScheduledStep | None = None
        self._draft_token_budget = 0  # As the worker has measured it.

        # vLLM keeps one page back, as its null block.
        kv_capacity = (self.kv_cache_config.num_blocks - 1) * self.block_size
        if kv_capacity < self.max_model_len:
            raise ValueError(
                f"the KV cache holds {kv_capacity} tokens, fewer than max_model_len "
                f"({self.max_model_len}); lower --max-model-len, or raise "
                "--kv-cache-memory-bytes or --num-gpu-blocks-override"
            )
        options = get_server_options(self.vllm_config)
        self.use_policy(options, self.max_num_scheduled_tokens, self.max_num_active_reqs)
        log_settings(
            self.vllm_config,
            max_num_seqs=self.max_num_active_reqs,
            kv_capacity=kv_capacity,
            page_size=self.block_size,
        )

    def use_policy(self, options: ServerOptions, token_budget: int, max_num_seqs: int) -> None:
        """Set the policy of an idle engine. Benchmarks compare policies on one loaded model."""
        assert not self.block_requests
        self.options = options
        self.block_policy = POLICIES[options.policy](
            pages=self.pages,
            token_budget=token_budget,
            max_num_seqs=max_num_seqs,
            max_wait=options.max_wait,
            sort_by_length=options.sort,
            max_loras=self.lora_config.max_loras if self.lora_config else 0,
            on_preemption=self.block_stats.count_preemption,
        )

    def add_request(self, request: Request) -> None:
        super().add_request(request)
        try:
            block_request = self.request_builder.build(request, self.options.defaults)
            self.pages.align_prefix_hashes(request, block_request.state)
        except Exception as error:
            self._record_error(request.request_id, error)
            return
        self.block_requests[request.request_id] = block_request
        if request.use_structured_output:
            self.waiting_for_grammar[request.request_id] = request
        else:
            self.block_policy.add(block_request, time.monotonic())

    def schedule(self, *args: Any, **kwargs: Any) -> BlockSchedulerOutput:
        self.current_step += 1
        scheduler_output = BlockSchedulerOutput.make_empty()
        scheduler_output.finished_req_ids = self.finished_req_ids
        self.finished_req_ids = set()

        if self.pause_state != PauseState.PAUSED_ALL:
            self.kv_cache_manager.new_step_starts()
            now = time.monotonic()
            self._enqueue_compiled_grammars(now)
            self._resume_after_grammar_jobs()
            admit_new = self.pause_state == PauseState.UNPAUSED
            batch = self.block_policy.schedule(now, admit_new)
            if not batch.requests:
                self.grammars.wait_for_a_job()
            elif step := self._build_step(batch, now):
                self._step_in_flight = step
                scheduler_output.batch_input = step.batch_input
                scheduler_output.num_scheduled_tokens = step.num_scheduled_tokens
                scheduler_output.total_num_scheduled_tokens = step.num_tokens

        self.reset_preempted_req_ids.clear()
        return scheduler_output

    def update_from_output(
        self, scheduler_output: BlockSchedulerOutput, runner_output: BlockRunnerOutput
    ) -> dict[int, EngineCoreOutputs]:
        builder = OutputBuilder(self.requests)
        if step := self._step_in_flight:
            assert runner_output.batch_output
            self._step_in_flight = None
            self._advance_requests(step, runner_output.batch_output, builder)
            step.free_borrowed_pages()

        for request_id, reason in self._errors.items():
            builder.add_error(request_id, reason)
        if failed_request_ids := builder.failed_request_ids:
            self.finish_requests(failed_request_ids, RequestStatus.FINISHED_ERROR)

        # vLLM walks these, so it skips the requests that finalized no token.
        scheduler_output.num_scheduled_tokens = dict.fromkeys(builder.new_token_ids, 1)
        outputs = super().update_from_output(scheduler_output, builder.build_runner_output())
        builder.complete(outputs)
        for request_id in self.grammars.background_jobs:
            self.block_policy.suspend(self.block_requests[request_id])
        return outputs

    def get_num_unfinished_requests(self) -> int:
        num_unfinished = super().get_num_unfinished_requests()
        if self.pause_state == PauseState.PAUSED_NEW:
            # A draining pause must also wait for the half-written replies that were preempted.
            num_unfinished += self.block_policy.num_preempted
        return num_unfinished

    def make_stats(self, *args: Any, **kwargs: Any) -> SchedulerStats | None:
        stats = super().make_stats(*args, **kwargs)
        if stats:
            # vLLM's stats have no field for plugins. This one is free: KV connectors are rejected.
            stats.kv_connector_stats = self.block_stats.report()
        return stats

    def reset_prefix_cache(
        self, reset_running_requests: bool = False, *args: Any, **kwargs: Any
    ) -> bool:
        if reset_running_requests:
            for request in list(self.block_policy.running):
                self.block_policy.preempt(request, PreemptionCause.RESET)
        return super().reset_prefix_cache(reset_running_requests, *args, **kwargs)

    def _enqueue_compiled_grammars(self, now: float) -> None:
        for request_id, request in list(self.waiting_for_grammar.items()):
            try:
                is_compiled = self.grammars.is_compiled(request_id)
            except Exception as error:
                self._record_error(request_id, error)
                continue
            if is_compiled:
                del self.waiting_for_grammar[request_id]
                self.deferred_waiting.discard(request)
                request.status = RequestStatus.WAITING
                self.block_policy.add(self.block_requests[request_id], now)

    def _resume_after_grammar_jobs(self) -> None:
        for request_id, job in list(self.grammars.background_jobs.items()):
            if job.done():
                del self.grammars.background_jobs[request_id]
                self.block_policy.resume(self.block_requests[request_id])

    def _build_step(self, batch: Batch, now: float) -> ScheduledStep | None:
        """None if all of the batch's requests have failed."""
        new_requests = {}
        for request in batch.requests:
            if request.is_mid_block:  # It is running already. A preemption would have cleared this.
                continue
            if self.requests[request.request_id].status != RequestStatus.RUNNING:
                self._mark_running(request, now)
                new_requests[request.request_id] = request.state.sampling

        inputs_by_request = self._build_inputs(batch)
        if not inputs_by_request:
            self.pages.take_pages_to_zero()
            return None
        step = ScheduledStep(inputs_by_request, self.pages, self._record_error)
        step.batch_input.new_requests = new_requests

        budget = self.block_policy.budget
        if self.options.drafts == "auto":
            step.add_drafts(MAX_DRAFTS, min(budget.max_tokens, self._draft_token_budget))
        else:
            step.add_drafts(self.options.drafts, budget.max_tokens)

        stats = self.block_stats
        stats.passes += 1
        stats.request_passes += len(inputs_by_request)
        stats.computed_tokens += step.num_tokens
        stats.refresh_tokens += step.num_refresh_tokens
        stats.drafts_made += step.num_drafts
        stats.budget_used += budget.utilization(batch)
        return step

    def _build_inputs(self, batch: Batch) -> dict[BlockRequest, list[SequenceInput]]:
        """The inputs of the requests that can run. Those whose constraints raise are left out."""
        inputs_by_request = {}
        # The prefix cache has the pages that a request is about to write. If it is left out, a
        # later request of the batch may have had a hit on pages that nobody writes.
        unwritten: set[int] = set()
        for request in batch.requests:
            state = request.state
            own_page_ids = request.page_ids
            try:
                inputs = state.build_inputs(own_page_ids, request.unconditional_page_ids)
            except Exception as error:
                self._record_error(request.request_id, error)
            else:
                if not unwritten or unwritten.isdisjoint(own_page_ids):
                    inputs_by_request[request] = inputs
                    continue

            new_page_ids = set(own_page_ids[state.num_computed_tokens // self.block_size :])
            self.kv_cache_manager.evict_blocks(new_page_ids)
            unwritten |= new_page_ids
            if request.request_id not in self._errors:
                request.has_started = True  # Its call's next request has its place in the queue.
                self.block_policy.preempt(request, PreemptionCause.FAILED_PREFIX)
        return inputs_by_request

    def _advance_requests(
        self, step: ScheduledStep, output: BatchOutput, builder: OutputBuilder
    ) -> None:
        self._draft_token_budget = output.draft_token_budget
        self.pages.lora_versions.update(output.lora_checksums)
        now = time.monotonic()
        for request, inputs, seq_index in step.scheduled:
            state = request.state
            if state.request_id not in self.block_requests:  # It was aborted during the pass.
                continue
            if state.request_id in output.errors:
                self.pages.evict_prefix(request)
                self._errors[state.request_id] = output.errors[state.request_id]
            if state.request_id in self._errors:
                continue
            if self.pages.has_stale_kv(request):
                self._discard_pass(request)
                continue

            request.waiting_since = now
            try:
                finalized = self._advance_request(request, step, inputs, output, seq_index)
                if finalized or state.options.watch:
                    builder.add_tokens(state, finalized)
            except Exception as error:
                self._record_error(state.request_id, error)
        self.block_stats.drafts_accepted += step.num_accepted_drafts

    def _advance_request(
        self,
        request: BlockRequest,
        step: ScheduledStep,
        inputs: list[SequenceInput],
        output: BatchOutput,
        seq_index: int,
    ) -> list[int]:
        """Return the tokens that the pass finalized, with those of its correct drafts."""
        state = request.state
        num_unmasked_before = state.num_unmasked_tokens
        num_computed_before = state.num_computed_tokens
        request.draft_source = None  # This pass outdates it. `accept_drafts` sets the new one.
        finalized = request.advance(inputs, output, seq_index)
        if state.num_computed_tokens > num_computed_before:
            self.pages.cache_prefix(state, state.num_computed_tokens)
        if step.drafting:
            finalized = finalized + step.accept_drafts(request, inputs[0], output, seq_index)
        self.block_stats.unmasked_tokens += state.num_unmasked_tokens - num_unmasked_before
        return finalized

    def _update_request_with_output(
        self, request: Request, new_token_ids: list[int], *args: Any, **kwargs: Any
    ) -> tuple[list[int], bool]:
        """Here vLLM appends the tokens, hashes their pages and looks for stops."""
        try:
            output_token_ids, stopped = super()._update_request_with_output(
                request, new_token_ids, *args, **kwargs
            )
        except Exception as error:
            logger.exception("Request %s failed", request.request_id)
            request.status = RequestStatus.FINISHED_ERROR
            request.stop_reason = _describe(error)
            return [], True

        block_request = self.block_requests[request.request_id]
        if block_request.padding_token_ids:
            num_padding_tokens = self.padding_monitor.count(block_request, output_token_ids)
            self.block_stats.padding_tokens += num_padding_tokens
        return output_token_ids, stopped

    def _discard_pass(self, block_request: BlockRequest) -> None:
        """The request computes its KV again, and then repeats the pass."""
        request = self.requests[block_request.request_id]
        if request.prefill_stats is not None:
            request.prefill_stats.set(request.num_prompt_tokens, 0, 0)
        block_request.has_started = True  # It has given up its call's place in the queue.
        self.block_policy.preempt(block_request, PreemptionCause.LORA_UPDATE)

    def _record_error(self, request_id: str, error: Exception) -> None:
        """An exception in one request's own code fails that request, and not the engine."""
        logger.debug("Request %s raised", request_id, exc_info=error)
        self._errors[request_id] = _describe(error)

    def _mark_running(self, block_request: BlockRequest, now: float) -> None:
        """Do vLLM's own bookkeeping for a request that starts or resumes."""
        request = self.requests[block_request.request_id]
        self.waiting.remove_requests([request])
        self.running.append(request)
        request.status = RequestStatus.RUNNING
        if request.prefill_stats is not None and not block_request.has_started:
            num_cached_tokens = block_request.state.num_computed_tokens
            request.prefill_stats.set(request.num_prompt_tokens, num_cached_tokens, 0)
        if compat.collects_stats(self):
            request.record_event(EngineCoreEventType.SCHEDULED, now)

    def _preempt_vllm_request(self, request: Request) -> None:
        self.running.remove(request)
        self._preempt_request(request, time.monotonic())

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        self._errors.pop(request.request_id, None)
        self.grammars.remove(request.request_id)
        # There is none if `add_request` failed.
        if block_request := self.block_requests.pop(request.request_id, None):
            if request.request_id in self.waiting_for_grammar:
                del self.waiting_for_grammar[request.request_id]
            else:
                self.block_policy.remove(block_request)
            self.pages.free_unconditional(block_request)
        return super()._free_request(request, *args, **kwargs)


def _describe(error: Exception) -> str:
    """A failed request's `stop_reason`. The frontend reads the error's class from it."""
    return f"{type(error).__name__}: {error}"
