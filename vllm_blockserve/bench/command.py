"""`blockserve bench`: plan the runs, measure them, and write the report."""

import argparse
import json
import signal
import sys
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

from vllm_blockserve.bench import arguments, experiments, results
from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.harness_tasks import check_code_execution_allowed
from vllm_blockserve.bench.model_process import measure_in_subprocess
from vllm_blockserve.bench.prompt_files import read_prompts
from vllm_blockserve.bench.report import write_report


def bench(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    if args.report:
        print(write_report(args.report))
        return 0

    # Bad input is rejected here, before any model is loaded.
    arguments.check(args)
    for task in args.tasks:
        check_code_execution_allowed(task, args.allow_code_execution)
    requests = [request for path in args.prompts for request in read_prompts(path, args.encoding)]
    if args.list_prompts:
        for request in requests:
            print(json.dumps(asdict(request)))
        return 0

    if not args.models:
        shape = "tiny" if args.quick else "mid"
        args.models = [f"toy-llada:{shape}", f"toy-dream:{shape}"]
    runs = _plan(args)

    path = _create_results_file(args)
    # SIGTERM acts like Ctrl-C, so that it too ends in a report of the finished runs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"Results go to {path} as each run ends.", file=sys.stderr)
    status = 0
    for model, model_runs in _split_by_process(runs, args):
        status = measure_in_subprocess(model, model_runs, args, path)
        if status != 0:
            break

    stored = results.load(path)
    if not stored["runs"]:
        path.unlink()
        return status
    results.save(path, stored | {"complete": status == 0})
    print(write_report(path))
    print(f"Results, report and plots: {path.with_suffix('')}*")
    return status


def _plan(args: argparse.Namespace) -> list[Run]:
    workloads = [*args.workloads, *args.tasks, *map(str, args.prompts)]
    runs = experiments.plan_runs(args.experiments, workloads, args.batch_sizes, args.quick)
    runs = experiments.select_systems(runs, args.systems)
    if not runs:
        raise ValueError(
            f"the experiments {', '.join(args.experiments)} use none of "
            f"{', '.join(args.systems)}; change --experiments or --systems"
        )
    return runs


def _split_by_process(runs: list[Run], args: argparse.Namespace) -> Iterator[tuple[str, list[Run]]]:
    """Yield the model and the runs for each subprocess. Each kind of run loads its own engine."""
    online_runs = [run for run in runs if run.is_online]
    infill_runs = [run for run in runs if run.is_infill]
    offline_runs = [run for run in runs if not run.is_online and not run.is_infill]
    for model in args.models:
        if offline_runs:
            yield model, offline_runs
        if infill_runs:
            yield model, infill_runs
    if online_runs:
        # Servers are slow to start, so a quick run serves only the first model.
        served_models = args.models[:1] if args.quick else args.models
        for model in served_models:
            yield model, online_runs


def _create_results_file(args: argparse.Namespace) -> Path:
    from vllm_blockserve.tools import machine  # Imports torch, which --report does not need.

    args.out.mkdir(parents=True, exist_ok=True)
    now = datetime.now(UTC)
    path = results.unused_path(args.out, f"bench-{now:%Y%m%d-%H%M%S}", ".json")

    header = {
        "created": now.isoformat(timespec="seconds"),
        "complete": False,
        "settings": vars(args),
        "versions": machine.versions(),
        "hardware": machine.hardware(),
        "runs": [],
    }
    results.save(path, header)
    return path
