"""Writes the report of a results file: a Markdown file and PNG plots, beside it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from vllm_blockserve.bench import plots, results, run_metrics, tables
from vllm_blockserve.bench.arguments import TASKS, WORKLOADS
from vllm_blockserve.bench.experiments import HOST_BATCH_SIZE, RQ4_MAX_TOKENS
from vllm_blockserve.bench.plots import Plot
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.systems import SYSTEMS
from vllm_blockserve.tools import markdown


@dataclass(frozen=True)
class Section:
    """One experiment's part of the report."""

    tables: dict[str, Callable[[list[RunRecord]], tables.Table]]  # By heading.
    plot: Plot | None = None


SECTIONS = {
    "speed": Section(
        tables={
            "Speed": tables.speed,
            "Estimate, not a measurement: LLaDA-8B on an H200": tables.roofline_beside_paper,
            "Speedups, with each baseline at its best batch size": tables.speedups,
        },
        plot=Plot(plots.speed, width=9, height=2.4),
    ),
    "rq1": Section(
        tables={"RQ1: throughput, time and accuracy": tables.rq1_throughput},
        plot=Plot(plots.rq1_throughput, width=10, height=3),
    ),
    "rq2": Section(
        tables={
            "RQ2: latency against output length, and the effective compute ratio R": (
                tables.rq2_rq3_latency
            )
        },
        plot=Plot(plots.rq2_latency_by_output_length, width=13, height=3.2),
    ),
    "rq3": Section(
        tables={"RQ3: latency against batch size": tables.rq2_rq3_latency},
        plot=Plot(plots.rq3_latency_by_batch_size, width=10, height=3.2),
    ),
    "rq4": Section(
        tables={
            f"RQ4: concurrent requests in the same KV cache, at max_tokens={RQ4_MAX_TOKENS}": (
                tables.rq4_batch_capacity
            )
        },
        plot=Plot(plots.rq4_batch_capacity, width=7, height=1.8),
    ),
    "rq5": Section(
        tables={"RQ5: ablations": tables.rq5_ablations},
        plot=Plot(plots.rq5_ablations, width=11, height=3.2),
    ),
    "timeline": Section(
        tables={"Timeline": tables.timeline},
        plot=Plot(plots.timeline, width=11, height=5.5),
    ),
    "host": Section(
        tables={f"Host time for a forward pass of {HOST_BATCH_SIZE} requests": tables.host_time},
    ),
    "scaling": Section(
        tables={"Scaling to ten times the requests": tables.scaling},
    ),
    "online": Section(
        tables={"Online: Poisson arrivals over HTTP": tables.online},
        plot=Plot(plots.online, width=10, height=3.2),
    ),
    "infill": Section(
        tables={"Infilling: each setting against one token a pass with no cache": tables.infill},
        plot=Plot(plots.infill, width=12, height=4),
    ),
    "transformers": Section(
        tables={
            "Infilling against transformers at its best batch size": tables.against_transformers
        },
    ),
    "drafts": Section(
        tables={"Drafts (speculative decoding)": tables.drafts},
    ),
    "estimate": Section(
        tables={
            "Estimate, not a measurement: LLaDA-8B on an H200, plus this host's time": (
                tables.h200_estimate
            )
        },
    ),
}


def write_report(results_path: Path) -> str:
    """Write the report and its plots, and return the Markdown."""
    stored = results.load(results_path)
    all_runs = run_metrics.median_repeats(stored["runs"])
    _shorten_prompt_paths(all_runs, stored["settings"]["prompts"])

    paragraphs = _introduction(stored)
    for experiment, section in SECTIONS.items():
        runs = [run for run in all_runs if experiment in run["experiments"]]
        if not runs:
            continue
        for heading, build_table in section.tables.items():
            if table := markdown.table(build_table(runs)):
                paragraphs += [f"## {heading}", table]
        if section.plot:
            plot_path = results_path.with_name(f"{results_path.stem}-{experiment}.png")
            section.plot.save(runs, plot_path)
            paragraphs.append(f"![{experiment}]({quote(plot_path.name)})")

    text = "\n\n".join(paragraphs) + "\n"
    results_path.with_suffix(".md").write_text(text, encoding="utf-8")
    return text


def _shorten_prompt_paths(runs: list[RunRecord], prompt_paths: list[str]) -> None:
    """Name a prompt file's workload by the file's name, unless another workload has that name."""
    file_names = {path: Path(path).name for path in prompt_paths}
    num_uses = Counter([*file_names.values(), *WORKLOADS, *TASKS])
    for run in runs:
        file_name = file_names.get(run["workload"])
        if file_name and num_uses[file_name] == 1:
            run["workload"] = file_name


def _introduction(stored: dict[str, Any]) -> list[str]:
    settings = stored["settings"]
    paragraphs = [
        f"# Benchmark of {markdown.as_text(stored['created'])}",
        _name_value_list(stored["hardware"]),
        _name_value_list(stored["versions"]),
    ]
    if not stored["complete"]:
        paragraphs.append("**This benchmark did not finish.** These are the runs that did.")
    if settings["quick"]:
        paragraphs.append(
            "This is a quick run. Overheads dominate at such sizes, so it shows little about speed."
        )
    if _baselines_fell_back_to_float32(stored):
        dtype = markdown.as_text(settings["dtype"])
        paragraphs.append(
            f"This CPU has no {dtype} instructions, and PyTorch's emulation is several times "
            "slower than float32. So the baselines ran in float32, which favours them. Pass "
            f"`--baseline-dtype {dtype}` to compare at the same dtype."
        )
    return paragraphs


def _name_value_list(values: dict[str, Any]) -> str:
    return ", ".join(
        markdown.as_text(f"{name} {value or 'none'}") for name, value in values.items()
    )


def _baselines_fell_back_to_float32(stored: dict[str, Any]) -> bool:
    settings = stored["settings"]
    if settings["baseline_dtype"]:
        return False
    # Other runs can differ from --dtype too: the infill experiments choose their own.
    return any(
        SYSTEMS[run["system"]].uses_reference_model and run["dtype"] != settings["dtype"]
        for run in stored["runs"]
    )
