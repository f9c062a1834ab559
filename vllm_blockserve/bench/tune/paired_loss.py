"""A setting's loss against the baseline on the same prompts, with a confidence interval.

The interval is Tango's score interval for the difference of two paired proportions. Unlike the
normal approximation and the bootstrap, it keeps a width when no reply differs, which is the usual
case in a small sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

CONFIDENCE = 0.95
NUM_BISECTIONS = 50


def critical_value(num_settings: int) -> float:
    """The z at which all the settings' intervals hold at once, by Bonferroni's correction.

    Without it, the pick among many settings would often be one that was lucky.
    """
    return NormalDist().inv_cdf(1 - (1 - CONFIDENCE) / (2 * num_settings))


@dataclass(frozen=True)
class PairedLoss:
    num_prompts: int
    num_lost: int  # The baseline's reply passes, and the setting's does not.
    num_gained: int  # The reverse.
    z: float

    @classmethod
    def between(cls, baseline: Sequence[bool], setting: Sequence[bool], z: float) -> "PairedLoss":
        """Each sequence says, for each prompt, whether the reply passes."""
        pairs = list(zip(baseline, setting, strict=True))
        return cls(
            num_prompts=len(pairs),
            num_lost=pairs.count((True, False)),
            num_gained=pairs.count((False, True)),
            z=z,
        )

    @property
    def observed(self) -> float:
        return (self.num_lost - self.num_gained) / self.num_prompts

    @property
    def lower(self) -> float:
        return self._bound(toward=-1.0)

    @property
    def upper(self) -> float:
        return self._bound(toward=1.0)

    def num_prompts_to_tell(self, max_loss: float) -> int | None:
        """How many prompts would put `max_loss` outside the interval, if the rates held.

        No number would if the observed loss is `max_loss` itself.
        """
        if math.isclose(self.observed, max_loss, abs_tol=1e-12):
            return None
        return math.ceil(self.z**2 * self._variance(max_loss) / (self.observed - max_loss) ** 2)

    def _bound(self, toward: float) -> float:
        """The furthest loss in one direction that the score test does not reject."""
        accepted = self.observed
        rejected = toward
        for _ in range(NUM_BISECTIONS):
            loss = (accepted + rejected) / 2
            if self.num_prompts * (self.observed - loss) ** 2 <= self.z**2 * self._variance(loss):
                accepted = loss
            else:
                rejected = loss
        return accepted

    def _variance(self, loss: float) -> float:
        """The variance of one prompt's loss, at the likeliest rates whose difference is `loss`."""
        lost = self.num_lost / self.num_prompts
        gained = self.num_gained / self.num_prompts
        # The likeliest rate of gains is the larger root of 2 x^2 + b x + c.
        b = loss * (2 - lost + gained) - lost - gained
        c = -gained * loss * (1 - loss)
        gain_rate = (math.sqrt(max(b * b - 8 * c, 0)) - b) / 4
        return 2 * gain_rate + loss * (1 - loss)
