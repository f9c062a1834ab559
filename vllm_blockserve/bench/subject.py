"""One model under test: it turns each planned run into a record."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cached_property
from itertools import cycle, islice
from statistics import mean
from typing import Any

import torch
from vllm import LLM, EngineArgs
from vllm.usage.usage_lib import UsageContext

from vllm_blockserve.bench import engine_runs, host
from vllm_blockserve.bench.baselines import BLOCK, KeptKVRun
from vllm_blockserve.bench.costs import Network
from vllm_blockserve.bench.experiments import CAPACITY_LIMIT, DENSE_SYSTEMS, HOST_ROWS, Run
from vllm_blockserve.bench.trace import Prompt, Trace
from vllm_blockserve.bench.workloads import Workload
from vllm_blockserve.config.engine_args import MIN_DEFAULT_TOKEN_BUDGET
from vllm_blockserve.decoding.options import REQUEST_OPTION_SPECS
from vllm_blockserve.models import special_tokens
from vllm_blockserve.models.family import get_server_options
from vllm_blockserve.reference.base import ReferenceModel
from vllm_blockserve.reference.loader import load_reference_model
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.engine import start_llm
from vllm_blockserve.tools.internals import get_scheduler, get_worker, limit_kv_cache
from vllm_blockserve.worker.cpu.matmul import float32_copies_fit, matmul_dtype

# Room for the last block of the longest length in the ablations.
SPARE_POSITIONS = 64


class Subject:
    def __init__(
        self,
        model_config: Any,
        workloads: dict[str, Workload],
        runs: Sequence[Run],
        args: argparse.Namespace,
    ):
        self.model, self._model_config, self.workloads, self.args = (
            model_config.model,
            model_config,
            workloads,
            args,
        )
        self.config, self.tokenizer = (
            model_config.hf_config,
            special_tokens.get_tokenizer(model_config),
        )
        _, self.stop_ids = special_tokens.find_end_token_ids(self.config, self.tokenizer)
        self.prompts = {name: self._tokenize(workload) for name, workload in workloads.items()}
        fastest = matmul_dtype(getattr(torch, args.dtype), machine.device().type)
        self.baseline_dtype = args.baseline_dtype or str(fastest).removeprefix("torch.")

        longest = max(self._longest_row(run) for run in runs) + SPARE_POSITIONS
        self.max_model_len = min(longest, self.config.max_position_embeddings)
        default = EngineArgs.get_batch_defaults(1)[0][UsageContext.LLM_CLASS]
        default = max(default, MIN_DEFAULT_TOKEN_BUDGET, self.max_model_len)
        self.default_budget = args.engine_args.get("max_num_batched_tokens", default)
        batches = (run.settings.get(name, 0) for run in runs for name in ("batch", "seats"))
        self._most_seats = max(
            EngineArgs.get_batch_defaults(1)[1][UsageContext.LLM_CLASS], *batches
        )
        self.largest_budget = max(self._budget(run) for run in runs)

    @cached_property
    def llm(self) -> LLM:
        arguments = {
            "dtype": self.args.dtype,
            "max_model_len": self.max_model_len,
            "enforce_eager": self.args.quick,
        }
        if machine.device().type != "cpu":
            arguments["gpu_memory_utilization"] = 0.5  # The baselines share the device.
        arguments["max_num_seqs"] = self._most_seats
        arguments |= self.args.engine_args | {"max_num_batched_tokens": self.largest_budget}
        llm = start_llm(self.model, {"use_tqdm_on_load": False} | arguments)
        engine_runs.run(llm, [Prompt([0], BLOCK)], {"threshold": 0}, lambda: None)  # To warm up.
        return llm

    @cached_property
    def plain(self) -> ReferenceModel:
        model = load_reference_model(
            self._model_config, getattr(torch, self.baseline_dtype), machine.device()
        )
        ids = torch.ones(1, BLOCK, dtype=torch.long, device=model.device)
        model.compute_logits(model.forward(ids, ids, ids.bool(), None, None))  # To warm up.
        return model

    def in_order(self, runs: Sequence[Run]) -> Sequence[Run]:
        """The baselines read a large model from its files, and a loaded engine would push those out of memory."""
        if machine.device().type != "cpu" or float32_copies_fit(
            Network.of(self.config).num_weights
        ):
            return runs
        return sorted(runs, key=lambda run: run.system not in DENSE_SYSTEMS)

    def measure(self, run: Run) -> dict[str, Any]:
        prompts, settings = self.prompts[run.workload], run.settings
        prompts = prompts[: settings.get("requests")] * settings.get("times", 1)
        prompts = list(islice(cycle(prompts), max(len(prompts), settings.get("at_least", 0))))
        if run.system in DENSE_SYSTEMS:
            dense, batch = (
                KeptKVRun(self.plain, self.config, prompts, self.stop_ids),
                settings["batch"],
            )
            if run.system == "paper":
                trace = dense.as_published(batch * self._longest_row(run))
            elif run.system == "authors":
                trace = dense.in_groups_until_stopped(batch)
            else:
                trace = dense.in_groups(batch, vanilla=run.system == "vanilla")
            return self.record(run, prompts, trace) | {"dtype": self.baseline_dtype}

        self._use_policy(run)
        if "waiting" in settings:
            queue = list(islice(cycle(prompts), HOST_ROWS + settings["waiting"]))
            return host.host_times(self.llm, queue, HOST_ROWS, num_passes=5)
        return self._run_engine(run, prompts)

    def record(self, run: Run, prompts: Sequence[Prompt], trace: Trace) -> dict[str, Any]:
        replies = trace.replies
        record: dict[str, Any] = {
            "dtype": self.args.dtype,
            "seconds": max(reply.finished or 0 for reply in replies),
            "tokens": sum(len(reply.tokens) for reply in replies),
            "requests": [
                asdict(reply) | {"tokens": len(reply.tokens), "prompt_tokens": len(prompt.tokens)}
                for reply, prompt in zip(replies, prompts)
            ],
            "passes": trace.sizes,
        }
        workload = self.workloads[run.workload]
        texts = [self.tokenizer.decode(reply.tokens, skip_special_tokens=True) for reply in replies]
        record["accuracy"] = workload.accuracy(texts[: len(workload.requests)])
        if trace.members:
            record["most_rows"] = max(len(members) for _, members in trace.members)
            record["active_rows"] = mean(trace.active_at_refreshes)
        if "timeline" in run.experiments:
            record["members"] = trace.members
        return record

    def _run_engine(self, run: Run, prompts: list[Prompt]) -> dict[str, Any]:
        llm, extra, memory = self.llm, {}, []
        options = {
            name: value for name, value in run.settings.items() if name in REQUEST_OPTION_SPECS
        }
        measures_rate = "speed" in run.experiments
        with ExitStack() as stack:
            if static_rows := run.settings.get("memory_of_static_rows"):
                # A static batch holds the KV of its longest prompt and the whole limit for every row.
                cap, page = static_rows * self._longest_row(run), get_scheduler(llm).block_size
                stack.enter_context(limit_kv_cache(llm, cap // page))
                enough = 2 * cap // (min(len(prompt.tokens) for prompt in prompts) + BLOCK)
                prompts = [
                    Prompt(prompt.tokens, CAPACITY_LIMIT)
                    for prompt in islice(cycle(prompts), enough)
                ]
                extra = {"kv_tokens": cap, "page_size": page}
            spent = stack.enter_context(host.timing(llm)) if "estimate" in run.experiments else None
            rates = [self._product_rate()] if measures_rate else []
            trace = engine_runs.run(
                llm, prompts, options, lambda: memory.append(engine_runs.memory_in_use())
            )
        if measures_rate:
            extra["product_flops_per_second"] = mean([*rates, self._product_rate()])
        if spent:
            extra["host_seconds"] = (spent["pass"] - spent["device"]) / 1000
        skipping = getattr(get_worker(llm).block_runner.model, "skips", False)
        extra["flops"] = sum(Network.of(self.config).flops(size, skipping) for size in trace.sizes)
        return self.record(run, prompts, trace) | extra | {"peak_bytes": max(memory)}

    def _use_policy(self, run: Run) -> None:
        scheduler, settings = get_scheduler(self.llm), run.settings
        seats = (
            settings["batch"]
            if run.system == "fixed"
            else settings.get("seats", scheduler.max_num_active_reqs)
        )
        policy = "step" if run.system == "step" else "cycle"
        options = get_server_options(scheduler.vllm_config)
        drafts = settings.get(
            "drafts", options.drafts if run.system in ("step", "cycle") else 0
        )  # The paper has none.
        options = replace(options, policy=policy, sort=settings.get("sort", True), drafts=drafts)
        if run.system in ("fixed", "budget") or "waiting" in settings:
            options = replace(options, max_wait=float("inf"))  # The paper's queue has no ageing.
        scheduler.use_policy(
            options,
            self._budget(run),
            min(HOST_ROWS if "waiting" in settings else seats, scheduler.max_num_active_reqs),
        )

    def _budget(self, run: Run) -> int:
        """With a batch size, as in the paper: what a static batch of that size has to reserve."""
        settings = run.settings
        rows = (
            settings.get("batch") or settings.get("seats") or settings.get("memory_of_static_rows")
        )
        rows = HOST_ROWS if "waiting" in settings else rows
        if not rows or run.system in DENSE_SYSTEMS or "drafts" in settings:
            return self.default_budget
        row = self._longest_row(run) + (SPARE_POSITIONS if run.system == "fixed" else 0)
        return max(rows * row, min(row + SPARE_POSITIONS, self.max_model_len))

    def _longest_row(self, run: Run) -> int:
        prompts = self.prompts[run.workload]
        limit = (
            CAPACITY_LIMIT
            if "rq4" in run.experiments
            else max(prompt.max_tokens for prompt in prompts)
        )
        return max(len(prompt.tokens) for prompt in prompts) + -(-limit // BLOCK) * BLOCK

    def _tokenize(self, workload: Workload) -> list[Prompt]:
        prompts, context = [], self.config.max_position_embeddings
        templated = self.tokenizer.chat_template and not self.args.no_chat_template
        start = (
            [token]
            if (token := self.tokenizer.get_vocab().get(self.config.plain_prompt_start)) is not None
            else []
        )
        for number, request in enumerate(workload.requests, 1):
            chat = (
                [{"role": "user", "content": request.prompt}]
                if isinstance(request.prompt, str)
                else request.prompt
            )
            if templated:
                tokens = self.tokenizer.apply_chat_template(
                    chat, add_generation_prompt=True, return_dict=False
                )
            else:
                tokens = self.tokenizer.encode("\n".join(message["content"] for message in chat))
                tokens = start + tokens if tokens[:1] != start else tokens
            limit = request.max_tokens or workload.max_tokens
            if (
                workload.scorer and len(tokens) > context - limit > 0
            ):  # As the harness does with its own models.
                print(
                    f"Request {number} of {workload.name} loses its start, to fit the context.",
                    file=sys.stderr,
                )
                tokens = tokens[limit - context :]
            if len(tokens) + limit > context:
                raise ValueError(
                    f"request {number} of {workload.name} has {len(tokens)} tokens and a limit of {limit}, above the "
                    f"model's context ({context}); shorten it, or lower --max-tokens or --requests"
                )
            prompts.append(Prompt(list(tokens), limit))
        return prompts

    def _product_rate(self) -> float:
        """In the type that the baselines use."""
        shapes, dtype = Network.of(self.config).layer_matrices, getattr(torch, self.baseline_dtype)
        return machine.product_rate(shapes, dtype, 0.2 if self.args.quick else 2)
