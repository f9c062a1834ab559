"""Runs every setting on one engine, so that none gains from its place in the order."""

import random
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import TYPE_CHECKING

from tqdm import tqdm

from vllm_blockserve.bench.trace import Prompt, RequestFailedError, Trace
from vllm_blockserve.bench.tune.settings import Setting, SweepPlan
from vllm_blockserve.tools.markdown import printable

if TYPE_CHECKING:
    from vllm import LLM

NUM_WARM_UP_PROMPTS = 2


@dataclass
class Measurement:
    """One setting's runs. All but the times are those of the first."""

    replies: list[str]
    num_tokens: int
    num_passes: int
    num_truncated: int  # Replies that reached their max_tokens.
    times: list[float] = field(default_factory=list)  # In seconds, for all the prompts.
    # The indices of the prompts whose reply was different in a later run.
    unstable: set[int] = field(default_factory=set)

    @property
    def seconds(self) -> float:
        return median(self.times)

    @property
    def prompts_per_second(self) -> float:
        return len(self.replies) / self.seconds


@dataclass
class SweepResult:
    """A setting is in at most one of the two. After an interrupt it may be in neither."""

    measurements: dict[Setting, Measurement] = field(default_factory=dict)
    failures: dict[Setting, str] = field(default_factory=dict)
    was_interrupted: bool = False


def run_order(plan: SweepPlan, num_repeats: int) -> list[Setting]:
    """Shuffled, and then backwards and forwards, which cancels a steady drift in speed.

    The baseline is first, since nothing can be scored without it.
    """
    candidates = random.Random(0).sample(plan.candidates, len(plan.candidates))
    one_round = [plan.baseline, *candidates]
    order = []
    for _ in range(num_repeats):
        order += one_round
        one_round.reverse()
    return order


class Sweep:
    def __init__(self, llm: "LLM", plan: SweepPlan, prompts: Sequence[Prompt]) -> None:
        self.llm = llm
        self.plan = plan
        self.prompts = prompts
        self.result = SweepResult()

    def run(self, num_repeats: int) -> SweepResult:
        """Measure the settings. An interrupt keeps the runs that have finished."""
        try:
            self._warm_up()
            self._measure(run_order(self.plan, num_repeats))
        except KeyboardInterrupt:
            if self.plan.baseline not in self.result.measurements:
                raise
            self.result.was_interrupted = True
        return self.result

    def _warm_up(self) -> None:
        """Run each setting, and a full batch of each block length, to pay the one-time costs."""
        runs = [(setting, self.prompts[:NUM_WARM_UP_PROMPTS]) for setting in self.plan.settings]
        full_batch = self.prompts[: self.llm.llm_engine.vllm_config.scheduler_config.max_num_seqs]
        # The last setting of a block length stays, which is the one with the lowest threshold.
        by_block_length = {
            setting.options["block_length"]: setting for setting in reversed(self.plan.candidates)
        }
        by_block_length.setdefault(self.plan.baseline.options["block_length"], self.plan.baseline)
        runs += [(setting, full_batch) for setting in by_block_length.values()]

        num_prompts = sum(len(prompts) for _, prompts in runs)
        with tqdm(total=num_prompts, desc="Warming up", unit="prompt", smoothing=0) as progress:
            for setting, prompts in runs:
                self._run_once(setting, prompts, progress)

    def _measure(self, order: list[Setting]) -> None:
        num_prompts = len(order) * len(self.prompts)
        with tqdm(total=num_prompts, desc="Measuring", unit="prompt", smoothing=0) as progress:
            for setting in order:
                if trace := self._run_once(setting, self.prompts, progress):
                    self._record(setting, trace)

    def _run_once(
        self, setting: Setting, prompts: Sequence[Prompt], progress: tqdm
    ) -> Trace | None:
        """Returns None if the setting has failed, now or before."""
        # This imports vLLM, which scoring and reporting do without.
        from vllm_blockserve.bench.engine_runs import run_engine

        progress_at_end = progress.n + len(prompts)
        if setting not in self.result.failures:
            progress.set_postfix_str(setting.label)
            # Otherwise a run would find its prompts' KV, from an earlier one of its block length.
            if not self.llm.reset_prefix_cache():
                raise ValueError("the engine did not reset its prefix cache between two runs")
            try:
                return run_engine(self.llm, prompts, setting.options, on_finish=progress.update)
            except RequestFailedError as error:
                self._record_failure(setting, error)
        progress.update(progress_at_end - progress.n)
        return None

    def _record_failure(self, setting: Setting, error: RequestFailedError) -> None:
        message = printable(f"With {setting.label}, {error}")
        if setting is self.plan.baseline:
            raise ValueError(f"{message}. Nothing can be scored without that setting") from None
        tqdm.write(message, file=sys.stderr)
        self.result.failures[setting] = str(error)
        self.result.measurements.pop(setting, None)

    def _record(self, setting: Setting, trace: Trace) -> None:
        replies = [request.text for request in trace.requests]
        measurement = self.result.measurements.get(setting)
        if measurement is None:
            lengths = [len(request.output_token_ids) for request in trace.requests]
            measurement = Measurement(
                replies=replies,
                num_tokens=sum(lengths),
                num_passes=len(trace.passes),
                num_truncated=sum(
                    length >= prompt.max_tokens for length, prompt in zip(lengths, self.prompts)
                ),
            )
        measurement.times.append(trace.seconds)
        for index, (first, latest) in enumerate(zip(measurement.replies, replies)):
            if first != latest:
                measurement.unstable.add(index)
        self.result.measurements[setting] = measurement
