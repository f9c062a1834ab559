"""Measures the offline runs that generate text, on the engine or on a baseline.

The names of systems, settings and record keys are stored in results files, so they can't change.
`systems.py` describes the systems, `experiments.py` the settings, and `results.py` the records.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from statistics import mean
from typing import Any, cast

import torch
from vllm import LLM, EngineArgs
from vllm.config import ModelConfig
from vllm.usage.usage_lib import UsageContext
from vllm.utils.math_utils import round_up

from vllm_blockserve.bench import host
from vllm_blockserve.bench.baselines import BLOCK_LENGTH, BidirectionalBaseline, BlockCausalBaseline
from vllm_blockserve.bench.engine_runs import memory_in_use, run_engine
from vllm_blockserve.bench.experiments import HOST_BATCH_SIZE, RQ4_MAX_TOKENS, Run
from vllm_blockserve.bench.model_shape import ModelShape
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.systems import SYSTEMS
from vllm_blockserve.bench.tokenization import tokenize_workload
from vllm_blockserve.bench.trace import Prompt, Trace
from vllm_blockserve.bench.workloads import Workload
from vllm_blockserve.config.engine_args import MIN_DEFAULT_TOKEN_BUDGET
from vllm_blockserve.decoding.options import REQUEST_OPTION_SPECS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import get_server_options
from vllm_blockserve.reference.base import ReferenceModel
from vllm_blockserve.reference.loader import load_reference_model
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.engine import read_load_config, start_llm
from vllm_blockserve.tools.internals import get_scheduler, get_worker, limit_kv_cache
from vllm_blockserve.worker.cpu.matmul import float32_copies_fit, matmul_dtype

# The longest block of RQ5. A request's last block may reach this far past its max_tokens.
MAX_BLOCK_LENGTH = 64
NUM_HOST_PASSES = 5  # A `host` run reports the median of this many forward passes.


class GenerationRunner:
    """Measures runs on one model.

    All runs share one engine, which is started with limits that suit the largest of them. Each
    run then sets its own policy, token budget and max_num_seqs on the idle scheduler.
    """

    def __init__(
        self,
        model_config: ModelConfig,
        workloads: dict[str, Workload],
        runs: Sequence[Run],
        args: argparse.Namespace,
    ) -> None:
        self.model_config = model_config
        self.family = model_config.hf_config
        self.model_shape = ModelShape.from_hf_config(self.family)
        self.workloads = workloads
        self.args = args

        self.tokenizer = special_tokens.get_tokenizer(model_config)
        _, self.stop_token_ids = special_tokens.find_end_token_ids(self.family, self.tokenizer)
        self.prompts = {
            name: tokenize_workload(workload, model_config, not args.no_chat_template)
            for name, workload in workloads.items()
        }

        # A CPU that only emulates --dtype would slow the baselines down unfairly.
        fastest_dtype = matmul_dtype(getattr(torch, args.dtype), machine.device().type)
        self.baseline_dtype = args.baseline_dtype or str(fastest_dtype).removeprefix("torch.")

        max_seq_len = max(self._max_seq_len(run) for run in runs) + MAX_BLOCK_LENGTH
        self.max_model_len = min(max_seq_len, self.family.max_position_embeddings)

        vllm_token_budgets, vllm_max_num_seqs = EngineArgs.get_batch_defaults(1)
        default_token_budget = max(
            vllm_token_budgets[UsageContext.LLM_CLASS], MIN_DEFAULT_TOKEN_BUDGET, self.max_model_len
        )
        self.default_token_budget = args.engine_args.get(
            "max_num_batched_tokens", default_token_budget
        )
        self.max_num_batched_tokens = max(self._token_budget(run) for run in runs)
        batch_sizes = [run.settings.get(name, 0) for run in runs for name in ("batch", "seats")]
        self.max_num_seqs = max(vllm_max_num_seqs[UsageContext.LLM_CLASS], *batch_sizes)

    @cached_property
    def llm(self) -> LLM:
        """The engine, warmed up."""
        engine_args = {
            "dtype": self.args.dtype,
            "max_model_len": self.max_model_len,
            "max_num_seqs": self.max_num_seqs,
            "enforce_eager": self.args.quick,
            "use_tqdm_on_load": False,
        }
        if machine.device().type != "cpu":
            engine_args["gpu_memory_utilization"] = 0.5  # The baselines share the device.
        engine_args |= self.args.engine_args
        engine_args["max_num_batched_tokens"] = self.max_num_batched_tokens
        llm = start_llm(self.model_config.model, engine_args)
        run_engine(llm, [Prompt(token_ids=[0], max_tokens=BLOCK_LENGTH)], {"threshold": 0})
        return llm

    @cached_property
    def reference_model(self) -> ReferenceModel:
        """The model that the baselines run on, warmed up."""
        dtype = getattr(torch, self.baseline_dtype)
        load_config = read_load_config(self.model_config.model, self.args.engine_args)
        model = load_reference_model(self.model_config, dtype, machine.device(), load_config)
        ones = torch.ones(1, BLOCK_LENGTH, dtype=torch.long, device=model.device)
        model.compute_logits(model.forward(ones, ones, ones.bool(), None, None))
        return model

    def measure_all(
        self, runs: Sequence[Run], on_start: Callable[[Run], None]
    ) -> Iterator[tuple[Run, RunRecord]]:
        on_cpu = machine.device().type == "cpu"
        if on_cpu and not float32_copies_fit(self.model_shape.num_weights):
            # The baselines read a model this large from memory-mapped files, which a loaded
            # engine would push out of memory. So they go first.
            runs = sorted(runs, key=lambda run: not _is_baseline(run))
        for run in runs:
            on_start(run)
            yield run, self._measure(run)

    def build_record(self, run: Run, prompts: Sequence[Prompt], trace: Trace) -> RunRecord:
        """The stored figures that come from a trace. This also scores the replies."""
        requests: list[Any] = [
            {
                "tokens": len(request.output_token_ids),
                "arrived": request.arrival_time,
                "started": request.first_scheduled_time,
                "first_token": request.first_token_time,
                "finished": request.finished_time,
                "prompt_tokens": len(prompt.token_ids),
            }
            for request, prompt in zip(trace.requests, prompts)
        ]
        workload = self.workloads[run.workload]
        # Some runs send the workload several times over. Only the first copy is scored.
        replies = [
            self.tokenizer.decode(request.output_token_ids, skip_special_tokens=True)
            for request in trace.requests[: len(workload.requests)]
        ]
        record = RunRecord(
            dtype=self.baseline_dtype if _is_baseline(run) else self.args.dtype,
            seconds=trace.seconds,
            tokens=sum(len(request.output_token_ids) for request in trace.requests),
            requests=requests,
            passes=[each.size for each in trace.passes],
            accuracy=workload.accuracy(replies),
        )
        if trace.passes:
            record["most_rows"] = max(len(each.phases) for each in trace.passes)
            record["active_rows"] = mean(trace.num_active_per_refresh)
        if "timeline" in run.experiments:
            record["members"] = [(each.start_time, each.phases) for each in trace.passes]
        return record

    def _measure(self, run: Run) -> RunRecord:
        settings = run.settings
        prompts = self.prompts[run.workload][: settings.get("requests")]
        num_prompts = max(len(prompts) * settings.get("times", 1), settings.get("at_least", 0))
        prompts = _repeat(prompts, num_prompts)

        if _is_baseline(run):
            return self.build_record(run, prompts, self._run_baseline(run, prompts))
        self._configure_scheduler(run)
        if "host" in run.experiments:
            return self._measure_host_time(run, prompts)
        if "rq4" in run.experiments:
            return self._measure_rq4_batch_capacity(run, prompts)
        return self._measure_engine(run, prompts)

    def _run_baseline(self, run: Run, prompts: list[Prompt]) -> Trace:
        model = self.reference_model
        batch_size = run.settings["batch"]
        if run.system == "authors":
            authors = BlockCausalBaseline(model, self.family, prompts, self.stop_token_ids)
            return authors.run(batch_size)
        baseline = BidirectionalBaseline(model, prompts, self.stop_token_ids)
        if run.system == "paper":
            return baseline.run_paper(token_budget=batch_size * self._max_seq_len(run))
        if run.system == "vanilla":
            return baseline.run_vanilla(batch_size)
        return baseline.run_fast_dllm(batch_size)

    def _measure_host_time(self, run: Run, prompts: list[Prompt]) -> RunRecord:
        prompts = _repeat(prompts, HOST_BATCH_SIZE + run.settings["waiting"])
        return cast(RunRecord, host.host_times(self.llm, prompts, HOST_BATCH_SIZE, NUM_HOST_PASSES))

    def _measure_rq4_batch_capacity(self, run: Run, prompts: list[Prompt]) -> RunRecord:
        """Run the engine in the KV memory that a static batch reserves."""
        num_kv_tokens = run.settings["memory_of_static_rows"] * self._max_seq_len(run)
        page_size = get_scheduler(self.llm).block_size
        # Twice as many requests as could ever fit, so that memory is what limits the batch.
        min_seq_len = min(len(prompt.token_ids) for prompt in prompts) + BLOCK_LENGTH
        prompts = _repeat(prompts, 2 * num_kv_tokens // min_seq_len)
        prompts = [prompt._replace(max_tokens=RQ4_MAX_TOKENS) for prompt in prompts]

        with limit_kv_cache(self.llm, num_kv_tokens // page_size):
            record = self._measure_engine(run, prompts)
        record["kv_tokens"] = num_kv_tokens
        record["page_size"] = page_size
        return record

    def _measure_engine(self, run: Run, prompts: list[Prompt]) -> RunRecord:
        options = {
            name: value for name, value in run.settings.items() if name in REQUEST_OPTION_SPECS
        }
        matmul_rates = []
        memory_samples = []
        milliseconds = None

        if "speed" in run.experiments:
            matmul_rates.append(self._measure_matmul_rate())
        with ExitStack() as stack:
            if "estimate" in run.experiments:
                milliseconds = stack.enter_context(host.timing(self.llm))
            trace = run_engine(
                self.llm,
                prompts,
                options,
                before_pass=lambda: memory_samples.append(memory_in_use()),
            )
        if "speed" in run.experiments:
            matmul_rates.append(self._measure_matmul_rate())

        record = self.build_record(run, prompts, trace)
        if matmul_rates:
            record["product_flops_per_second"] = mean(matmul_rates)
        if milliseconds:
            record["host_seconds"] = (milliseconds["pass"] - milliseconds["device"]) / 1000
        skips_last_layer = getattr(
            get_worker(self.llm).block_runner.model, "skips_last_layer", False
        )
        record["flops"] = sum(
            self.model_shape.flops(each.size, skips_last_layer) for each in trace.passes
        )
        record["peak_bytes"] = max(memory_samples)
        return record

    def _measure_matmul_rate(self) -> float:
        """The device's FLOPs a second on one layer's matmuls, in the baselines' dtype."""
        dtype = getattr(torch, self.baseline_dtype)
        seconds = 0.2 if self.args.quick else 2
        return machine.matmul_rate(self.model_shape.layer_weight_shapes, dtype, seconds)

    def _configure_scheduler(self, run: Run) -> None:
        scheduler = get_scheduler(self.llm)
        settings = run.settings
        options = replace(
            get_server_options(scheduler.vllm_config),
            policy="step" if run.system == "step" else "cycle",
            sort=settings.get("sort", True),
        )
        if run.system in ("fixed", "budget"):
            # The engine as the paper's two variants, which have no drafts and no aging.
            options = replace(options, drafts=0, max_wait=float("inf"))
        if "drafts" in settings:
            options = replace(options, drafts=settings["drafts"])

        max_num_seqs: int = settings.get("seats") or scheduler.max_num_active_reqs
        if run.system == "fixed":
            max_num_seqs = settings["batch"]
        if "host" in run.experiments:
            # The same requests must stay in the batch, however long the others have waited.
            options = replace(options, max_wait=float("inf"))
            max_num_seqs = HOST_BATCH_SIZE
        max_num_seqs = min(max_num_seqs, scheduler.max_num_active_reqs)
        scheduler.use_policy(options, self._token_budget(run), max_num_seqs)

    def _token_budget(self, run: Run) -> int:
        """As in the paper, a batch size stands for what a static batch of that size reserves."""
        settings = run.settings
        batch_size = (
            settings.get("batch") or settings.get("seats") or settings.get("memory_of_static_rows")
        )
        if "host" in run.experiments:
            batch_size = HOST_BATCH_SIZE
        # Drafts need spare budget beside their request's own tokens.
        if not batch_size or _is_baseline(run) or "drafts" in settings:
            return self.default_token_budget

        seq_len = self._max_seq_len(run)
        if run.system == "fixed":
            seq_len += MAX_BLOCK_LENGTH  # Its only limit must be the batch size.
        budget_for_one_request = min(seq_len + MAX_BLOCK_LENGTH, self.max_model_len)
        return max(batch_size * seq_len, budget_for_one_request)

    def _max_seq_len(self, run: Run) -> int:
        """What a static batch reserves for each request: the longest prompt and max_tokens."""
        prompts = self.prompts[run.workload]
        max_prompt_len = max(len(prompt.token_ids) for prompt in prompts)
        max_tokens = max(prompt.max_tokens for prompt in prompts)
        if "rq4" in run.experiments:
            max_tokens = RQ4_MAX_TOKENS
        return max_prompt_len + round_up(max_tokens, BLOCK_LENGTH)


def _is_baseline(run: Run) -> bool:
    return SYSTEMS[run.system].uses_reference_model


def _repeat(prompts: list[Prompt], num_prompts: int) -> list[Prompt]:
    return list(itertools.islice(itertools.cycle(prompts), num_prompts))
