"""The subprocess that loads one model, measures its runs, and adds them to the results file.

Only the end of a process is sure to free a model's device memory for the next model.
"""

import argparse
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from tqdm import tqdm

from vllm_blockserve.bench import arguments, experiments, results
from vllm_blockserve.bench.experiments import Run
from vllm_blockserve.bench.harness_tasks import HarnessTask
from vllm_blockserve.bench.judge import Judge
from vllm_blockserve.bench.labels import run_label
from vllm_blockserve.bench.prompt_files import read_prompts
from vllm_blockserve.bench.results import RunRecord
from vllm_blockserve.bench.workloads import Workload, built_in_requests
from vllm_blockserve.tools import checkpoints

INTERRUPTED = 130  # The exit status of a command that SIGINT ended.

# Measures each run once. It calls its second argument as each run starts.
MeasureAll = Callable[[Sequence[Run], Callable[[Run], None]], Iterator[tuple[Run, RunRecord]]]


def measure_in_subprocess(model: str, runs: list[Run], args: argparse.Namespace, path: Path) -> int:
    """Measure runs that are all offline, all online or all infill. Return the exit status."""
    context = multiprocessing.get_context("spawn")
    process = context.Process(target=_main, args=(model, runs, args, path))
    process.start()
    try:
        process.join()
    except KeyboardInterrupt:
        process.terminate()
        process.join()
        return INTERRUPTED
    return abs(process.exitcode or 0)


def _main(model: str, runs: list[Run], args: argparse.Namespace, path: Path) -> None:
    # Ctrl-C reaches the parent too, which forwards it as SIGTERM. Acting on both could interrupt
    # the clean-up that stops a server.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tqdm(total=len(runs) * args.repeats, desc=model, unit="run") as progress:
            _measure_and_save(model, runs, args, path, progress)
    except (ValueError, OSError) as error:
        sys.exit(f"blockserve bench: {error}")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        # If an interrupt comes while human-eval starts a process to run generated code, that
        # process is left behind, and Python would wait for it forever.
        for child in multiprocessing.active_children():
            if not child.daemon:
                child.kill()


def _measure_and_save(
    model: str, runs: list[Run], args: argparse.Namespace, path: Path, progress: tqdm
) -> None:
    # These import vLLM, which the parent process needs only if it has something to measure.
    from vllm_blockserve.bench.generation import GenerationRunner
    from vllm_blockserve.bench.infill import InfillRunner
    from vllm_blockserve.bench.online import measure_online
    from vllm_blockserve.tools.engine import download_weights, read_model_config

    workload_names = dict.fromkeys(run.workload for run in runs)
    workloads = {name: _load_workload(name, args) for name in workload_names}
    model_config = read_model_config(checkpoints.resolve(model), args.engine_args)
    download_weights(model, args.engine_args)  # A baseline or a server would show no progress.

    measure_all: MeasureAll
    if runs[0].is_infill:
        measure_all = InfillRunner(model_config, workloads, args).measure_all
    else:
        family = model_config.hf_config
        num_planned = len(runs)
        runs = experiments.adapt_to_scheme(runs, family.scheme)
        if len(runs) < num_planned:
            progress.write(
                f"Skipping {num_planned - len(runs)} runs: {family.title} is block-causal, so it "
                "has no refresh and no suffix, and its only baseline is its authors' sampler.",
                file=sys.stderr,
            )
            progress.total = len(runs) * args.repeats
        if not runs:
            return
        runner = GenerationRunner(model_config, workloads, runs, args)
        measure_all = partial(measure_online, runner) if runs[0].is_online else runner.measure_all

    def show_progress(run: Run) -> None:
        workload = Path(run.workload).name
        label = run_label(run.system, run.settings)
        progress.set_postfix_str(f"{run.experiments[0]} {workload} {label}")

    stored = results.load(path)
    for repeat in range(args.repeats):
        for run, record in measure_all(runs, show_progress):
            stored["runs"].append({"model": model, "repeat": repeat, **asdict(run), **record})
            results.save(path, stored)
            progress.update()


def _load_workload(name: str, args: argparse.Namespace) -> Workload:
    """`name` is a task, the path of a prompt file, or a built-in workload."""
    max_tokens = args.max_tokens or arguments.DEFAULT_MAX_TOKENS
    num_requests = args.requests  # None stands for all of them.
    if num_requests is None and args.quick:
        num_requests = arguments.QUICK_NUM_REQUESTS

    if name in args.tasks:
        task = HarnessTask(
            name,
            num_requests=num_requests,
            datasets_folder=args.datasets,
            allow_code_execution=args.allow_code_execution,
            judge=Judge(url=args.judge_url, model=args.judge_model) if args.judge_url else None,
        )
        return task.workload(max_tokens)

    if Path(name) in args.prompts:
        requests = read_prompts(Path(name), args.encoding)[:num_requests]
        return Workload(name=name, requests=requests, max_tokens=max_tokens)

    length_scale = arguments.QUICK_LENGTH_SCALE if args.quick else 1
    requests = built_in_requests(
        name,
        num_requests=num_requests or arguments.BUILT_IN_NUM_REQUESTS,
        seed=args.seed,
        length_scale=length_scale,
    )
    max_tokens = args.max_tokens or round(arguments.BUILT_IN_MAX_TOKENS * length_scale)
    return Workload(name=name, requests=requests, max_tokens=max_tokens)
