"""Each experiment's tables. A function takes the experiment's runs, and yields a table's lines.

The keys of a run are those of the stored result format. `results.RunRecord` explains them, and
`experiments.Settings` those of `run["settings"]`.
"""

from collections import defaultdict
from collections.abc import Iterator
from statistics import geometric_mean, median
from typing import Any, NamedTuple

from vllm_blockserve.bench import run_metrics
from vllm_blockserve.bench.labels import format_throughput, infill_label, run_label, settings_label
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.roofline import h200_seconds
from vllm_blockserve.bench.run_metrics import (
    by_model_and_workload,
    fastest_exact_run,
    group_by,
    throughput,
)
from vllm_blockserve.bench.systems import SYSTEMS
from vllm_blockserve.bench.trace import PassSize

Cells = dict[str, Any]  # By column heading.
Table = Iterator[Cells]


class PaperResult(NamedTuple):
    """Tokens a second in the paper's Table 1: LLaDA-8B on an H200, with max_tokens=256."""

    task: str
    fast_dllm: float  # At its best batch size.
    blockserve: float  # BlockServe Budget.


GSM8K = PaperResult(task="GSM8K", fast_dllm=149.2, blockserve=392.5)
HUMANEVAL = PaperResult(task="HumanEval", fast_dllm=231.5, blockserve=597.8)
MBPP = PaperResult(task="MBPP", fast_dllm=105.1, blockserve=363.1)
TRUTHFULQA = PaperResult(task="TruthfulQA", fast_dllm=38.2, blockserve=217.6)
# A built-in workload is shown beside the task whose lengths it follows.
PAPER_RESULT_BY_WORKLOAD = {
    "gsm8k": GSM8K,
    "humaneval": HUMANEVAL,
    "mbpp": MBPP,
    "truthfulqa": TRUTHFULQA,
    "long-prompt": GSM8K,
    "short-prompt": HUMANEVAL,
    "short-answer": TRUTHFULQA,
}


def speed(runs: list[RunRecord]) -> Table:
    for run in runs:
        utilization = ""
        if "product_flops_per_second" in run:
            utilization = f"{run_metrics.matmul_utilization(run, runs):.0%}"
        yield {
            **_model_and_workload(run),
            "System": run_label(run["system"], run["settings"]),
            "dtype": run["dtype"],
            **_speed_and_accuracy(run),
            "Tokens computed": sum(PassSize(*counts).num_tokens for counts in run["passes"]),
            "Share of matmul rate": utilization,
        }


def roofline_beside_paper(runs: list[RunRecord]) -> Table:
    for (_, workload), workload_runs in by_model_and_workload(runs).items():
        run = fastest_exact_run(workload_runs, "step")
        if run is None:
            continue
        cells = _model_and_workload(run)
        tokens_per_second = run["tokens"] / h200_seconds(run["passes"])
        cells["Roofline, tokens/s (estimate)"] = f"{tokens_per_second:.0f}"
        if paper := PAPER_RESULT_BY_WORKLOAD.get(workload):
            cells["Paper's task"] = paper.task
            cells["Paper's Fast-dLLM"] = paper.fast_dllm
            cells["Paper's BlockServe"] = paper.blockserve
        yield cells


def speedups(runs: list[RunRecord]) -> Table:
    for model, model_runs in group_by(runs, lambda run: run["model"]).items():
        by_comparison: dict[str, dict[str, float]] = defaultdict(dict)
        for workload, workload_runs in group_by(model_runs, lambda run: run["workload"]).items():
            for comparison, speedup in _speedups_on_one_workload(workload_runs):
                by_comparison[comparison][workload] = speedup
        for comparison, by_workload in by_comparison.items():
            yield {
                "Model": model,
                "Speedup": comparison,
                "Geometric mean": f"{geometric_mean(by_workload.values()):.2f}x",
                **{workload: f"{speedup:.2f}x" for workload, speedup in by_workload.items()},
            }


def _speedups_on_one_workload(runs: list[RunRecord]) -> Iterator[tuple[str, float]]:
    step = fastest_exact_run(runs, "step")
    if step is None or step["tokens"] == 0:
        return
    for system in ("static", "paper", "authors", "cycle"):
        other = fastest_exact_run(runs, system)
        if other is not None and other["tokens"] > 0:
            yield f"step / {system}", throughput(step) / throughput(other)
    for run in filter(run_metrics.is_approximate, runs):
        yield "refresh_interval / exact", throughput(run) / throughput(step)


def rq1_throughput(runs: list[RunRecord]) -> Table:
    for run in _sorted_by_batch_size(runs):
        yield _batch_and_system(run) | _speed_and_accuracy(run)


def rq2_rq3_latency(runs: list[RunRecord]) -> Table:
    for run in _sorted_by_batch_size(runs):
        latencies = run_metrics.service_latencies(run)
        yield {
            **_batch_and_system(run),
            "Median latency, s": f"{median(latencies):.2f}",
            "Max latency, s": f"{max(latencies):.2f}",
            "Effective compute ratio": f"{run_metrics.effective_compute_ratio(run):.2f}",
        }


def rq4_batch_capacity(runs: list[RunRecord]) -> Table:
    for run in runs:
        static_batch_size = run["settings"]["memory_of_static_rows"]
        yield {
            **_model_and_workload(run),
            "KV cache, tokens": run["kv_tokens"],
            "Page size": run["page_size"],
            "Static batching": static_batch_size,
            "BlockServe": run["most_rows"],
            "Ratio": f"{run['most_rows'] / static_batch_size:.1f}x",
        }


def rq5_ablations(runs: list[RunRecord]) -> Table:
    for run in runs:
        option, value = run_metrics.ablated_option(run)
        yield {
            **_batch_and_system(run),
            "Setting": f"{option}={value}",
            **_speed_and_accuracy(run),
        }


def timeline(runs: list[RunRecord]) -> Table:
    for run in runs:
        yield {
            **_model_and_workload(run),
            "System": SYSTEMS[run["system"]].title,
            "Passes": len(run["passes"]),
            **_speed_and_accuracy(run),
        }


def host_time(runs: list[RunRecord]) -> Table:
    for run in runs:
        yield {
            **_model_and_workload(run),
            "Policy": run["system"],
            "Waiting requests": run["settings"]["waiting"],
            "Pass, ms": f"{run['pass_ms']:.2f}",
            "Host, ms": f"{run['host_ms']:.2f}",
            "Scheduler, ms": f"{run['scheduler_ms']:.2f}",
            "Host's share": f"{run['host_ms'] / run['pass_ms']:.2%}",
        }


def scaling(runs: list[RunRecord]) -> Table:
    for workload_runs in by_model_and_workload(runs).values():
        smallest = workload_runs[0]
        for run in workload_runs:
            yield {
                **_model_and_workload(run),
                "Requests": len(run["requests"]),
                "Seconds": f"{run['seconds']:.2f}",
                "Time ratio": f"{run['seconds'] / smallest['seconds']:.2f}x",
                "Peak memory, MiB": run["peak_bytes"] // 2**20,
            }


def online(runs: list[RunRecord]) -> Table:
    for run in runs:
        first_token = run_metrics.latency_from_arrival(run, until="first_token")
        end_to_end = run_metrics.latency_from_arrival(run, until="finished")
        yield {
            **_model_and_workload(run),
            "Policy": run["system"],
            "Load": run["settings"]["load"],
            "Requests/s": f"{run['requests_per_second']:.3g}",
            "First token, median s": f"{first_token.median:.2f}",
            "First token, p99 s": f"{first_token.p99:.2f}",
            "End to end, median s": f"{end_to_end.median:.2f}",
            "End to end, p99 s": f"{end_to_end.p99:.2f}",
        }


def drafts(runs: list[RunRecord]) -> Table:
    """Each run with drafts, against the run that differs only in having none."""

    def all_but_drafts(run: RunRecord) -> tuple:
        settings = run["settings"] | {"drafts": 0}
        return run["model"], run["workload"], *sorted(settings.items())

    for group in group_by(runs, all_but_drafts).values():
        baseline = next((run for run in group if run["settings"]["drafts"] == 0), None)
        if baseline is None:
            continue
        for run in group:
            if run is baseline:
                continue
            yield {
                **_model_and_workload(run),
                "Settings": settings_label(run["settings"]),
                "Passes": len(run["passes"]),
                "Passes, no drafts": len(baseline["passes"]),
                "Fewer passes": f"{len(baseline['passes']) / len(run['passes']):.2f}x",
                "Speedup": f"{baseline['seconds'] / run['seconds']:.2f}x",
                "Tokens": run["tokens"],
                "Tokens, no drafts": baseline["tokens"],
            }


def h200_estimate(runs: list[RunRecord]) -> Table:
    for run in runs:
        host_seconds = run["host_seconds"]
        bfloat16_seconds = h200_seconds(run["passes"]) + host_seconds
        fp8_seconds = h200_seconds(run["passes"], fp8=True) + host_seconds
        yield {
            **_model_and_workload(run),
            "Concurrent requests": run["settings"]["seats"],
            "Drafts": run["settings"]["drafts"],
            "Host, ms a pass (measured)": f"{1000 * host_seconds / len(run['passes']):.2f}",
            "bfloat16, tokens/s": f"{run['tokens'] / bfloat16_seconds:.0f}",
            "FP8, tokens/s": f"{run['tokens'] / fp8_seconds:.0f}",
        }


def infill(runs: list[RunRecord]) -> Table:
    for workload_runs in by_model_and_workload(runs).values():
        baseline = workload_runs[0]
        for run in workload_runs:
            yield {
                **_model_and_workload(run),
                "Setting": infill_label(run, baseline),
                "Same as baseline": f"{run_metrics.agreement(run, baseline):.1%}",
                "Same as original": f"{run['accuracy']:.1%}",
                "Passes, summed over passages": run["request_passes"],
                "Seconds": f"{run['seconds']:.1f}",
                "Speedup": f"{baseline['seconds'] / run['seconds']:.2f}x",
                "Holes": run["tokens"],
            }


def against_transformers(runs: list[RunRecord]) -> Table:
    for workload_runs in by_model_and_workload(runs).values():
        baseline = fastest_exact_run(workload_runs, "transformers")
        for run in workload_runs:
            cells = _model_and_workload(run)
            cells["System"] = run_label(run["system"], run["settings"])
            cells["Unmasked tokens/s"] = format_throughput(throughput(run), num_decimals=2)
            if baseline is not None:
                cells["Speedup"] = f"{throughput(run) / throughput(baseline):.2f}x"
                cells["Same as baseline"] = f"{run_metrics.agreement(run, baseline):.1%}"
            yield cells


def _model_and_workload(run: RunRecord) -> Cells:
    return {"Model": run["model"], "Workload": run["workload"]}


def _batch_and_system(run: RunRecord) -> Cells:
    return {
        **_model_and_workload(run),
        "Batch size": run["settings"]["batch"],
        "System": SYSTEMS[run["system"]].title,
    }


def _speed_and_accuracy(run: RunRecord) -> Cells:
    accuracy = run["accuracy"]
    return {
        "Tokens/s": format_throughput(throughput(run)),
        "Seconds": f"{run['seconds']:.2f}",
        "Accuracy": "" if accuracy is None else f"{accuracy:.0%}",
    }


def _sorted_by_batch_size(runs: list[RunRecord]) -> Iterator[RunRecord]:
    """Sorted within each model and workload, by batch size and then by system."""

    def order(run: RunRecord) -> tuple[int, int]:
        return run["settings"]["batch"], list(SYSTEMS).index(run["system"])

    for workload_runs in by_model_and_workload(runs).values():
        yield from sorted(workload_runs, key=order)
