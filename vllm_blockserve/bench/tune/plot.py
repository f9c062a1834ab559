"""The plot of a sweep: each setting's speed against its score."""

import itertools
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vllm_blockserve.bench.plots import add_legend
from vllm_blockserve.bench.tune.choice import Outcome, Ranking
from vllm_blockserve.tools.markdown import printable

MARKERS = "os^Dv<>ph"
FILL_STYLES = ("full", "none", "left", "right", "bottom", "top")


def save_plot(title: str, ranking: Ranking, path: Path) -> None:
    draw(title, ranking).savefig(path, dpi=100)


def draw(title: str, ranking: Ranking) -> Figure:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    # The names are the user's, and matplotlib would read text between $ signs as math.
    figure.suptitle(printable(title), fontweight="bold", parse_math=False, wrap=True)
    axes = figure.subplots()

    handles = _draw_candidates(axes, ranking)
    handles += axes.plot(
        *_point(ranking.baseline), "k*", markersize=13, label=ranking.baseline.setting.label
    )
    lowest_score = 100 * (ranking.baseline.score - ranking.max_loss)
    handles.append(axes.axhline(lowest_score, color="black", linestyle=":", label="--max-loss"))
    handles += _circle(axes, ranking.fastest_confirmed, "black", "fastest shown to be within it")
    if ranking.fastest_observed is not ranking.fastest_confirmed:
        handles += _circle(axes, ranking.fastest_observed, "red", "fastest within it here, unsure")

    y_labels = {"accuracy": "accuracy, %", "agreement": "agreement with one token a pass, %"}
    axes.set(xlabel="prompts a second", ylabel=y_labels[ranking.scorer.metric])
    axes.set_title("Vertical bars: the loss's interval. Horizontal: the repeats' range.", size=9)
    axes.margins(0.06)
    axes.set_xlim(left=0)
    add_legend(axes, handles)
    return figure


def _draw_candidates(axes: Axes, ranking: Ranking) -> list[Line2D]:
    """Color shows the threshold, shape the block length, and fill the refresh interval."""
    candidates = [outcome for outcome in ranking.outcomes if outcome is not ranking.baseline]

    def values_of(name: str) -> list[Any]:
        return sorted({each.setting.options.get(name) for each in candidates} - {None})

    thresholds = values_of("threshold")
    colors = {
        threshold: colormaps["viridis"](0.85 * index / max(len(thresholds) - 1, 1))
        for index, threshold in enumerate(reversed(thresholds))
    }
    markers = dict(zip(values_of("block_length"), itertools.cycle(MARKERS)))
    fills = dict(zip(values_of("refresh_interval"), itertools.cycle(FILL_STYLES)))

    for outcome in candidates:
        options = outcome.setting.options
        color = colors[options["threshold"]]
        _draw_error_bars(axes, outcome, ranking, color)
        axes.plot(
            *_point(outcome),
            color=color,
            marker=markers[options["block_length"]],
            fillstyle=fills.get(options.get("refresh_interval"), "full"),
            markersize=8,
        )

    handles = []
    for value, color in reversed(colors.items()):
        handles.append(Line2D([], [], color=color, linewidth=6, label=f"threshold={value}"))
    for value, marker in markers.items():
        handles.append(_marker_key(f"block_length={value}", marker=marker))
    for value, fill in fills.items():
        handles.append(_marker_key(f"refresh_interval={value}", marker="X", fillstyle=fill))
    return handles


def _marker_key(label: str, **style: Any) -> Line2D:
    return Line2D([], [], color="gray", linestyle="", label=label, **style)


def _draw_error_bars(axes: Axes, outcome: Outcome, ranking: Ranking, color: Any) -> None:
    speed, score = _point(outcome)
    scores = [100 * (ranking.baseline.score - loss) for loss in ranking.loss_interval(outcome)]
    times = outcome.measurement.times
    speeds = [len(outcome.measurement.replies) / seconds for seconds in times]
    axes.vlines(
        speed, max(min(scores), 0), min(max(scores), 100), color=color, alpha=0.35, linewidth=1
    )
    axes.hlines(score, min(speeds), max(speeds), color=color, alpha=0.35, linewidth=1)


def _circle(axes: Axes, outcome: Outcome, color: str, label: str) -> list[Line2D]:
    return axes.plot(
        *_point(outcome), "o", color=color, fillstyle="none", markersize=16, label=label
    )


def _point(outcome: Outcome) -> tuple[float, float]:
    return outcome.measurement.prompts_per_second, 100 * outcome.score
