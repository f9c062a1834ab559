"""`blockserve bench`: plan the runs, measure them, and draw the report."""

import argparse
import json
import multiprocessing
import signal
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from tqdm import tqdm

from vllm_blockserve.bench import experiments, report, results
from vllm_blockserve.bench.arguments import INFILL_EXPERIMENTS
from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.prompt_files import read_prompts
from vllm_blockserve.bench.summary import label
from vllm_blockserve.bench.tasks import HarnessTask, Judge, require_consent
from vllm_blockserve.bench.workloads import BUILT_IN_LIMIT, Workload, built_in
from vllm_blockserve.tools import checkpoints

DEFAULT_LIMIT = 256
DEFAULT_REQUESTS, QUICK_REQUESTS = 32, 16
QUICK_SCALE = 0.4
INTERRUPTED = 130


def bench(args: argparse.Namespace) -> int:
    if args.report:
        print(report.write(args.report))
        return 0
    _check_flags(args)
    own_prompts = [
        request for path in args.prompts for request in read_prompts(path, args.encoding)
    ]
    if args.list_prompts:
        print(*(json.dumps(asdict(request)) for request in own_prompts), sep="\n")
        return 0
    args.models = args.models or [
        f"toy-{name}:{'tiny' if args.quick else 'mid'}" for name in ("llada", "dream")
    ]
    names = [*args.workloads, *args.tasks, *map(str, args.prompts)]
    runs = experiments.plan(args.experiments, names, args.batch_sizes, args.quick)
    if not (
        runs := [
            run
            for run in runs
            if run.system in args.systems or (run.system == "static" and "authors" in args.systems)
        ]
    ):
        raise ValueError(
            f"the experiments {', '.join(args.experiments)} use none of {', '.join(args.systems)}"
        )

    path, status = _start_results(args), 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"Results go to {path} as each run ends.", file=sys.stderr)
    online = [run for run in runs if "online" in run.experiments]
    infill = [run for run in runs if run.experiments[0] in INFILL_EXPERIMENTS]
    offline = [run for run in runs if run not in online + infill]
    phases = [(model, phase) for model in args.models for phase in (offline, infill)]
    phases += [(model, online) for model in args.models[: 1 if args.quick else None]]
    for model, phase in phases:
        if phase and (status := _in_own_process(model, phase, args, path)):
            break
    stored = results.load(path)
    if not stored["runs"]:
        path.unlink()
        return status
    results.save(path, stored | {"complete": status == 0})
    print(report.write(path))
    print(f"Results, report and plots: {path.with_suffix('')}*")
    return status


def _check_flags(args: argparse.Namespace) -> None:
    if bool(args.judge_url) != bool(args.judge_model):
        raise ValueError("--judge-url and --judge-model go together")
    if args.judge_url and "truthfulqa" not in args.tasks:
        raise ValueError("--judge-url needs --tasks truthfulqa")
    if (args.datasets or args.allow_code_execution) and not args.tasks:
        raise ValueError("--datasets and --allow-code-execution need --tasks")
    if (args.encoding or args.list_prompts) and not args.prompts:
        raise ValueError("--encoding and --list-prompts need --prompts")
    if set(args.experiments) & set(INFILL_EXPERIMENTS) and (
        not args.prompts or args.tasks or args.workloads
    ):
        raise ValueError(
            f"{' and '.join(INFILL_EXPERIMENTS)} cut holes in passages of text; give those in --prompts"
        )
    for task in args.tasks:
        require_consent(task, args.allow_code_execution)


def _start_results(args: argparse.Namespace) -> Path:
    from vllm_blockserve.tools import machine

    args.out.mkdir(parents=True, exist_ok=True)
    now = datetime.now(UTC)
    names = (f"bench-{now:%Y%m%d-%H%M%S}{f'-{n}' * bool(n)}.json" for n in count())
    path = next(args.out / name for name in names if not (args.out / name).exists())
    header = {
        "created": now.isoformat(timespec="seconds"),
        "complete": False,
        "settings": vars(args),
    }
    results.save(
        path, header | {"versions": machine.versions(), "hardware": machine.hardware(), "runs": []}
    )
    return path


def _in_own_process(*arguments: Any) -> int:
    """Only the end of its process surely frees a model's device memory for the next."""
    process = multiprocessing.get_context("spawn").Process(target=_measure, args=arguments)
    process.start()
    try:
        process.join()
    except KeyboardInterrupt:
        process.terminate()
        process.join()
        return INTERRUPTED
    return abs(process.exitcode or 0)


def _measure(model: str, runs: list[Run], args: argparse.Namespace, path: Path) -> None:
    # The parent passes an interrupt on, once, so that a server of ours is stopped on the way out.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    stored = results.load(path)
    try:
        with tqdm(total=len(runs) * args.repeats, desc=model, unit="run") as progress:
            for repeat, run, record in _records(model, runs, args, progress):
                stored["runs"].append({"model": model, "repeat": repeat} | asdict(run) | record)
                results.save(path, stored)
                progress.update()
    except (ValueError, OSError) as error:
        sys.exit(f"blockserve bench: {error}")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        # An interrupt while the code runner starts leaves its process behind, and Python would wait for it forever.
        for child in multiprocessing.active_children():
            if not child.daemon:
                child.kill()


def _records(
    model: str, runs: Sequence[Run], args: argparse.Namespace, progress: tqdm
) -> Iterator[tuple[int, Run, dict]]:
    from vllm_blockserve.bench.infill import InfillRunner
    from vllm_blockserve.bench.online import measure_online
    from vllm_blockserve.bench.subject import Subject
    from vllm_blockserve.tools.engine import read_model_config

    def starting(run: Run) -> None:
        progress.set_postfix_str(
            f"{run.experiments[0]} {run.workload} {label(run.system, run.settings)}"
        )

    workloads = {
        name: _workload(name, args) for name in dict.fromkeys(run.workload for run in runs)
    }
    config = read_model_config(checkpoints.resolve(model), args.engine_args)
    if runs[0].experiments[0] in INFILL_EXPERIMENTS:
        infill = InfillRunner(config, workloads, args)
        for repeat in range(args.repeats):
            yield from ((repeat, run, record) for run, record in infill.measure_all(runs, starting))
        return
    planned, runs = len(runs), experiments.for_family(runs, config.hf_config)
    if len(runs) < planned:
        why = f"{config.hf_config.title} is block-causal, so it has no refresh, no suffix and one yardstick"
        progress.write(f"{planned - len(runs)} runs are left out: {why}.", file=sys.stderr)
        progress.total = len(runs) * args.repeats
    if not runs:
        return
    subject = Subject(config, workloads, runs, args)
    for repeat in range(args.repeats):
        if "online" in runs[0].experiments:
            yield from (
                (repeat, run, record) for run, record in measure_online(subject, runs, starting)
            )
            continue
        for run in subject.in_order(runs):
            starting(run)
            yield repeat, run, subject.measure(run)


def _workload(name: str, args: argparse.Namespace) -> Workload:
    limit, size = (
        args.max_tokens or DEFAULT_LIMIT,
        args.requests or (QUICK_REQUESTS if args.quick else None),
    )
    if name in args.tasks:
        judge = Judge(args.judge_url, args.judge_model) if args.judge_url else None
        return HarnessTask(name, size, args.datasets, args.allow_code_execution, judge).workload(
            limit
        )
    if Path(name) in args.prompts:
        return Workload(name, read_prompts(Path(name), args.encoding)[:size], limit)
    scale = QUICK_SCALE if args.quick else 1
    requests = built_in(name, size or DEFAULT_REQUESTS, args.seed, scale)
    return Workload(name, requests, args.max_tokens or round(BUILT_IN_LIMIT * scale))
