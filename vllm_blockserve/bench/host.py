"""Measures host time: all that the engine does in a pass outside the model and the kernels."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from unittest import mock

from vllm_blockserve.bench.engine_runs import add_requests
from vllm_blockserve.bench.trace import Prompt
from vllm_blockserve.decoding.protocol import SequenceInput
from vllm_blockserve.tools import machine
from vllm_blockserve.tools.internals import get_scheduler, get_worker, observe_requests
from vllm_blockserve.worker.cpu.backbone import SkippingBackbone

if TYPE_CHECKING:
    from vllm import LLM

    from vllm_blockserve.worker.runner import BlockRunner
    from vllm_blockserve.worker.sampler import Sampler


class _Stopwatch:
    """Sums the milliseconds spent in wrapped functions, by the part of a pass that each is."""

    def __init__(self) -> None:
        self.milliseconds = {"pass": 0.0, "scheduler": 0.0, "device": 0.0}
        self._running_parts: set[str] = set()

    def wrap(self, part: str, function: Callable) -> Callable:
        def timed(*args: Any, **kwargs: Any) -> Any:
            if part in self._running_parts:  # A caller is already being timed.
                return function(*args, **kwargs)
            self._running_parts.add(part)
            start = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                if part == "device":
                    machine.wait_for_device()
                self.milliseconds[part] += 1000 * (time.perf_counter() - start)
                self._running_parts.remove(part)

        return timed


@contextmanager
def timing(llm: "LLM") -> Iterator[dict[str, float]]:
    """Yield the milliseconds so far in whole passes, in the scheduler, and on the device."""
    stopwatch = _Stopwatch()
    runner = get_worker(llm).block_runner
    scheduler = get_scheduler(llm)
    methods_by_part = {
        "pass": [(llm.llm_engine.engine_core.engine_core, "step_fn")],
        "scheduler": [(scheduler, "schedule"), (scheduler, "update_from_output")],
        "device": _device_methods(runner),
    }
    with ExitStack() as stack:
        sampler = _timed_sampler(runner.sampler, stopwatch)
        stack.enter_context(mock.patch.object(runner, "sampler", sampler))
        for part, methods in methods_by_part.items():
            for owner, name in methods:
                timed = stopwatch.wrap(part, getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, timed))
        yield stopwatch.milliseconds


def host_times(
    llm: "LLM", prompts: Sequence[Prompt], num_requests: int, num_passes: int
) -> dict[str, float]:
    """The median milliseconds of a denoising pass over `num_requests` requests.

    Each of them unmasks one token in a pass. The remaining prompts wait in the queue.
    """
    one_token_per_pass: dict[str, Any] = {"rule": "quota"}
    if get_scheduler(llm).model_spec.strict_threshold:
        # No confidence exceeds 1, so only the most confident token is unmasked.
        one_token_per_pass = {"threshold": 1}
    add_requests(llm, prompts, one_token_per_pass, ignore_eos=True)

    engine = llm.llm_engine
    samples: list[dict[str, float]] = []
    passes: list[dict[str, SequenceInput]] = []
    with timing(llm) as milliseconds, observe_requests(llm, passes.append):
        while len(samples) < num_passes and engine.has_unfinished_requests():
            milliseconds.update(dict.fromkeys(milliseconds, 0.0))
            engine.step()
            sequences = passes[-1].values()
            has_refresh = any(seq.start_pos == 0 for seq in sequences)
            if len(sequences) == num_requests and not has_refresh:
                host = milliseconds["pass"] - milliseconds["device"]
                samples.append(milliseconds | {"host": host})
    engine.abort_request([str(index) for index in range(len(prompts))])

    if not samples:
        raise ValueError(
            f"the KV cache is too small for a pass of {num_requests} requests; "
            "raise kv_cache_memory_bytes"
        )
    return {
        f"{part}_ms": statistics.median(sample[part] for sample in samples)
        for part in ("pass", "host", "scheduler")
    }


def _device_methods(runner: "BlockRunner") -> list[tuple[object, str]]:
    """The methods, apart from the sampler's, whose work is the device's, as (owner, name)."""
    methods: list[tuple[object, str]] = [
        (runner.backbone, "run_model"),
        (runner.attention, "zero_pages"),
        (runner.attention, "copy_pages"),
        (runner.attention, "compute_addresses"),
    ]
    if isinstance(runner.backbone, SkippingBackbone):
        methods.append((runner.backbone, "run_to_last_layer"))
        methods.append((runner.model, "finish"))
    if runner.full_graphs:
        methods.append((runner.full_graphs, "replay_backbone"))
        methods.append((runner.full_graphs, "replay_sampler"))
    return methods


def _timed_sampler(sampler: "Sampler", stopwatch: _Stopwatch) -> "Sampler":
    kernels = replace(
        sampler.kernels,
        propose=stopwatch.wrap("device", sampler.kernels.propose),
        transfer=stopwatch.wrap("device", sampler.kernels.transfer),
    )
    compute_logits = stopwatch.wrap("device", sampler.compute_logits)
    return replace(sampler, compute_logits=compute_logits, kernels=kernels)
