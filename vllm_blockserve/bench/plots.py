"""Each experiment's plot. A function draws one model and workload into one row of panels."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from vllm_blockserve.bench import summary
from vllm_blockserve.bench.summary import NAMES, Record, grouped, rate_text, speed
from vllm_blockserve.tools.markdown import printable

COLOURS = {
    "vanilla": "#999999",
    "static": "#0072b2",
    "paper": "#56b4e9",
    "authors": "#0072b2",
    "fixed": "#e69f00",
    "budget": "#d55e00",
    "cycle": "#cc79a7",
    "step": "#009e73",
}
PASS_KINDS = {
    "R": ("refresh", "#d55e00"),
    "D": ("denoise", "#0072b2"),
    "W": ("computed after its stop", "#c8c8c8"),
}
LENGTH_BUCKETS = 3

Formatter = Callable[[float], str]


def draw(experiment: str, records: list[Record], path: Path) -> bool:
    if experiment not in PLOTS:
        return False
    plot, width, height = PLOTS[experiment]
    cases = summary.by_case(records)
    figure = Figure(figsize=(width, height * len(cases)), layout="constrained")
    for panel, ((model, workload), runs) in zip(
        figure.subfigures(len(cases), squeeze=False).flat, cases.items()
    ):
        panel.suptitle(printable(f"{model}, {workload}"), fontweight="bold", parse_math=False)
        plot(panel, runs)
    figure.savefig(path, dpi=100)
    return True


def _legend(colours: dict[str, str], axes: Any) -> None:
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _system_legend(runs: list[Record], axes: Any) -> None:
    _legend({NAMES[system]: COLOURS[system] for system in _systems(runs)}, axes)


def _systems(runs: list[Record]) -> list[str]:
    return [system for system in NAMES if any(r["system"] == system for r in runs)]


def _side_by_side(axes: Any, runs: list[Record]) -> list[tuple[Record, float, float]]:
    """Each run with its place and width, in one cluster for each batch size."""
    batches, systems = sorted({r["settings"]["batch"] for r in runs}), _systems(runs)
    width = 0.8 / len(systems)
    axes.set_xticks(range(len(batches)), map(str, batches))
    axes.set_xlabel("batch size")
    return [
        (
            r,
            batches.index(r["settings"]["batch"])
            - 0.4
            + (systems.index(r["system"]) + 0.5) * width,
            width,
        )
        for r in runs
    ]


def _bars(
    axes: Any, runs: list[Record], value: Callable[[Record], float], title: str, text: Formatter
) -> None:
    for run, place, width in _side_by_side(axes, runs):
        axes.bar_label(
            axes.bar(place, value(run), width, color=COLOURS[run["system"]]), fmt=text, fontsize=8
        )
    axes.set_ylabel(title)
    axes.margins(y=0.12)


def _speed(panel: Any, runs: list[Record]) -> None:
    axes = panel.subplots()
    runs = sorted(runs, key=lambda r: list(NAMES).index(r["system"]))
    names = [
        summary.label(r["system"], r["settings"])
        + " (approximate)" * ("refresh_interval" in r["settings"])
        for r in runs
    ]
    bars = axes.barh(names, list(map(speed, runs)), color=[COLOURS[r["system"]] for r in runs])
    axes.bar_label(bars, fmt=rate_text, padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("useful tokens a second")


def _throughput(panel: Any, runs: list[Record]) -> None:
    axes = panel.subplots()
    _bars(axes, runs, speed, "useful tokens a second", lambda rate: rate_text(rate, decimals=0))
    _system_legend(runs, axes)


def _latency_by_length(panel: Any, runs: list[Record]) -> None:
    by_batch = dict(sorted(grouped(runs, lambda r: r["settings"]["batch"]).items()))
    *violins, ratios = panel.subplots(1, len(by_batch) + 1, squeeze=False)[0]
    size = max(request["tokens"] for r in runs for request in r["requests"]) // LENGTH_BUCKETS + 1
    for axes, (batch, own) in zip(violins, by_batch.items()):
        width = 0.8 / len(own)
        for nth, run in enumerate(own):
            buckets = np.array([request["tokens"] // size for request in run["requests"]])
            for bucket in set(buckets):
                times = np.array(summary.service_times(run))[buckets == bucket]
                place, colour = bucket - 0.4 + (nth + 0.5) * width, COLOURS[run["system"]]
                axes.plot([place] * len(times), times, ".", color=colour, markersize=4)
                if np.ptp(times) > 0:
                    axes.violinplot(times, [place], widths=width, showextrema=False)["bodies"][
                        0
                    ].set_color(colour)
        axes.set_xticks(
            range(LENGTH_BUCKETS),
            [f"{n * size}-{(n + 1) * size - 1}" for n in range(LENGTH_BUCKETS)],
        )
        axes.set(
            title=f"batch {batch}", xlabel="output tokens", ylabel="latency, s", ylim=(0, None)
        )
    _bars(ratios, runs, summary.compute_ratio, "effective compute ratio R", "{:.2f}".format)
    _system_legend(runs, ratios)


def _latency_by_batch(panel: Any, runs: list[Record]) -> None:
    axes = panel.subplots()
    for run, place, width in _side_by_side(axes, runs):
        colour = COLOURS[run["system"]]
        axes.boxplot(
            summary.service_times(run), positions=[place], widths=0.8 * width, patch_artist=True, manage_ticks=False,
            boxprops={"facecolor": colour, "edgecolor": colour}, medianprops={"color": "black"},
        )  # fmt: skip
    axes.set(ylabel="latency, s", ylim=(0, None))
    _system_legend(runs, axes)


def _capacity(panel: Any, runs: list[Record]) -> None:
    axes, run = panel.subplots(), runs[0]
    rows = [run["settings"]["memory_of_static_rows"], run["most_rows"]]
    axes.bar_label(
        axes.barh(["static batching", "step"], rows, color=[COLOURS["static"], COLOURS["step"]]),
        padding=3,
    )
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel(f"requests at once in {run['kv_tokens']:,} tokens of KV")


def _ablations(panel: Any, runs: list[Record]) -> None:
    by_option = grouped(runs, lambda r: summary.ablated(r)[0])
    panels = panel.subplots(1, len(by_option), sharey=True, squeeze=False)[0]
    for axes, (option, own) in zip(panels, by_option.items()):
        bars = axes.bar(
            [str(summary.ablated(r)[1]) for r in own],
            list(map(speed, own)),
            color=COLOURS[own[0]["system"]],
        )
        axes.bar_label(
            bars, ["" if r["accuracy"] is None else f"{r['accuracy']:.0%}" for r in own], fontsize=8
        )
        axes.set_xlabel(option)
        axes.margins(y=0.12)
    panels[0].set_ylabel("tokens a second (labels: accuracy)")


def _timeline(panel: Any, runs: list[Record]) -> None:
    panels = panel.subplots(len(runs), 1, sharex=True, squeeze=False)[:, 0]
    for axes, run in zip(panels, runs):
        ends = [began for began, _ in run["members"][1:]] + [run["seconds"]]
        spans: dict[tuple[int, str], list[tuple[float, float]]] = {}
        for (began, members), end in zip(run["members"], ends):
            for request, kind in members.items():
                spans.setdefault((int(request), kind), []).append((began, end - began))
        for (request, kind), own in spans.items():
            axes.broken_barh(
                own, (request + 0.6, 0.8), facecolor=PASS_KINDS[kind][1], antialiased=False
            )
        axes.set_title(
            f"{NAMES[run['system']]}: {len(ends)} passes, {run['seconds']:.1f} s",
            loc="left",
            fontsize=10,
        )
        axes.set(
            ylabel="request",
            ylim=(len(run["requests"]) + 0.6, 0.4),
            yticks=[1, len(run["requests"])],
        )
    panels[-1].set(xlabel="seconds", xlim=(0, None))
    _legend(dict(PASS_KINDS.values()), panels[0])


def _online(panel: Any, runs: list[Record]) -> None:
    for axes, (title, until) in zip(
        panel.subplots(1, 2), (("first token", "first_token"), ("whole reply", "finished"))
    ):
        for policy, own in grouped(runs, lambda r: r["system"]).items():
            rates = [r["requests_per_second"] for r in own]
            medians, tails = zip(*(summary.latencies(r, until) for r in own))
            axes.plot(rates, medians, "o-", color=COLOURS[policy], label=f"{policy}, median")
            axes.plot(rates, tails, "^--", color=COLOURS[policy], label=f"{policy}, p99")
        axes.set(xlabel="requests a second", ylabel=f"seconds to {title}", ylim=(0, None))
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def _infill(panel: Any, runs: list[Record]) -> None:
    reference = runs[0]
    labels = [summary.infill_change(r, reference) for r in runs]
    columns = {
        "equal tokens, %": [100 * summary.share_equal(r, reference) for r in runs],
        "original words, %": [100 * r["accuracy"] for r in runs],
        "times fewer passes": [reference["request_passes"] / r["request_passes"] for r in runs],
        "times as fast": [reference["seconds"] / r["seconds"] for r in runs],
    }
    for axes, (title, values) in zip(panel.subplots(1, len(columns), sharey=True), columns.items()):
        bars = axes.barh(
            labels, values, color=[COLOURS["vanilla"]] + [COLOURS["step"]] * (len(runs) - 1)
        )
        axes.bar_label(bars, fmt="%.1f" if title.endswith("%") else "%.2f", padding=2)
        axes.set(xlabel=title, xlim=(0, 1.25 * max(values) or 1))
    axes.invert_yaxis()


# With the width of the figure and the height of each row, in inches.
PLOTS: dict[str, tuple[Callable[[Any, list[Record]], None], float, float]] = {
    "speed": (_speed, 9, 2.4),
    "rq1": (_throughput, 10, 3),
    "rq2": (_latency_by_length, 13, 3.2),
    "rq3": (_latency_by_batch, 10, 3.2),
    "rq4": (_capacity, 7, 1.8),
    "rq5": (_ablations, 11, 3.2),
    "timeline": (_timeline, 11, 5.5),
    "infill": (_infill, 12, 4),
    "online": (_online, 10, 3.2),
}
