"""The confidence interval of `blockserve tune`, against SciPy and against exact probabilities."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from vllm_blockserve.bench.tune.paired_loss import PairedLoss, critical_value

Z = critical_value(num_settings=1)


def test_a_loss_counts_only_the_prompts_on_which_the_two_differ():
    baseline = [True, True, True, False, False]
    setting = [True, False, False, True, False]

    loss = PairedLoss.between(baseline, setting, Z)

    assert (loss.num_lost, loss.num_gained) == (2, 1)
    assert loss.observed == 0.2


@pytest.mark.parametrize(
    ("num_prompts", "num_lost"), [(1, 0), (10, 0), (50, 3), (400, 200), (7, 7)]
)
def test_with_no_gains_the_upper_bound_is_wilsons(num_prompts, num_lost):
    wilson = stats.binomtest(num_lost, num_prompts).proportion_ci(method="wilson")

    assert PairedLoss(num_prompts, num_lost, 0, Z).upper == pytest.approx(wilson.high)


@pytest.mark.parametrize("counts", [(40, 6, 2), (200, 3, 11), (25, 5, 5)])
def test_each_bound_is_where_the_score_test_begins_to_reject(counts):
    num_prompts, num_lost, num_gained = counts
    outcomes = [num_lost, num_gained, num_prompts - num_lost - num_gained]
    loss = PairedLoss(*counts, Z)

    def score_statistic(difference):
        def misfit(gain_rate):
            rates = [gain_rate + difference, gain_rate, 1 - 2 * gain_rate - difference]
            return -np.dot(outcomes, np.log(rates))

        bounds = (max(0, -difference), (1 - difference) / 2)
        gain_rate = optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-10}).x
        variance = 2 * gain_rate + difference - difference**2
        return (loss.observed - difference) / math.sqrt(variance / num_prompts)

    assert score_statistic(loss.lower) == pytest.approx(Z, abs=1e-4)
    assert score_statistic(loss.upper) == pytest.approx(-Z, abs=1e-4)


@pytest.mark.parametrize("num_settings", [1, 24])
@pytest.mark.parametrize("num_prompts", [10, 60, 300])
@pytest.mark.parametrize(("true_loss", "gain_rate"), [(0.02, 0), (0.02, 0.03), (0.1, 0.05)])
def test_a_setting_is_rarely_shown_to_lose_less_than_it_does(
    num_settings, num_prompts, true_loss, gain_rate
):
    """The exact chance that any of the settings is, by the union bound."""
    z = critical_value(num_settings)
    rates = [true_loss + gain_rate, gain_rate, 1 - true_loss - 2 * gain_rate]
    counts = np.array([(lost, gained) for lost in range(80) for gained in range(50)])
    outcomes = np.column_stack([counts, num_prompts - counts.sum(axis=1)])
    chances = stats.multinomial.pmf(outcomes, num_prompts, rates)

    chance_of_error = sum(
        chance
        for (lost, gained), chance in zip(counts.tolist(), chances)
        if chance > 1e-9 and PairedLoss(num_prompts, lost, gained, z).upper < true_loss
    )

    assert chances.sum() == pytest.approx(1)
    assert num_settings * chance_of_error <= 0.05


@pytest.mark.parametrize("counts", [(20, 0, 0), (100, 1, 0), (100, 4, 3), (100, 5, 1)])
def test_the_advised_number_of_prompts_is_where_the_interval_clears_the_limit(counts):
    max_loss = 0.02
    scale = PairedLoss(*counts, Z).num_prompts_to_tell(max_loss) / counts[0]

    def can_tell(factor):
        loss = PairedLoss(*(count * scale * factor for count in counts), Z)
        return not loss.lower < max_loss < loss.upper

    assert can_tell(1)
    assert not can_tell(0.98)


def test_no_number_of_prompts_tells_a_loss_at_the_limit():
    assert PairedLoss(100, 2, 0, Z).num_prompts_to_tell(0.02) is None
