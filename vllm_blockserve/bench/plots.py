"""Each experiment's plot. A function draws the runs of one model and workload into a subfigure."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch

from vllm_blockserve.bench import run_metrics
from vllm_blockserve.bench.labels import format_throughput, infill_label, run_label
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.run_metrics import RequestEvent, group_by, throughput
from vllm_blockserve.bench.systems import SYSTEMS
from vllm_blockserve.bench.trace import DENOISE, REFRESH, WASTED
from vllm_blockserve.tools.markdown import printable

SYSTEM_COLORS = {
    "vanilla": "#999999",
    "static": "#0072b2",
    "paper": "#56b4e9",
    "authors": "#0072b2",
    "fixed": "#e69f00",
    "budget": "#d55e00",
    "cycle": "#cc79a7",
    "step": "#009e73",
}
PHASE_COLORS = {REFRESH: "#d55e00", DENOISE: "#0072b2", WASTED: "#c8c8c8"}
PHASE_LABELS = {REFRESH: "refresh", DENOISE: "denoise", WASTED: "computed after its stop token"}

CLUSTER_WIDTH = 0.8  # Of the bars that share one tick, in ticks.
NUM_LENGTH_BUCKETS = 3
THROUGHPUT_LABEL = "output tokens a second"


@dataclass(frozen=True)
class Plot:
    draw: Callable[[SubFigure, list[RunRecord]], None]
    # In inches, for each model and workload. Their subfigures are stacked.
    width: float
    height: float

    def save(self, runs: list[RunRecord], path: Path) -> None:
        groups = run_metrics.by_model_and_workload(runs)
        figure = Figure(figsize=(self.width, self.height * len(groups)), layout="constrained")
        subfigures = figure.subfigures(len(groups), squeeze=False).flat
        for subfigure, (model, workload) in zip(subfigures, groups):
            # The names are the user's, and matplotlib would read text between $ signs as math.
            title = printable(f"{model}, {workload}")
            subfigure.suptitle(title, fontweight="bold", parse_math=False)
            self.draw(subfigure, groups[model, workload])
        figure.savefig(path, dpi=100)


def speed(figure: SubFigure, runs: list[RunRecord]) -> None:
    runs = sorted(runs, key=lambda run: list(SYSTEMS).index(run["system"]))
    labels = []
    for run in runs:
        label = run_label(run["system"], run["settings"])
        if run_metrics.is_approximate(run):
            label += " (approximate)"
        labels.append(label)

    axes = figure.subplots()
    bars = axes.barh(labels, list(map(throughput, runs)), color=list(map(_color, runs)))
    axes.bar_label(bars, fmt=format_throughput, padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel(THROUGHPUT_LABEL)


def rq1_throughput(figure: SubFigure, runs: list[RunRecord]) -> None:
    axes = figure.subplots()
    _bars_by_batch_size(axes, runs, throughput, lambda rate: format_throughput(rate, 0))
    axes.set_ylabel(THROUGHPUT_LABEL)
    _add_system_legend(axes, runs)


def rq2_latency_by_output_length(figure: SubFigure, runs: list[RunRecord]) -> None:
    """A panel of latencies for each batch size, and a last one for the effective compute ratio."""
    by_batch_size = group_by(runs, lambda run: run["settings"]["batch"])
    *latency_panels, ratio_panel = figure.subplots(1, len(by_batch_size) + 1, squeeze=False)[0]

    max_output_len = max(request["tokens"] for run in runs for request in run["requests"])
    bucket_size = max_output_len // NUM_LENGTH_BUCKETS + 1
    for axes, batch_size in zip(latency_panels, sorted(by_batch_size)):
        _latency_violins(axes, by_batch_size[batch_size], bucket_size)
        axes.set_title(f"batch size {batch_size}")

    _bars_by_batch_size(ratio_panel, runs, run_metrics.effective_compute_ratio, "{:.2f}".format)
    ratio_panel.set_ylabel("effective compute ratio R")
    _add_system_legend(ratio_panel, runs)


def _latency_violins(axes: Axes, runs: list[RunRecord], bucket_size: int) -> None:
    """For each bucket of output lengths, the distribution of latency in each run."""
    for index, run in enumerate(runs):
        latencies_by_bucket = defaultdict(list)
        for request, latency in zip(run["requests"], run_metrics.service_latencies(run)):
            latencies_by_bucket[request["tokens"] // bucket_size].append(latency)

        for bucket, latencies in latencies_by_bucket.items():
            slot = _slot_in_cluster(tick=bucket, index=index, num_slots=len(runs))
            axes.plot([slot.x] * len(latencies), latencies, ".", color=_color(run), markersize=4)
            if np.ptp(latencies) > 0:  # A violin needs values that differ.
                violin = axes.violinplot(latencies, [slot.x], widths=slot.width, showextrema=False)
                violin["bodies"][0].set_color(_color(run))  # type: ignore[index]

    buckets = range(NUM_LENGTH_BUCKETS)
    labels = [f"{bucket * bucket_size}-{(bucket + 1) * bucket_size - 1}" for bucket in buckets]
    axes.set_xticks(buckets, labels)
    axes.set(xlabel="output tokens", ylabel="latency, s", ylim=(0, None))


def rq3_latency_by_batch_size(figure: SubFigure, runs: list[RunRecord]) -> None:
    axes = figure.subplots()
    for run, slot in _cluster_by_batch_size(axes, runs):
        axes.boxplot(
            run_metrics.service_latencies(run),
            positions=[slot.x],
            widths=0.8 * slot.width,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": _color(run), "edgecolor": _color(run)},
            medianprops={"color": "black"},
        )
    axes.set(ylabel="latency, s", ylim=(0, None))
    _add_system_legend(axes, runs)


def rq4_batch_capacity(figure: SubFigure, runs: list[RunRecord]) -> None:
    run = runs[0]
    axes = figure.subplots()
    static_batch_size = run["settings"]["memory_of_static_rows"]
    static_bar = axes.barh("static batching", static_batch_size, color=SYSTEM_COLORS["static"])
    engine_bar = axes.barh("BlockServe", run["most_rows"], color=_color(run))
    axes.bar_label(static_bar, padding=3)
    axes.bar_label(engine_bar, padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel(f"concurrent requests in a KV cache of {run['kv_tokens']:,} tokens")


def rq5_ablations(figure: SubFigure, runs: list[RunRecord]) -> None:
    """A panel for each option, with a bar for each of its values."""
    by_option: dict[str, dict[str, RunRecord]] = defaultdict(dict)
    for run in runs:
        option, value = run_metrics.ablated_option(run)
        by_option[option][str(value)] = run

    panels = figure.subplots(1, len(by_option), sharey=True, squeeze=False)[0]
    for axes, (option, run_by_value) in zip(panels, by_option.items()):
        for value, run in run_by_value.items():
            bar = axes.bar(value, throughput(run), color=_color(run))
            if run["accuracy"] is not None:
                axes.bar_label(bar, [f"{run['accuracy']:.0%}"], fontsize=8)
        axes.set_xlabel(option)
        axes.margins(y=0.12)
    panels[0].set_ylabel("tokens a second (labels: accuracy)")


def timeline(figure: SubFigure, runs: list[RunRecord]) -> None:
    """A panel for each system, with a line for each request and a bar for each of its passes."""
    panels = figure.subplots(len(runs), 1, sharex=True, squeeze=False)[:, 0]
    for axes, run in zip(panels, runs):
        passes = run["members"]
        # A pass lasts until the next one starts.
        end_times = [start_time for start_time, _ in passes[1:]] + [run["seconds"]]
        bars = defaultdict(list)
        for (start_time, phases), end_time in zip(passes, end_times):
            for request_index, phase in phases.items():
                bars[int(request_index), phase].append((start_time, end_time - start_time))

        for (request_index, phase), spans in bars.items():
            y = request_index + 1
            axes.broken_barh(
                spans, (y - 0.4, 0.8), facecolor=PHASE_COLORS[phase], antialiased=False
            )
        title = f"{SYSTEMS[run['system']].title}: {len(passes)} passes, {run['seconds']:.1f} s"
        axes.set_title(title, loc="left", fontsize=10)
        num_requests = len(run["requests"])
        axes.set(ylabel="request", ylim=(num_requests + 0.6, 0.4), yticks=[1, num_requests])

    panels[-1].set(xlabel="seconds", xlim=(0, None))
    handles = [
        Patch(color=PHASE_COLORS[phase], label=PHASE_LABELS[phase]) for phase in PHASE_COLORS
    ]
    add_legend(panels[0], handles)


def online(figure: SubFigure, runs: list[RunRecord]) -> None:
    first_token_panel, end_to_end_panel = figure.subplots(1, 2)
    _latency_by_request_rate(first_token_panel, runs, until="first_token")
    first_token_panel.set_ylabel("time to first token, s")
    _latency_by_request_rate(end_to_end_panel, runs, until="finished")
    end_to_end_panel.set_ylabel("end-to-end latency, s")
    add_legend(end_to_end_panel)


def _latency_by_request_rate(axes: Axes, runs: list[RunRecord], until: RequestEvent) -> None:
    for policy, policy_runs in group_by(runs, lambda run: run["system"]).items():
        rates = [run["requests_per_second"] for run in policy_runs]
        latencies = [run_metrics.latency_from_arrival(run, until) for run in policy_runs]
        medians = [latency.median for latency in latencies]
        p99s = [latency.p99 for latency in latencies]
        axes.plot(rates, medians, "o-", color=SYSTEM_COLORS[policy], label=f"{policy}, median")
        axes.plot(rates, p99s, "^--", color=SYSTEM_COLORS[policy], label=f"{policy}, p99")
    axes.set(xlabel="requests a second", ylim=(0, None))


def infill(figure: SubFigure, runs: list[RunRecord]) -> None:
    """A panel for each figure, with a bar for each setting."""
    baseline = runs[0]
    values_by_title = {
        "same as baseline, %": [100 * run_metrics.agreement(run, baseline) for run in runs],
        "same as original, %": [100 * (run["accuracy"] or 0) for run in runs],
        "times fewer passes": [baseline["request_passes"] / run["request_passes"] for run in runs],
        "speedup": [baseline["seconds"] / run["seconds"] for run in runs],
    }
    labels = [infill_label(run, baseline) for run in runs]
    colors = [SYSTEM_COLORS["vanilla"] if run is baseline else _color(run) for run in runs]

    panels = figure.subplots(1, len(values_by_title), sharey=True)
    for axes, (title, values) in zip(panels, values_by_title.items()):
        bars = axes.barh(labels, values, color=colors)
        axes.bar_label(bars, fmt="%.1f" if title.endswith("%") else "%.2f", padding=2)
        # The margin is for the bars' labels.
        axes.set(xlabel=title, xlim=(0, 1.25 * max(values) or 1))
    panels[0].invert_yaxis()


class Slot(NamedTuple):
    """Where one bar, box or violin goes along the x axis."""

    x: float
    width: float


def _slot_in_cluster(tick: int, index: int, num_slots: int) -> Slot:
    width = CLUSTER_WIDTH / num_slots
    return Slot(x=tick - CLUSTER_WIDTH / 2 + (index + 0.5) * width, width=width)


def _cluster_by_batch_size(axes: Axes, runs: list[RunRecord]) -> list[tuple[RunRecord, Slot]]:
    """Give each batch size a tick, and each system a slot in the cluster at that tick."""
    batch_sizes = sorted({run["settings"]["batch"] for run in runs})
    axes.set_xticks(range(len(batch_sizes)), map(str, batch_sizes))
    axes.set_xlabel("batch size")

    systems = _systems_in(runs)
    placed = []
    for run in runs:
        tick = batch_sizes.index(run["settings"]["batch"])
        slot = _slot_in_cluster(tick, index=systems.index(run["system"]), num_slots=len(systems))
        placed.append((run, slot))
    return placed


def _bars_by_batch_size(
    axes: Axes,
    runs: list[RunRecord],
    metric: Callable[[RunRecord], float],
    format_value: Callable[[float], str],
) -> None:
    for run, slot in _cluster_by_batch_size(axes, runs):
        bar = axes.bar(slot.x, metric(run), slot.width, color=_color(run))
        axes.bar_label(bar, fmt=format_value, fontsize=8)
    axes.margins(y=0.12)


def _color(run: RunRecord) -> str:
    return SYSTEM_COLORS[run["system"]]


def _systems_in(runs: list[RunRecord]) -> list[str]:
    present = {run["system"] for run in runs}
    return [system for system in SYSTEMS if system in present]


def _add_system_legend(axes: Axes, runs: list[RunRecord]) -> None:
    handles = [
        Patch(color=SYSTEM_COLORS[system], label=SYSTEMS[system].title)
        for system in _systems_in(runs)
    ]
    add_legend(axes, handles)


def add_legend(axes: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put a legend to the right of the axes. By default it lists their labelled lines."""
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
