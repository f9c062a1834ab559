"""Runs on real vLLM, in this process."""

import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest import mock

import psutil
import torch
from vllm import SamplingParams
from vllm.sampling_params import RequestOutputKind

from vllm_blockserve.decoding.rows import Row
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.bench.trace import PassSize, Prompt, Reply, Trace
from vllm_blockserve.tools.internals import scheduler_of, watching_passes, worker_of


def add_requests(llm: Any, prompts: Sequence[Prompt], options: dict[str, Any], **params: Any) -> None:
    for index, prompt in enumerate(prompts):
        llm.llm_engine.add_request(
            str(index),
            {"type": "token", "prompt_token_ids": prompt.tokens},
            SamplingParams(
                temperature=0,
                max_tokens=prompt.max_tokens,
                output_kind=RequestOutputKind.DELTA,
                extra_args=options,
                **params,
            ),
        )


def run(llm: Any, prompts: Sequence[Prompt], options: dict[str, Any], each_pass: Callable[[], None]) -> Trace:
    trace = Trace([Reply() for _ in prompts])

    def record(rows: dict[str, Row]) -> None:
        sizes = (
            (len(row.query), len(row.places), len(row.query) * row.width, len(row.places) * row.width, row.width)
            for row in rows.values()
        )
        members = {int(name): "DR"[row.first < row.start] for name, row in rows.items()}
        trace.add_pass(PassSize(*map(sum, zip(*sizes))), members, "R" in members.values())
        each_pass()

    add_requests(llm, prompts, options)
    with watching_passes(llm, record):
        while llm.llm_engine.has_unfinished_requests():
            for output in llm.llm_engine.step():
                reply, (news,) = trace.replies[int(output.request_id)], output.outputs
                if news.finish_reason == "error":
                    raise ValueError(f"request {output.request_id} failed: {news.stop_reason}")
                reply.tokens += news.token_ids[: len(news.token_ids) - (news.finish_reason == "stop")]
                reply.first_token = reply.first_token or trace.now()
                reply.finished = trace.now()
    return trace


def memory_in_use() -> int:
    return torch.cuda.memory_reserved() if torch.cuda.is_available() else psutil.Process().memory_info().rss


def host_times(llm: Any, prompts: Sequence[Prompt], num_rows: int, num_passes: int) -> dict[str, float]:
    """Median milliseconds of a denoising pass of `num_rows` rows, while the other prompts wait.

    The host's part is all that the engine does outside the model and the kernels.
    """
    core, block_pass = llm.llm_engine.engine_core.engine_core, worker_of(llm).block_pass
    spent: dict[str, float] = {}

    def timed(part: str, function: Callable) -> Callable:
        def call(*args: Any, **kwargs: Any) -> Any:
            began = time.perf_counter()
            result = function(*args, **kwargs)
            machine.wait_for_device()
            spent[part] = spent.get(part, 0) + 1000 * (time.perf_counter() - began)
            return result

        return call

    sampler, model, kv = block_pass.sampler, block_pass.model, block_pass.kv
    kernels = replace(
        sampler.kernels,
        propose=timed("device", sampler.kernels.propose),
        transfer=timed("device", sampler.kernels.transfer),
    )
    timed_sampler = replace(sampler, compute_logits=timed("device", sampler.compute_logits), kernels=kernels)
    samples: list[dict[str, float]] = []
    passes: list[dict[str, Row]] = []
    add_requests(llm, prompts, {"rule": "quota"}, ignore_eos=True)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(block_pass, "sampler", timed_sampler))
        for part, owner, names in (
            ("pass", core, ["step_fn"]),
            ("scheduler", scheduler_of(llm), ["schedule", "update_from_output"]),
            ("device", block_pass, ["run_trunk"]),
            ("device", model, ["finish"]),
            ("device", kv, ["clear"]),
        ):
            for name in names:
                stack.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
        stack.enter_context(watching_passes(llm, passes.append))
        while len(samples) < num_passes and llm.llm_engine.has_unfinished_requests():
            spent.clear()
            llm.llm_engine.step()
            if len(passes[-1]) == num_rows and all(row.step for row in passes[-1].values()):
                samples.append(spent | {"host": spent["pass"] - spent["device"]})
    llm.llm_engine.abort_request([str(index) for index in range(len(prompts))])
    if not samples:
        raise ValueError(f"the KV pool is too small for a pass of {num_rows} rows")
    return {
        f"{part}_ms": statistics.median(sample[part] for sample in samples) for part in ("pass", "host", "scheduler")
    }
