"""Our policies as a vLLM scheduler. vLLM's own code still finds stops, frees pages and builds the outputs."""

import random
import time
from typing import Any

from vllm.logger import init_logger
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.engine import EngineCoreEventType, EngineCoreOutputs
from vllm.v1.request import Request, RequestStatus

from vllm_blockserve import compat
from vllm_blockserve.decoding.diffusion import Canvas
from vllm_blockserve.decoding.options import MAX_DRAFTS, ServerOptions
from vllm_blockserve.decoding.protocol import BatchOutput, SequenceInput
from vllm_blockserve.messages import BlockRunnerOutput, BlockSchedulerOutput
from vllm_blockserve.models.family import get_model_spec, get_server_options
from vllm_blockserve.scheduler.output_builder import News
from vllm_blockserve.scheduler.pages import Pages
from vllm_blockserve.scheduler.policies import POLICIES, Plan
from vllm_blockserve.scheduler.stand_ins import WaitingSet
from vllm_blockserve.scheduler.state_builder import Intake
from vllm_blockserve.scheduler.stats import Work
from vllm_blockserve.scheduler.step import Drafter

logger = init_logger("vllm.blockserve")


class BlockScheduler(Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        model_config = self.vllm_config.model_config
        self.model_spec = get_model_spec(self.vllm_config)
        self.waiting = WaitingSet()
        self.canvases: dict[str, Canvas] = {}
        self.pages = Pages(self.kv_cache_manager, self.block_size, self.requests, self._preempt)
        self.block_stats = Work()
        seeds = random.Random(f"{model_config.seed} {self.parallel_config.data_parallel_index}")
        self._intake = Intake(
            self.model_spec, model_config.get_vocab_size(), self.structured_output_manager, seeds
        )
        self._drafter = Drafter(self.pages)
        self._compiling: dict[
            str, Request
        ] = {}  # These wait for their grammars, outside the policy.
        self._in_flight: list[tuple[Canvas, list[SequenceInput]]] = []
        self._drafting, self._free_tokens = False, 0

        capacity = (
            self.kv_cache_config.num_blocks - 1
        ) * self.block_size  # vLLM keeps one page back.
        if capacity < self.max_model_len:
            raise ValueError(
                f"the KV pool holds {capacity} tokens, fewer than max_model_len ({self.max_model_len}); "
                "lower --max-model-len, or raise --kv-cache-memory-bytes or --num-gpu-blocks-override"
            )
        options = get_server_options(self.vllm_config)
        self.use_policy(options, self.max_num_scheduled_tokens, self.max_num_active_reqs)
        logger.info(
            "BlockServe: policy %s, budget %d tokens, capacity %d requests and %d tokens of KV (pages of %d), "
            "max_model_len %d",
            options.policy, self.max_num_scheduled_tokens, self.max_num_active_reqs, capacity, self.block_size,
            self.max_model_len,
        )  # fmt: skip

    def use_policy(self, options: ServerOptions, budget: int, max_rows: int) -> None:
        """Set the policy of an idle engine. Benchmarks compare policies this way, on one loaded model."""
        assert not self.canvases
        self.options, adapters = options, self.lora_config.max_loras if self.lora_config else 0
        self.block_policy = POLICIES[options.policy](
            self.pages, budget, max_rows, options.max_wait, options.sort, adapters
        )

    def add_request(self, request: Request) -> None:
        super().add_request(request)
        canvas = self.canvases[request.request_id] = self._intake.canvas(
            request, self.options.defaults
        )
        self.pages.hash_by_blocks(request, canvas)
        if request.use_structured_output:
            self._compiling[request.request_id] = request
        else:
            self.block_policy.add(canvas, time.monotonic())

    def schedule(self, *args: Any, **kwargs: Any) -> BlockSchedulerOutput:
        self.current_step += 1
        batch = BlockSchedulerOutput.make_empty()
        batch.finished_req_ids = self.finished_req_ids
        self.finished_req_ids: set[str] = set()
        if self.pause_state != PauseState.PAUSED_ALL:
            self.kv_cache_manager.new_step_starts()
            now = time.monotonic()
            self._queue_compiled(now)
            if (
                plan := self.block_policy.plan(now, admit=self.pause_state == PauseState.UNPAUSED)
            ).rows:
                self._fill(batch, plan, now)
        self.reset_preempted_req_ids.clear()
        return batch

    def update_from_output(
        self, batch: BlockSchedulerOutput, output: BlockRunnerOutput
    ) -> dict[int, EngineCoreOutputs]:
        """Turn the worker's blocks into newly settled tokens, which is what vLLM expects from a pass."""
        news, flown, self._in_flight = News(self.requests), self._in_flight, []
        if flown:
            self._advance(flown, output.batch_output, news)
        self.pages.give_back()
        for request_id, request in self._compiling.items():
            if isinstance(error := request.structured_output_request.grammar, Exception):
                news.fail(request_id, f"the grammar did not compile: {error}")
        if news.failures:
            self.finish_requests(list(news.failures), RequestStatus.FINISHED_ERROR)
        batch.num_scheduled_tokens = dict.fromkeys(
            news.tokens, 1
        )  # So vLLM skips the rows that settled nothing.
        outputs = super().update_from_output(batch, news.as_runner_output())
        news.add_to(outputs)
        return outputs

    def make_stats(self, *args: Any, **kwargs: Any) -> Any:
        if stats := super().make_stats(*args, **kwargs):
            # vLLM's stats have no field for plugins. This one is free, as KV connectors are refused.
            stats.kv_connector_stats, self.block_stats = vars(self.block_stats), Work()
        return stats

    def reset_prefix_cache(
        self, reset_running_requests: bool = False, *args: Any, **kwargs: Any
    ) -> bool:
        if reset_running_requests:
            for canvas in list(self.block_policy.running):
                self.block_policy.preempt(canvas)
        return super().reset_prefix_cache(reset_running_requests, *args, **kwargs)

    def _queue_compiled(self, now: float) -> None:
        for request_id, request in list(self._compiling.items()):
            grammar = request.structured_output_request.grammar
            if grammar is not None and not isinstance(grammar, Exception):
                del self._compiling[request_id]
                self.deferred_waiting.discard(request)
                request.status = RequestStatus.WAITING
                self.block_policy.add(self.canvases[request_id], now)

    def _fill(self, batch: BlockSchedulerOutput, plan: Plan, now: float) -> None:
        work, pages, policy, counts = (
            batch.batch_input,
            self.pages,
            self.block_policy,
            self.block_stats,
        )
        for canvas in plan.rows:
            if (
                not canvas.opened
                and (request := self.requests[canvas.request_id]).status != RequestStatus.RUNNING
            ):
                self._start(request, canvas, now)
                work.new_requests[canvas.request_id] = canvas.sampling
            rows, (first, end) = canvas.next_rows(), canvas.span[:2]
            work.sequences += rows
            self._in_flight.append((canvas, rows))
            tokens = batch.num_scheduled_tokens[canvas.request_id] = canvas.lanes * (end - first)
            if first < canvas.start:
                counts.refresh_tokens += tokens
        tokens, own_rows = sum(batch.num_scheduled_tokens.values()), len(work.sequences)

        automatic = self.options.drafts == "auto"
        room = min(policy.budget, self._free_tokens) if automatic else policy.budget
        most = MAX_DRAFTS if automatic else int(self.options.drafts)
        self._drafting = most > 0 and room > len(plan.rows) * len(plan.rows[0].block)
        tokens += self._drafter.add_drafts(
            plan.rows if self._drafting else [], work.sequences, most, room - tokens
        )

        work.pages_to_zero, work.pages_to_copy, pages.clears, pages.copies = (
            pages.clears,
            pages.copies,
            [],
            [],
        )
        batch.total_num_scheduled_tokens = tokens
        counts.passes += 1
        counts.row_passes += len(plan.rows)
        counts.computed_tokens += tokens
        counts.drafts_made += len(work.sequences) - own_rows
        counts.budget_used += policy.spent(len(plan.rows), plan.tokens, plan.widest) / policy.budget

    def _advance(
        self, flown: list[tuple[Canvas, list[SequenceInput]]], result: BatchOutput, news: News
    ) -> None:
        self._free_tokens, now, counts, after = (
            result.draft_token_budget,
            time.monotonic(),
            self.block_stats,
            0,
        )
        for canvas, rows in flown:
            index, after = after, after + len(rows)
            if canvas.request_id not in self.canvases:  # Aborted during the pass.
                continue
            if canvas.request_id in result.errors:
                self.pages.withdraw(canvas)
                news.fail(canvas.request_id, result.errors[canvas.request_id])
                continue
            canvas.waiting_since, fixed, kept = now, canvas.fixed, canvas.kept
            settled = canvas.advance(rows, result, index)
            if canvas.kept > kept:
                self.pages.publish(canvas, canvas.kept)
            if self._drafting:
                more, taken = self._drafter.follow(canvas, rows[0], result, index)
                settled = settled + more
                counts.drafts_taken += taken
            counts.fixed_tokens += canvas.fixed - fixed
            if settled or canvas.options.watch:
                news.add(canvas, settled)

    def _start(self, request: Request, canvas: Canvas, now: float) -> None:
        self.waiting.remove_requests([request])
        self.running.append(request)
        request.status = RequestStatus.RUNNING
        if request.prefill_stats is not None and not canvas.started:
            request.prefill_stats.set(request.num_prompt_tokens, canvas.kept, 0)
        if compat.collects_stats(self):
            request.record_event(EngineCoreEventType.SCHEDULED, now)

    def _preempt(self, request: Request) -> None:
        self.running.remove(request)
        self._preempt_request(request, time.monotonic())

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        canvas = self.canvases.pop(request.request_id)
        if self._compiling.pop(request.request_id, None) is None:
            self.block_policy.remove(canvas)
        self.pages.free_twin(canvas)
        return super()._free_request(request, *args, **kwargs)
