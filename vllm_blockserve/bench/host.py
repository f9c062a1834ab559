"""The host's part of a pass: all that the engine does outside the model and the kernels."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest import mock

from vllm_blockserve.bench.engine_runs import add_requests
from vllm_blockserve.bench.trace import Prompt
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.internals import get_scheduler, get_worker, observe_requests


@contextmanager
def timing(llm: Any) -> Iterator[dict[str, float]]:
    """Yields the milliseconds so far in whole passes, in the scheduler, and on the device."""
    spent, block_runner = (
        dict.fromkeys(("pass", "scheduler", "device"), 0.0),
        get_worker(llm).block_runner,
    )
    running: set[str] = set()

    def timed(part: str, function: Callable) -> Callable:
        def call(*args: Any, **kwargs: Any) -> Any:
            if part in running:
                return function(*args, **kwargs)
            running.add(part)
            began = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                if part == "device":
                    machine.wait_for_device()
                spent[part] += 1000 * (time.perf_counter() - began)
                running.remove(part)

        return call

    sampler, kernels = block_runner.sampler, block_runner.sampler.kernels
    kernels = replace(
        kernels,
        propose=timed("device", kernels.propose),
        transfer=timed("device", kernels.transfer),
    )
    timed_sampler = replace(
        sampler, compute_logits=timed("device", sampler.compute_logits), kernels=kernels
    )
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(block_runner, "sampler", timed_sampler))
        for part, owner, names in (
            ("pass", llm.llm_engine.engine_core.engine_core, ["step_fn"]),
            ("scheduler", get_scheduler(llm), ["schedule", "update_from_output"]),
            ("device", block_runner.backbone, ["run", "run_to_last_layer"]),
            ("device", block_runner.model, ["finish"]),
            ("device", block_runner.attention, ["prepare", "address"]),
            ("device", block_runner.full_graphs, ["replay", "replay_with_head"]),
        ):
            for name in (name for name in names if hasattr(owner, name)):
                stack.enter_context(
                    mock.patch.object(owner, name, timed(part, getattr(owner, name)))
                )
        yield spent


def host_times(
    llm: Any, prompts: Sequence[Prompt], num_rows: int, num_passes: int
) -> dict[str, float]:
    """Median milliseconds of a denoising pass of `num_rows` rows that fix one token each, while the others wait."""
    samples: list[dict[str, float]] = []
    passes: list[dict[str, SequenceInput]] = []
    one_a_pass = (
        {"threshold": 1} if get_scheduler(llm).model_spec.strict_threshold else {"rule": "quota"}
    )
    add_requests(llm, prompts, one_a_pass, ignore_eos=True)
    with timing(llm) as spent, observe_requests(llm, passes.append):
        while len(samples) < num_passes and llm.llm_engine.has_unfinished_requests():
            spent.update(dict.fromkeys(spent, 0.0))
            llm.llm_engine.step()
            if len(passes[-1]) == num_rows and all(row.start_pos for row in passes[-1].values()):
                samples.append(spent | {"host": spent["pass"] - spent["device"]})
    llm.llm_engine.abort_request([str(index) for index in range(len(prompts))])
    if not samples:
        raise ValueError(f"the KV pool is too small for a pass of {num_rows} rows")
    return {
        f"{part}_ms": statistics.median(sample[part] for sample in samples)
        for part in ("pass", "host", "scheduler")
    }
