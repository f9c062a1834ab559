"""Ranks the settings, and finds the fastest that scores at most `max_loss` below the baseline."""

import math
from dataclasses import dataclass
from enum import StrEnum
from statistics import mean, variance

from vllm_blockserve.bench.tune.paired_loss import PairedLoss, critical_value
from vllm_blockserve.bench.tune.scoring import Scorer
from vllm_blockserve.bench.tune.settings import Setting, SweepPlan
from vllm_blockserve.bench.tune.sweep import Measurement, SweepResult

# Two times differ if they are this many standard errors apart.
NUM_STANDARD_ERRORS = 2


class Verdict(StrEnum):
    """Whether a setting is within the loss."""

    YES = "yes"
    UNSURE = "can't tell"
    NO = "no"


@dataclass(frozen=True, eq=False)
class Outcome:
    setting: Setting
    measurement: Measurement
    score: float
    loss: PairedLoss | None  # None for the baseline, which loses nothing by definition.
    verdict: Verdict


@dataclass(frozen=True)
class Ranking:
    outcomes: list[Outcome]  # The fastest first.
    scorer: Scorer
    max_loss: float

    @property
    def baseline(self) -> Outcome:
        return next(outcome for outcome in self.outcomes if outcome.loss is None)

    @property
    def fastest_confirmed(self) -> Outcome:
        """The fastest setting whose whole interval is within the loss."""
        return next(outcome for outcome in self.outcomes if outcome.verdict is Verdict.YES)

    @property
    def fastest_observed(self) -> Outcome:
        """The fastest setting that is within the loss on these very prompts."""
        return next(
            outcome
            for outcome in self.outcomes
            if outcome.loss is None or outcome.loss.observed <= self.max_loss
        )

    @property
    def faster_but_unsure(self) -> list[Outcome]:
        faster = self.outcomes[: self.outcomes.index(self.fastest_confirmed)]
        return [outcome for outcome in faster if outcome.verdict is Verdict.UNSURE]

    @property
    def timing_noise(self) -> float | None:
        """The relative standard deviation of a run's time, pooled over the repeated settings."""
        variances = [
            variance(map(math.log, outcome.measurement.times))
            for outcome in self.outcomes
            if len(outcome.measurement.times) > 1
        ]
        return math.sqrt(mean(variances)) if variances else None

    def speedup(self, outcome: Outcome) -> float:
        return self.baseline.measurement.seconds / outcome.measurement.seconds

    def loss_interval(self, outcome: Outcome) -> tuple[float, float]:
        if outcome.loss is None:
            return 0.0, 0.0
        if self.scorer.metric == "agreement":  # Nothing can agree better than the baseline.
            return max(outcome.loss.lower, 0.0), outcome.loss.upper
        return outcome.loss.lower, outcome.loss.upper

    def ties(self, pick: Outcome) -> list[Outcome]:
        """The slower settings that lose no more than `pick`, and may in truth be as fast."""
        noise = self.timing_noise
        if noise is None:
            return []
        tied = []
        for other in self.outcomes[self.outcomes.index(pick) + 1 :]:
            gap = math.log(other.measurement.seconds / pick.measurement.seconds)
            weight = 1 / len(pick.measurement.times) + 1 / len(other.measurement.times)
            if gap <= NUM_STANDARD_ERRORS * noise * math.sqrt(weight) and other.score >= pick.score:
                tied.append(other)
        return tied


def rank(plan: SweepPlan, result: SweepResult, scorer: Scorer, max_loss: float) -> Ranking:
    z = critical_value(len(plan.candidates))
    baseline_correct = scorer.correct_by_prompt(result.measurements[plan.baseline].replies)
    outcomes = []
    for setting, measurement in result.measurements.items():
        loss = None
        if setting is not plan.baseline:
            loss = PairedLoss.between(
                baseline_correct, scorer.correct_by_prompt(measurement.replies), z
            )
        outcome = Outcome(
            setting=setting,
            measurement=measurement,
            score=scorer.score(measurement.replies),
            loss=loss,
            verdict=_verdict(loss, max_loss),
        )
        outcomes.append(outcome)
    # By time, not by tokens a second, which a setting could raise by making replies ramble.
    outcomes.sort(key=lambda outcome: outcome.measurement.seconds)
    return Ranking(outcomes=outcomes, scorer=scorer, max_loss=max_loss)


def _verdict(loss: PairedLoss | None, max_loss: float) -> Verdict:
    if loss is None or loss.upper <= max_loss:
        return Verdict.YES
    if loss.lower > max_loss:
        return Verdict.NO
    return Verdict.UNSURE
