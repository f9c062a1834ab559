"""Our policies as a vLLM scheduler. vLLM's own code still finds stops, frees pages and builds the outputs."""

import random
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams, SamplingType
from vllm.v1.core.sched.interface import PauseState
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.engine import EngineCoreEventType, EngineCoreOutput, EngineCoreOutputs
from vllm.v1.outputs import LogprobsLists, ModelRunnerOutput
from vllm.v1.request import Request, RequestStatus

from blockserve_kernels import codes
from vllm_blockserve import compat
from vllm_blockserve.decoding.canvas import Canvas, ModelRules
from vllm_blockserve.decoding.options import ServerOptions, read_request_options, read_server_options
from vllm_blockserve.decoding.rows import Logprobs, Row, Sampling
from vllm_blockserve.scheduler.policies import POLICIES
from vllm_blockserve.scheduler.work import Work

logger = init_logger("vllm.blockserve")


@dataclass
class BlockBatch(SchedulerOutput):
    rows: list[Row] = field(default_factory=list)  # in the order of num_scheduled_tokens


class WaitingSet:
    """Stands in for vLLM's queue, which takes linear time to remove from. The policy keeps the order."""

    def __init__(self) -> None:
        self._requests: dict[Request, None] = {}

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[Request]:
        return iter(self._requests)

    def add_request(self, request: Request) -> None:
        self._requests[request] = None

    prepend_request = add_request

    def remove_requests(self, requests: Iterable[Request]) -> None:
        for request in requests:
            self._requests.pop(request, None)


class SettledLogprobs(dict[int, list[tuple]]):
    """Stands in for vLLM's table, whose lines all have one length: here each request has its own."""

    def slice_request(self, index: int, count: int) -> LogprobsLists | None:
        return LogprobsLists(*map(np.array, zip(*self[index][:count]))) if count else None


class BlockScheduler(Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        model_config = self.vllm_config.model_config
        self.rules = ModelRules(
            model_config.hf_config.mask_token_id, self.max_model_len, model_config.hf_config.logit_shift
        )
        self.waiting = WaitingSet()
        self.canvases: dict[str, Canvas] = {}
        self.work = Work()
        # For each request, by position: the logprobs of tokens that are fixed but not yet settled.
        self._logprobs: dict[str, dict[int, tuple]] = {}
        self._seeds = random.Random(f"{model_config.seed} {self.parallel_config.data_parallel_index}")

        capacity = (self.kv_cache_config.num_blocks - 1) * self.block_size  # vLLM keeps one page back.
        if capacity < self.max_model_len:
            raise ValueError(
                f"the KV pool holds {capacity} tokens, fewer than max_model_len ({self.max_model_len}); "
                "lower --max-model-len, or raise --kv-cache-memory-bytes or --num-gpu-blocks-override"
            )
        options = read_server_options(self.vllm_config.additional_config)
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
        self.options = options
        self.block_policy = POLICIES[options.policy](self, budget, max_rows, options.max_wait, options.sort)

    def add_request(self, request: Request) -> None:
        super().add_request(request)
        params = request.sampling_params
        canvas = self.canvases[request.request_id] = Canvas(
            request.request_id,
            list(request.prompt_token_ids),
            request.max_tokens,
            self.rules,
            read_request_options(params.extra_args, self.options.defaults),
            self._sampling(params, request.num_prompt_tokens),
            request.priority,
        )
        self.block_policy.add(canvas, time.monotonic())

    def schedule(self, *args: Any, **kwargs: Any) -> BlockBatch:
        self.current_step += 1
        batch = BlockBatch.make_empty()
        batch.finished_req_ids = self.finished_req_ids
        self.finished_req_ids: set[str] = set()
        if self.pause_state != PauseState.PAUSED_ALL:
            self.kv_cache_manager.new_step_starts()
            policy, now = self.block_policy, time.monotonic()
            plan = policy.plan(now, admit=self.pause_state == PauseState.UNPAUSED)
            for canvas in plan.rows:
                request, row = self.requests[canvas.request_id], canvas.next_row()
                if request.status != RequestStatus.RUNNING:
                    self._start(request, now)
                request.num_in_flight_tokens += len(row.query)
                batch.num_scheduled_tokens[canvas.request_id] = len(row.query)
                batch.rows.append(row)
            batch.total_num_scheduled_tokens = plan.tokens
            self.work.count_pass(batch.rows, policy.spent(len(plan.rows), plan.tokens, plan.widest) / policy.budget)
        self.reset_preempted_req_ids.clear()
        return batch

    def update_from_output(self, batch: BlockBatch, output: ModelRunnerOutput) -> dict[int, EngineCoreOutputs]:
        """Turn the worker's blocks into newly settled tokens, which is what vLLM expects from a pass."""
        blocks, proposed_logprobs = output.sampled_token_ids, output.logprobs or {}
        settled_tokens, settled_logprobs, failed = [], SettledLogprobs(), []
        now, mask_id = time.monotonic(), self.rules.mask_id
        for index, (request_id, row, block) in enumerate(zip(batch.num_scheduled_tokens, batch.rows, blocks)):
            settled: list[int] = []
            if (canvas := self.canvases.get(request_id)) is None:
                pass  # Aborted during the pass.
            elif codes.FAILED in block:
                failed.append(request_id)
            else:
                self.work.fixed_tokens += row.block.count(mask_id) - block.count(mask_id)
                settled = self.block_policy.advance(canvas, block, now)
                if index in proposed_logprobs:
                    settled_logprobs[index] = self._settle_logprobs(canvas, row, proposed_logprobs[index], settled)
            settled_tokens.append(settled)

        errors = self.finish_requests(failed, RequestStatus.FINISHED_ERROR) if failed else []
        settled_output = compat.runner_output(list(batch.num_scheduled_tokens), settled_tokens, settled_logprobs)
        outputs = super().update_from_output(batch, settled_output)
        for request in errors:
            logger.error("Request %s failed: the model's logits for it were not numbers", request.request_id)
            outputs.setdefault(request.client_index, EngineCoreOutputs()).outputs.append(
                EngineCoreOutput(
                    request.request_id,
                    [],
                    finish_reason=request.get_finished_reason(),
                    stop_reason="NaN logits",
                    events=request.take_events(),
                )
            )
        return outputs

    def make_stats(self, *args: Any, **kwargs: Any) -> Any:
        if stats := super().make_stats(*args, **kwargs):
            # vLLM's stats have no field for plugins. This one is free, as KV connectors are refused.
            stats.kv_connector_stats = asdict(self.work)
            self.work = Work()
        return stats

    def reset_prefix_cache(self, reset_running_requests: bool = False, *args: Any, **kwargs: Any) -> bool:
        if reset_running_requests:
            for canvas in list(self.block_policy.running):
                self.block_policy.preempt(canvas)
        return super().reset_prefix_cache(reset_running_requests, *args, **kwargs)

    def reserve(self, canvas: Canvas) -> bool:
        if len(canvas.pages) * self.block_size < canvas.width:
            # With num_computed_tokens left at 0, this grows the row's pages to the given width.
            if self.kv_cache_manager.allocate_slots(self.requests[canvas.request_id], canvas.width) is None:
                return False
            (canvas.pages,) = self.kv_cache_manager.get_block_ids(canvas.request_id)
        return True

    def release(self, canvas: Canvas) -> None:
        request = self.requests[canvas.request_id]
        self.running.remove(request)
        self._preempt_request(request, time.monotonic())

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        self.block_policy.remove(self.canvases.pop(request.request_id))
        self._logprobs.pop(request.request_id, None)
        return super()._free_request(request, *args, **kwargs)

    def _start(self, request: Request, now: float) -> None:
        self.waiting.remove_requests([request])
        self.running.append(request)
        request.status = RequestStatus.RUNNING
        if request.prefill_stats is not None:
            request.prefill_stats.set(request.num_prompt_tokens, 0, 0)
        if compat.collects_stats(self):
            request.record_event(EngineCoreEventType.SCHEDULED, now)

    def _settle_logprobs(self, canvas: Canvas, row: Row, proposed: Logprobs, settled: list[int]) -> list[tuple]:
        # A position proposes until it is fixed, so its last line is from the pass that fixed it.
        lines = self._logprobs.setdefault(canvas.request_id, {})
        lines.update(zip((row.start + place for place in row.places), zip(*proposed)))
        return [lines.pop(position) for position in range(len(canvas.tokens) - len(settled), len(canvas.tokens))]

    def _sampling(self, params: SamplingParams, prompt_len: int) -> Sampling:
        num_words = self.vllm_config.model_config.get_vocab_size()
        num_logprobs = num_words if params.num_logprobs == -1 else params.num_logprobs
        return Sampling(
            temperature=0.0 if params.sampling_type == SamplingType.GREEDY else params.temperature,
            seed=self._seeds.getrandbits(64) if params.seed is None else int(params.seed) % 2**64,
            top_k=params.top_k if 0 < params.top_k < num_words else 0,
            top_p=params.top_p,
            min_p=params.min_p,
            presence_penalty=params.presence_penalty,
            frequency_penalty=params.frequency_penalty,
            repetition_penalty=params.repetition_penalty,
            logit_bias=params.logit_bias or {},
            allowed_token_ids=params.allowed_token_ids or (),
            stop_token_ids=sorted(params.all_stop_token_ids) if params.min_tokens else (),
            stops_banned_before=prompt_len + params.min_tokens,
            num_logprobs=None if num_logprobs is None else min(num_logprobs, num_words),
            logprob_token_ids=params.logprob_token_ids or (),
        )
